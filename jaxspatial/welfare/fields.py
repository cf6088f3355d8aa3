"""Numbers that may differ by region and by draw, and how several of them are lined up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, listing, warn
from jaxspatial._tables import as_pandas
from jaxspatial.data.join import could_be_row_numbers
from jaxspatial.data.text import doubt_points
from jaxspatial.results.summaries import SAMPLE_DIMS
from jaxspatial.weights.ids import as_ids, locate


@dataclass(frozen=True)
class Field:
    """Values whose last axis is the regions, and whose other axes are draws.

    `ids` labels the last axis. `samples` labels the others, if they came from a DataArray.
    """

    name: str
    values: np.ndarray
    ids: pd.Index | None = None
    samples: dict[str, pd.Index] | None = None

    def require(self, holds: np.ndarray, rule: str) -> None:
        """Refuse the values unless `holds` is true for them all."""
        if not np.all(holds):
            found = np.broadcast_to(self.values, np.shape(holds))[~holds].flat[0]
            raise InputError(f"{self.name} must be {rule}, not {found:g}{self.where(~holds)}.")

    def where(self, bad: Any) -> str:
        """The regions at fault, for a message."""
        if np.ndim(bad) == 0 or (bad.shape[-1] == 1 and self.ids is None):
            return ""
        columns = np.flatnonzero(bad.reshape(-1, bad.shape[-1]).any(axis=0))
        if self.ids is None:
            return f" at positions {listing(columns)}"
        return f" for ids {listing(self.ids[columns])}"

    def brief(self) -> str:
        """The value, or the range of the values."""
        low, high = self.values.min(), self.values.max()
        return f"{low:.6g}" if low == high else f"{low:.4g} to {high:.4g}"

    def labelled(self) -> Any:
        """The values as a float, array, Series or DataArray, whichever their labels call for."""
        values, name = self.values, self.name
        if self.samples is None and self.ids is None:
            return values if values.ndim else float(values)
        if self.samples is None and values.ndim == 1:
            return pd.Series(values, index=self.ids, name=name)
        coords: dict[str, Any] = dict(self.samples or {})
        if self.samples is None:
            dims = SAMPLE_DIMS[1 - values.ndim :]
            coords = dict(zip(dims, map(np.arange, values.shape[:-1]), strict=True))
        if self.ids is None:
            return xr.DataArray(values[..., 0], coords, list(coords), name)
        return xr.DataArray(values, coords | {"unit": self.ids.to_numpy()}, [*coords, "unit"], name)


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        doubt_points(value, name)
        if isinstance(value, pd.Series):
            value = value.to_numpy(dtype=float, na_value=np.nan)
        values = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers. Convert it with pd.to_numeric.") from None
    if values.size == 0:
        raise InputError(f"{name} is empty.")
    values.flags.writeable = False
    return values


def _from_data_array(name: str, array: xr.DataArray) -> Field:
    drawn = [dim for dim in SAMPLE_DIMS if dim in array.dims]
    others = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
    if len(others) > 1:
        raise InputError(
            f"{name} may have one dimension of ids besides chain and draw, not {listing(others)}."
        )
    values = _numbers(name, array.transpose(*drawn, *others).to_numpy())
    samples = {dim: array.get_index(dim) for dim in drawn} or None
    if others:
        return Field(name, values, as_ids(array.get_index(others[0]), name), samples)
    return Field(name, values[..., None] if drawn else values, None, samples)


def as_field(name: str, value: Any, *, infinite: bool = False) -> Field:
    """A copy of a number, an array, a Series or dict by id, or a DataArray of draws."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(as_pandas(value), pd.DataFrame):
        raise InputError(f"{name} must be one column, not a DataFrame.")
    if isinstance(value, xr.DataArray):
        field = _from_data_array(name, value)
    else:
        ids = as_ids(value.index, name) if isinstance(value, pd.Series) else None
        field = Field(name, _numbers(name, value), ids)
    field.require(
        ~np.isnan(field.values) if infinite else np.isfinite(field.values), "a finite number"
    )
    return field


def positions(ids: pd.Index, own: pd.Index, name: str, reference: str) -> np.ndarray:
    """Where each of `ids` stands in `own`, which must hold the same regions."""
    found = locate(ids, own)
    if (found < 0).any():
        raise InputError(
            f"{name} has no value for ids {listing(ids[found < 0])}, which {reference} has. "
            "Index both by the same region ids."
        )
    if len(extra := own.delete(found)):
        raise InputError(
            f"{name} has ids {listing(extra)}, which {reference} lacks. Select the same regions "
            "in both."
        )
    if could_be_row_numbers(ids, own):
        warn(
            f"{name} met {reference} by id, but the index of one could be mere row numbers, and "
            "position would give another result. If it holds ids, name it, as with "
            ".rename_axis('id'). For position, give it the other's index with .set_axis(...)."
        )
    return found


def _by_label(field: Field, regions: Field | None, draws: Field | None) -> np.ndarray:
    """A field's values with regions in the common order."""
    values = field.values
    if field.samples is not None and draws is not None and draws.samples is not None:
        same = list(field.samples) == list(draws.samples) and all(
            index.equals(draws.samples[dim]) for dim, index in field.samples.items()
        )
        if not same:
            raise InputError(f"{field.name} and {draws.name} must have the same chains and draws.")
    elif draws is not None and values.ndim > 1:
        raise InputError(
            f"{draws.name} is labelled by draw, so give {field.name} as a DataArray too."
        )
    if regions is None or regions.ids is None:
        return values
    if field.ids is not None:
        if field.ids.equals(regions.ids):
            return values
        return values[..., positions(regions.ids, field.ids, field.name, regions.name)]
    if values.ndim > 3 or values.shape[-1:] not in ((), (1,)):
        raise InputError(
            f"{regions.name} is labelled by region and {field.name} is not, so they cannot be "
            "joined. Give it as a Series indexed by id, or with shape (draws, 1) if it holds draws."
        )
    return values


def align(fields: Sequence[Field]) -> tuple[list[np.ndarray], Field]:
    """Arrays that broadcast together, and an empty field with their shape and labels."""
    regions = next((field for field in fields if field.ids is not None), None)
    draws = next((field for field in fields if field.samples is not None), None)
    arrays = [_by_label(field, regions, draws) for field in fields]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(f"{f.name} {f.values.shape}" for f in fields if f.values.ndim)
        raise InputError(
            f"These shapes do not broadcast: {shapes}. Regions go along the last axis, so give "
            "draws the shape (draws, 1)."
        ) from None
    frame = Field("", np.broadcast_to(0.0, shape), None if regions is None else regions.ids)
    if draws is None:
        return arrays, frame
    if frame.ids is None and shape[-1] > 1:
        frame = replace(frame, ids=pd.RangeIndex(shape[-1]))
    return arrays, replace(frame, samples=draws.samples)


def as_grid(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """An array that broadcasts to `shape`, as (draws or 1, regions or 1)."""
    array = np.atleast_1d(array)
    width = array.shape[-1]
    if array.size > width:
        array = np.broadcast_to(array, (*shape[:-1], width))
    return array.reshape(-1, width)
