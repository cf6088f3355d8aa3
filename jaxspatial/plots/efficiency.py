"""Plots of a frontier's efficiency scores."""

from typing import Any

import numpy as np
import pandas as pd

from jaxspatial.plots.canvas import check_table_of, literal, one_panel

_MOST_LABELS = 60


def _measure(table: pd.DataFrame) -> str:
    name = table.attrs.get("measure", "").replace("_", " ")
    return name if name.endswith("inefficiency") else f"{name} score".strip()


def ranked_units(ranks: pd.DataFrame, *, ax: Any = None) -> Any:
    """Each unit's score and interval from best to worst, from a frontier's `ranks()`."""
    check_table_of(ranks, {"mean", "hdi_lower", "hdi_upper", "rank"}, "a frontier's ranks()")
    figure, ax = one_panel(ax, (9, 4))
    place, few = np.arange(1, len(ranks) + 1), len(ranks) <= _MOST_LABELS
    ax.vlines(place, ranks["hdi_lower"], ranks["hdi_upper"], color="C0", alpha=0.4, linewidth=1.2)
    ax.plot(place, ranks["mean"], "o", markersize=4 if few else 2)
    if few:
        ax.set_xticks(place, map(literal, ranks.index), rotation=90, fontsize=8)
    ax.set_xlabel(f"{literal(ranks.index.name)}, from the most efficient")
    ax.set_ylabel(_measure(ranks))
    ax.margins(x=0.01)
    return figure


def efficiency_over_time(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """The average score in each period with its interval, from `efficiency_by_time()`."""
    check_table_of(table, {"mean", "hdi_lower", "hdi_upper"}, "a frontier's efficiency_by_time()")
    figure, ax = one_panel(ax, (6.5, 3.6))
    ax.fill_between(table.index, table["hdi_lower"], table["hdi_upper"], alpha=0.25, linewidth=0)
    ax.plot(table.index, table["mean"], "o-")
    if table.index.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=literal(table.index.name), ylabel=f"average {_measure(table)}")
    return figure
