"""Joining a table's rows to the units of the weights, and to periods."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing
from jaxspatial.data.columns import get_column
from jaxspatial.weights.core import Weights
from jaxspatial.weights.ids import as_labels, from_text, locate, unify


def row_labels(data: pd.DataFrame, unit: Hashable | None) -> pd.Index:
    """Each row's unit id: the `unit` column, or else the index."""
    if unit is None:
        return as_labels(data.index, "The index of data")
    return as_labels(get_column(data, unit), f"Column {unit!r}")


def _by_position(labels: pd.Index, weights: Weights, unit: Hashable | None) -> np.ndarray:
    if len(labels) != weights.n:
        raise InputError(
            f"The weights have no ids, so they go by position, but they have {weights.n:,} units "
            f"and data has {len(labels):,} rows. Give them ids with weights.with_ids(...)."
        )
    positions = weights.ids
    if not labels.equals(positions) and labels.sort_values().equals(positions):
        source = "the index" if unit is None else f"column {unit!r}"
        raise InputError(
            f"The weights have no ids, and {source} holds 0..{weights.n - 1} out of order, so "
            "either it or the row order could be meant. Say which unit each row of the matrix "
            "is, with Weights.from_sparse(matrix, ids=...) or weights.with_ids(...)."
        )
    return np.arange(weights.n)


def join(labels: pd.Index, weights: Weights, unit: Hashable | None) -> np.ndarray:
    """Each row's position in the weights. Every row must have a unit, and every unit a row."""
    if not weights.has_ids:
        return _by_position(labels, weights, unit)
    ids = weights.ids
    positions = locate(labels, ids)
    strangers = labels[positions < 0].unique()
    rowless = ids[~np.isin(np.arange(weights.n), positions)]
    if len(strangers) == len(rowless) == 0:
        return positions
    problems = []
    if len(strangers):
        problems.append(f"Not in the weights: {listing(strangers)}.")
    if len(rowless):
        problems.append(f"In the weights but without a row: {listing(rowless)}.")
    source = "the index of data" if unit is None else f"column {unit!r}"
    if len(strangers) == 0:
        kept = "data.index" if unit is None else f"data[{unit!r}].unique()"
        advice = f"To fit only the units in data, pass weights.subset({kept})."
    elif unit is None:
        advice = "Pass unit= with the name of the column that holds the ids."
    else:
        advice = "Check that this is the column the weights were keyed on."
    if unit is None and len(strangers) == 0:
        advice = f"Pass unit= if a column holds the ids. {advice}"
    raise InputError(f"The ids in {source} do not match the weights. {' '.join(problems)} {advice}")


@dataclass(frozen=True)
class Layout:
    """A table's rows, sorted by unit in the order of the weights, and then by period."""

    rows: np.ndarray  # positions in the table
    units: np.ndarray  # each row's position in `ids`
    ids: pd.Index
    weights: Weights | None
    table_rows: int
    periods: np.ndarray | None = None  # each row's position in `times`
    times: pd.Index | None = None
    members: pd.Index | None = None  # the table's labels, if rows are nested in units

    @cached_property
    def index(self) -> pd.Index:
        """Each row's label: its unit, with its period or its own label if a unit has several."""
        if self.times is None and self.members is None:
            return self.ids
        inner = self.members if self.times is None else self.times[self.periods]
        outer = self.ids[self.units]
        return pd.MultiIndex.from_arrays(
            [outer, inner], names=[outer.name or "unit", getattr(inner, "name", None) or "row"]
        )

    def keep(self, mask: np.ndarray) -> "Layout":
        """Only these rows, and the units and periods that still have one."""
        kept, units = np.unique(self.units[mask], return_inverse=True)
        weights = self.weights and self.weights.subset(self.weights.ids[kept])
        periods, times = None, None
        if self.periods is not None and self.times is not None:
            present, periods = np.unique(self.periods[mask], return_inverse=True)
            times = self.times[present]
        members = None if self.members is None else self.members[mask]
        return Layout(
            self.rows[mask],
            units,
            self.ids[kept],
            weights,
            self.table_rows,
            periods,
            times,
            members,
        )

    @property
    def is_balanced(self) -> bool:
        """Whether this is a panel with a row for every unit in every period."""
        return self.times is not None and len(self.rows) == len(self.ids) * len(self.times)

    def check_balanced(self, what: str) -> None:
        """Refuse a panel with gaps, listing them. `what` names the model that needs none."""
        if self.times is None or self.is_balanced:
            return
        absent = pd.MultiIndex.from_product([self.ids, self.times]).difference(self.index, False)
        raise InputError(
            f"{what} needs a balanced panel. These (unit, time) pairs are missing: "
            f"{listing(absent, 12)}. Fill them in, or keep only complete units or periods."
        )

    def conform(self, other: Weights, what: str) -> Weights:
        """More weights for the same units, in the same order."""
        if not other.has_ids:
            if len(self.rows) > len(self.ids):
                raise InputError(f"{what} needs ids, since a unit has several rows.")
            if other.n != self.table_rows:
                raise InputError(
                    f"{what} has {other.n:,} units, and data {self.table_rows:,} rows."
                )
            return other.subset(self.rows)  # by position in the table
        positions = locate(self.ids, other.ids)
        if (positions < 0).any():
            raise InputError(f"{what} lacks the ids {listing(self.ids[positions < 0])}.")
        return other.subset(other.ids[positions])


def storable(labels: pd.Index) -> np.ndarray:
    """Labels as netCDF can hold them. It has neither periods nor time zones, so those are text."""
    plain = isinstance(labels.dtype, np.dtype) and labels.dtype != object
    return labels.to_numpy() if plain else labels.astype(str).to_numpy(dtype=object)


def _periods(data: pd.DataFrame, time: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Each row's period. Periods are sorted, or follow a categorical's own order."""
    column = get_column(data, time)
    if column.hasnans:
        raise InputError(
            f"Column {time!r} has no time in rows {listing(data.index[column.isna()])}."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        return column.cat.codes.to_numpy(dtype=int), column.cat.categories.rename(time)
    dated = pd.api.types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype)
    values = (
        pd.Index(column)
        if dated or (column.dtype.kind == "f" and (column % 1).any())
        else as_labels(column, f"Column {time!r}")
    )
    if values.inferred_type == "string":
        values = from_text([text.strip() for text in values])
    codes, times = values.factorize(sort=True)
    return codes, times.rename(time)


def _refuse_repeats(keys: np.ndarray, labels: pd.Index, problem: str, advice: str) -> None:
    repeated = pd.Index(keys).duplicated(keep=False)
    if repeated.any():
        raise InputError(f"{problem}: {listing(labels[repeated].unique())}. {advice}")


def lay_out(
    data: pd.DataFrame,
    weights: Weights | None,
    unit: Hashable | None,
    time: Hashable | None,
    nested: bool,
    advice: str,
) -> Layout:
    """Sort a table's rows by unit and period, refusing repeats that the model cannot take."""
    labels, several = row_labels(data, unit), nested or time is not None
    if several and unit is None:
        raise InputError("A unit has several rows here, so pass unit= with the column of ids.")
    if unit is None and not labels.is_unique and not (weights and weights.has_ids):
        labels = pd.RangeIndex(len(data))
    source = "The index of data" if unit is None else f"Column {unit!r}"
    repeats = f"{source} has duplicate ids", f"This takes one row for each unit: {advice}."
    if several and weights is None:
        labels = unify(labels)
    units = labels.factorize(sort=several)[0]
    if not several:
        _refuse_repeats(units, labels, *repeats)
    elif weights is not None and not weights.has_ids:
        if not labels.unique().sort_values().equals(weights.ids):
            raise InputError(
                "The weights have no ids, and a unit has several rows, so position cannot join "
                "them. Give them ids with Weights.from_sparse(matrix, ids=...)."
            )
        weights = weights.with_ids(weights.ids)
    if weights is not None:
        units = join(labels, weights, unit)
        if not several:
            _refuse_repeats(units, labels, *repeats)
    ids = labels[np.unique(units, return_index=True)[1]]
    if time is None:
        rows = np.argsort(units, kind="stable")
        members = as_labels(data.index, "The index of data")[rows] if nested else None
        return Layout(rows, units[rows], ids, weights, len(data), members=members)
    periods, times = _periods(data, time)
    keys, pairs = units * len(times) + periods, pd.MultiIndex.from_arrays([labels, times[periods]])
    _refuse_repeats(keys, pairs, "These (unit, time) pairs are repeated", "Keep one row for each.")
    rows = np.argsort(keys)
    return Layout(rows, units[rows], ids, weights, len(data), periods[rows], times)
