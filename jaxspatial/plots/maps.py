"""Maps of one value for each unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.data.align import row_labels
from jaxspatial.data.columns import check_table, get_column
from jaxspatial.data.join import SAY_WHICH, check_join, could_be_row_numbers
from jaxspatial.data.text import doubt_points
from jaxspatial.plots.canvas import literal, one_panel
from jaxspatial.weights.ids import as_ids, locate


def _by_id(values: Any) -> pd.Series:
    if isinstance(values, xr.DataArray):
        values = values.mean([dim for dim in ("chain", "draw") if dim in values.dims])
        if values.ndim == 1:
            return values.to_series()
    if not isinstance(values, pd.Series):
        raise InputError(
            "values must be a Series indexed by id, or a DataArray with one dimension of ids "
            "besides chain and draw."
        )
    return values


def places_of(
    ids: pd.Index, places: pd.DataFrame, unit: Hashable | None, join: str | None
) -> pd.DataFrame:
    """The row of `places` for each id; the first, if a unit has several."""
    check_join(join)
    places = check_table(places)
    if join == "position":
        if len(places) != len(ids):
            raise InputError(f"There are {len(ids):,} values for {len(places):,} places.")
        return places
    labels, ids = row_labels(places, unit), as_ids(ids, "values")
    first = ~labels.duplicated()
    rows = locate(ids, labels[first])
    if (rows < 0).any():
        raise InputError(
            f"There is no place for ids {listing(ids[rows < 0])}. Pass unit= with the name of the "
            "column that holds the ids."
        )
    if unit is None and join is None:
        if labels.name is None and ids.name in places and not _agree(places[ids.name], rows, ids):
            warn(
                f"Values met places by their index, though they have a column {ids.name!r} that "
                f"differs from it. Pass unit={ids.name!r}, or join='id' to keep to the index."
            )
        elif could_be_row_numbers(ids, labels):
            warn(
                "Values met places by id, from their index. One side's ids could be mere row "
                f"numbers, and position would give another map. {SAY_WHICH}"
            )
    return places[first].iloc[rows]


def _agree(column: pd.Series, rows: np.ndarray, ids: pd.Index) -> bool:
    found = locate(pd.Index(column.iloc[rows].astype(str)), ids)
    return np.array_equal(found, np.arange(len(ids)))


def paint(
    ax: Any,
    places: Any,
    numbers: np.ndarray,
    x: Hashable | None,
    y: Hashable | None,
    lonlat: bool,
    **colours: Any,
) -> None:
    """Colour each place's polygon, or a dot at its coordinates."""
    if x is None and y is None and hasattr(places, "geom_type"):
        missing = {"color": "0.85"} if np.isnan(numbers).any() else None
        places.plot(numbers, ax=ax, edgecolor="0.6", linewidth=0.2, missing_kwds=missing, **colours)
    elif x is None or y is None:
        raise InputError("Name the coordinate columns with x= and y=, or pass a GeoDataFrame.")
    else:
        east, north = (get_column(places, name).to_numpy(dtype=float) for name in (x, y))
        if (lost := ~np.isfinite(east + north)).any():
            raise InputError(f"Rows {listing(places.index[lost])} have no {x!r} or {y!r}.")
        size = float(np.clip(25_000 / len(numbers), 0.5, 90))
        edge = 0.3 if size > 15 else 0
        ax.scatter(
            east,
            north,
            size,
            numbers,
            edgecolors="0.4",
            linewidths=edge,
            plotnonfinite=True,
            **colours,
        )
        ax.set_aspect(1 / np.cos(np.radians(north.mean())) if lonlat else 1)
    ax.set_axis_off()


def map(
    values: pd.Series | xr.DataArray,
    places: pd.DataFrame,
    *,
    unit: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    lonlat: bool = False,
    title: str | None = None,
    ax: Any = None,
    join: str | None = None,
) -> Any:
    """Map a value for each unit. Values of both signs get a scale centred on zero.

    Args:
        values: A Series by id, or draws by unit, whose mean is shown. Missing values are grey.
        places: A GeoDataFrame, or a DataFrame with the coordinate columns `x` and `y`.
        unit: The column of `places` that holds the ids. By default, its index.
        lonlat: Whether `x` and `y` are longitude and latitude.
        join: "id" or "position": how values meet places when ids could be mere row numbers.
    """
    series = _by_id(values)
    doubt_points(series, "values")
    places, numbers = places_of(series.index, places, unit, join), series.to_numpy(dtype=float)
    if not np.isfinite(numbers).any():
        raise InputError("values has no finite number to map.")
    figure, ax = one_panel(ax)
    from matplotlib import cm, colormaps, colors

    # The scale spans all but the extreme 1% at each end, which take its end colours.
    low, high = np.quantile(numbers[np.isfinite(numbers)], [0.01, 0.99], method="nearest")
    if signed := low < 0 < high:
        low, high = -max(-low, high), max(-low, high)
    palette = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.85")
    norm = colors.Normalize(low, high)
    paint(ax, places, numbers, x, y, lonlat, cmap=palette, norm=norm)
    beyond = (numbers < low).any() + 2 * (numbers > high).any()
    figure.colorbar(
        cm.ScalarMappable(norm, palette),
        cax=ax.inset_axes((1.02, 0.1, 0.03, 0.8)),
        extend=("neither", "min", "max", "both")[beyond],
        label=literal(series.name or "").replace("_", " "),
    )
    ax.set_title(literal(title or ""))
    return figure
