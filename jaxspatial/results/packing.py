"""A fit's contents as JSON and numeric arrays, with every label keeping its type.

Whatever JSON lacks becomes `{tag: parts}`. Only the tags listed here are ever built, so a file
cannot name code to run. Dataclasses and named tuples come back as dicts of their fields.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._deferred import xr
from jaxspatial._errors import warn
from jaxspatial.spatial.filters import SpatialFilter

# Labels that their own text describes. A subclass comes before its parent.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
}


def _zone_name(index: pd.DatetimeIndex) -> str:
    try:
        index[:0].tz_convert(str(index.tz))
    except (KeyError, OSError, TypeError, ValueError):
        warn(f"The time zone {index.tz} has no name to store, so its times are stored in UTC.")
        return "UTC"
    return str(index.tz)


class Packer:
    """`pack` gives what JSON can hold, and sets the arrays aside in `variables`."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self._filters: dict[int, Any] = {}

    def pack(self, value: Any, name: str) -> Any:
        """`name` is what an array is stored as. Those within a value get longer names."""
        if isinstance(value, np.bool_ | np.number) and not isinstance(value, np.timedelta64):
            value = value.item()
        is_finite = isinstance(value, float) and math.isfinite(value)
        if value is None or is_finite or isinstance(value, str | int):
            return value
        if isinstance(value, list):
            return [self.pack(item, f"{name}.{k}") for k, item in enumerate(value)]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            self.variables[name] = [f"{name}_axis_{k}" for k in range(value.ndim)], value
            return {"array": name}
        if isinstance(value, SpatialFilter):  # one W may serve twice
            if id(value) not in self._filters:
                parts = {"name": name, "matrix": value.matrix, "row_sums": value._row_sums}
                self._filters[id(value)] = self._tagged("filter", parts, name)
            return self._filters[id(value)]
        return self._tagged(*_take_apart(value), name)

    def _tagged(self, tag: str, parts: Mapping[str, Any], name: str) -> Any:
        return {tag: {key: self.pack(part, f"{name}.{key}") for key, part in parts.items()}}


def _index_parts(index: pd.Index) -> tuple[str, dict[str, Any]]:
    parts: dict[str, Any] = {"name": index.name}
    if isinstance(index, pd.MultiIndex):
        return "levels", {"levels": list(index.levels), "codes": list(index.codes)}
    if isinstance(index, pd.CategoricalIndex):
        kinds = {"categories": index.categories, "ordered": index.ordered}
        return "categories", parts | kinds | {"codes": index.codes}
    if isinstance(index, pd.PeriodIndex):
        return "periods", parts | {"ordinals": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned", {"utc": index.tz_convert(None), "zone": _zone_name(index)}
    plain = isinstance(index.dtype, np.dtype)
    values = index.to_numpy() if plain else index.to_numpy(dtype=object, na_value=None)
    return "index", parts | {"values": values, "dtype": str(index.dtype)}


def _take_apart(value: Any) -> tuple[str, Mapping[str, Any]]:
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "mM":
            return "times", {"ticks": value.view(np.int64), "dtype": str(value.dtype)}
        return "labels", {"items": value.ravel().tolist(), "shape": list(value.shape)}
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.Series):
        return "series", {"data": value.to_numpy(), "index": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        return "frame", {"data": value.to_numpy(), "index": value.index, "columns": value.columns}
    if isinstance(value, xr.Dataset):
        return "dataset", {str(k): [x.dims, x.to_numpy()] for k, x in value.variables.items()}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "sparse", {k: getattr(matrix, k) for k in ("data", "indices", "indptr", "shape")}
    if isinstance(value, Mapping):
        return "dict", value
    if dataclasses.is_dataclass(value):
        return "dict", {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    if isinstance(value, tuple):
        named = getattr(value, "_asdict", None)
        return ("dict", named()) if named else ("tuple", {"items": list(value)})
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    for tag, (kind, _) in _FROM_TEXT.items():
        if isinstance(value, kind):
            return "text", {"kind": tag, "text": str(value)}
    warn(f"Labels of type {type(value).__name__} are stored as text.")
    return "text", {"kind": None, "text": str(value)}


def _categories(name: Any, codes: Any, categories: Any, ordered: bool) -> pd.Index:
    return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, ordered), name=name)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "times": lambda ticks, dtype: ticks.view(dtype),
    "labels": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "levels": lambda levels, codes: pd.MultiIndex(levels, codes, names=[x.name for x in levels]),
    "categories": _categories,
    "periods": lambda name, ordinals, freq: pd.PeriodIndex.from_ordinals(
        ordinals, freq=freq, name=name
    ),
    "zoned": lambda utc, zone: utc.tz_localize("UTC").tz_convert(zone),
    "index": lambda name, values, dtype: pd.Index(values, dtype, name=name, tupleize_cols=False),
    "series": pd.Series,
    "frame": pd.DataFrame,
    "dataset": lambda **variables: xr.Dataset({k: tuple(x) for k, x in variables.items()}),
    "sparse": lambda data, indices, indptr, shape: sparse.csr_array((data, indices, indptr), shape),
    "dict": dict,
    "tuple": lambda items: tuple(items),
    "period": pd.Period,
    "interval": pd.Interval,
    "text": lambda kind, text: _FROM_TEXT[kind][1](text) if kind else text,
}


class Unpacker:
    """The reverse of `Packer`, given its variables."""

    def __init__(self, variables: xr.Dataset) -> None:
        self._variables = variables
        self._filters: dict[str, SpatialFilter] = {}

    def unpack(self, value: Any) -> Any:
        """What was packed."""
        if isinstance(value, list):
            return [self.unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, parts),) = value.items()
        if tag == "array":
            return self._variables[parts].to_numpy()
        parts = {key: self.unpack(part) for key, part in parts.items()}
        if tag == "filter":
            return self._filters.setdefault(parts.pop("name"), SpatialFilter(**parts))
        return _BUILDERS[tag](**parts)
