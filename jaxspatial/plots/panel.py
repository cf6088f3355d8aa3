"""Plots of a panel's coefficients over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxspatial._errors import InputError, as_list, check_choice, check_probability
from jaxspatial.plots.canvas import literal, panels

_MOST_TICKS = 6


def _time_axis(ax: Any, times: pd.Index) -> Any:
    """Where the periods go: to scale if they are numbers or dates, and else evenly."""
    from matplotlib import dates, ticker

    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=2, maxticks=_MOST_TICKS)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return times.tz_localize(None).to_numpy()
    if times.dtype.kind in "iuf":
        whole = times.dtype.kind != "f"
        ax.xaxis.set_major_locator(ticker.MaxNLocator(_MOST_TICKS - 1, integer=whole))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        return times.to_numpy()
    positions = np.arange(len(times))
    shown = positions[:: -(-len(times) // _MOST_TICKS)]
    ax.set_xticks(shown, map(literal, times[shown]), rotation=30, ha="right")
    return positions


def coefficient_paths(
    fit: Any, terms: str | Sequence[str] | None = None, *, prob: float = 0.95
) -> Any:
    """Each period's own estimate of a coefficient against its restricted value, with intervals.

    Args:
        fit: The result of `MinimumDistancePanel(...).fit()`.
        terms: The coefficients to show. By default, all.
    """
    if not hasattr(fit, "_restricted"):
        raise InputError("Expected the result of MinimumDistancePanel(...).fit().")
    own, pooled = fit._separate(), fit._restricted()
    names, z = list(pooled["estimate"]), ndtri((1 + check_probability("prob", prob)) / 2)
    chosen = as_list(terms) or names
    for name in chosen:
        check_choice("A term", name, names)
    figure, axes = panels(len(chosen), (3.9, 2.5))
    for ax, name in zip(axes, chosen, strict=True):
        x = _time_axis(ax, pooled["estimate"].index)
        level, reach = pooled["estimate"][name].to_numpy(), z * pooled["se"][name].to_numpy()
        band = ax.fill_between(x, level - reach, level + reach, color="C1", alpha=0.25, linewidth=0)
        (line,) = ax.plot(x, level, color="C1")
        path = own["estimate"][name].to_numpy()
        bars = ax.errorbar(x, path, z * own["se"][name].to_numpy(), fmt="o-", ms=3, linewidth=0.9)
        if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
            ax.axhline(0, color="0.4", linewidth=0.7, linestyle=":")
        ax.set_title(literal(name), fontsize=10)
    labels = [f"{label}, {100 * prob:g}%" for label in ("period alone", "pooled")]
    figure.legend([bars, (band, line)], labels, loc="outside upper center", ncols=2, frameon=False)
    return figure
