"""Maps of relative risk, and of the probability that it is high."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError
from jaxspatial.plots.canvas import one_panel
from jaxspatial.plots.maps import paint, places_of

_CHANCES = (0, 0.05, 0.2, 0.8, 0.95, 1)
_CHANCE_COLOURS = ("#2166ac", "#9ecae1", "#f2f2f2", "#f2a58e", "#c0392b")


def _check(post: Any) -> None:
    if not hasattr(post, "exceedance"):
        raise InputError("Expected the result of CARRegression.sample.")


def _draw(ax: Any, places: Any, values: pd.Series, where: Any, palette: Any, norm: Any) -> Any:
    """Paint the map, and give it a colour bar."""
    from matplotlib import cm

    unit, x, y, lonlat, join = where
    places = places_of(values.index, places, unit, join)
    paint(ax, places, values.to_numpy(), x, y, lonlat, cmap=palette, norm=norm)
    bar = ax.inset_axes((1.02, 0.1, 0.025, 0.8))
    return ax.figure.colorbar(cm.ScalarMappable(norm, palette), cax=bar)


def risk_map(
    post: Any,
    places: pd.DataFrame,
    *,
    relative_to: str | None = None,
    unit: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    lonlat: bool = False,
    ax: Any = None,
    join: str | None = None,
) -> Any:
    """Each unit's median relative risk, on a log scale centred on 1.

    `post` comes from `CARRegression.sample`, and `relative_to` is as in its `relative_risk`.
    The other arguments are those of `map`.
    """
    _check(post)
    risk = post.relative_risk(relative_to=relative_to).median(("chain", "draw")).to_series()
    figure, ax = one_panel(ax)
    from matplotlib import colormaps, colors

    reach = max(float(np.abs(np.log(risk)).max()), 0.05)
    norm = colors.LogNorm(np.exp(-reach), np.exp(reach))
    bar = _draw(ax, places, risk, (unit, x, y, lonlat, join), colormaps["RdBu_r"], norm)
    ticks = [
        float(f"{tick:.{2 + (reach < 0.3)}g}") for tick in np.exp(np.linspace(-0.9, 0.9, 5) * reach)
    ]
    bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    bar.minorticks_off()
    ax.set_title("Relative risk")
    return figure


def exceedance_map(
    post: Any,
    places: pd.DataFrame,
    threshold: float = 1.0,
    *,
    relative_to: str | None = None,
    unit: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    lonlat: bool = False,
    ax: Any = None,
    join: str | None = None,
) -> Any:
    """The probability that each unit's relative risk is above a threshold, in five classes.

    The other arguments are those of `risk_map`.
    """
    _check(post)
    chance = post.exceedance(threshold, relative_to=relative_to)
    figure, ax = one_panel(ax)
    from matplotlib import colors

    palette, norm = colors.ListedColormap(_CHANCE_COLOURS), colors.BoundaryNorm(_CHANCES, 5)
    bar = _draw(ax, places, chance, (unit, x, y, lonlat, join), palette, norm)
    bar.set_ticks(_CHANCES, labels=[f"{p:.0%}" for p in _CHANCES])
    ax.set_title(f"Probability of exceeding {threshold:g}")
    return figure
