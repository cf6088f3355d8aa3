"""Rows to predict, joined to the fitted rows, their periods and a wider map."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.data.align import read_periods, row_labels
from jaxspatial.data.columns import check_finite, check_table, get_column
from jaxspatial.data.recipe import Evaluator, Recipe
from jaxspatial.data.timeline import as_times, panel_timeline
from jaxspatial.weights.core import Weights, as_weights
from jaxspatial.weights.ids import as_labels, is_default_index, locate, unify

_SHARED_LINKS = 0.5  # of the new map's links among fitted units, below which it is in doubt


class Columns(NamedTuple):
    """A formula's columns on the fitted rows and then the added ones."""

    before: pd.DataFrame  # the fitted rows have their fitted values
    after: pd.DataFrame  # those that were given again have their new values


def _extend(old: pd.Index, labels: pd.Index, found: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """The old labels followed by those not found, and each label's place among them."""
    codes, fresh = labels[found < 0].factorize()
    places = found.copy()
    places[found < 0] = len(old) + codes
    return (old.append(fresh).rename(old.name) if len(fresh) else old), places


def _find_units(ids: pd.Index, labels: pd.Index, weights: Weights | None) -> np.ndarray:
    """Each label's place among `ids`, or −1. Other spellings are tried only if need be."""
    exact = ids.dtype.kind == labels.dtype.kind == "i"
    if not exact and weights is not None:
        exact = bool((weights.ids.get_indexer(ids.append(labels)) >= 0).all())
    return ids.get_indexer(labels) if exact else locate(labels, ids)


def _find_periods(times: pd.Index, given: pd.Index) -> np.ndarray:
    """Each period's place among `times`, or −1. Dates and their text are one."""
    found = times.get_indexer(given)
    for read in (as_times, lambda index: index.astype(str)):
        if (found < 0).any() and (known := read(times)).is_unique:
            found = np.where(found < 0, known.get_indexer(read(given)), found)
    return found


def _like(old: pd.Series, new: pd.Series, name: str) -> pd.Series:
    """New values of a column, in the type that the fit gave it. Unseen categories come last."""
    new = new.reset_index(drop=True)
    if isinstance(old.dtype, pd.CategoricalDtype):
        known, values = old.cat.categories, new.astype(object)
        if known.inferred_type == "string":
            values = values.where(values.isin(known) | values.isna(), values.map(str).str.strip())
        unseen = pd.Index(values[~values.isin(known)].dropna().unique())
        every = known.append(unseen) if len(unseen) else known
        return values.astype(pd.CategoricalDtype(every, old.cat.ordered))
    try:
        if old.dtype.kind == "M":
            return pd.to_datetime(new).astype(old.dtype)
        if new.dtype.kind in "mM":
            raise TypeError(name)
        numbers = pd.Series(pd.to_numeric(new.astype(object)).to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError):
        kind = "dates" if old.dtype.kind == "M" else "numbers"
        raise InputError(
            f"Column {name!r} held {kind} in the fit, and here has {listing(new.unique(), 4)}."
        ) from None
    whole = numbers.isin([0, 1]) if old.dtype == bool else numbers % 1 == 0
    return numbers.astype(old.dtype) if whole.all() else numbers


class NewRows:
    """A table of rows to predict. Each is a fitted row given again, or an added one.

    Arrays by row cover the fitted rows, in the model's order, and then the added rows.

    Attributes:
        data: The table, or None if the fitted rows are asked for as they were.
        index: The labels of the rows asked for, in their own order.
        places: Where those are among the fitted and added rows.
        fitted: The number of fitted rows.
        ids: The fitted units, then the new ones, then any that only `weights` has.
        units: Each row's place in `ids`.
        times, periods: The same for periods, or None.
        weights: The map given, as it is, in the order of `ids`; or None.
    """

    def __init__(self, recipe: Recipe, data: Any, weights: Any) -> None:
        self.recipe, self.fitted = recipe, len(recipe.rows)
        self.data = None if data is None else check_table(data)
        self.ids, self.units = recipe.ids, recipe.units
        self.times, self.periods = recipe.times, recipe.periods
        self.index, self.places = recipe.labels[recipe.rows], np.arange(self.fitted)
        weights = None if weights is None else as_weights(weights)
        if self.data is not None:
            self._join(self.data, weights)
        self.weights = None if weights is None else self.conform(weights, "weights", widen=True)

    def _keys(self, data: pd.DataFrame) -> pd.DataFrame:
        """The table, with an unnamed (entity, time) index named as in the fit."""
        keys = [key for key in (self.recipe.unit, self.recipe.time) if key is not None]
        absent = [key for key in keys if key not in data and key not in data.index.names]
        if absent and len(absent) == data.index.nlevels == 2 and not any(data.index.names):
            return data.rename_axis(absent)
        if absent:
            raise InputError(
                f"The rows to predict need the column {listing(absent)}, as in the fit."
            )
        return data

    def _join(self, data: pd.DataFrame, weights: Weights | None) -> None:
        recipe, data = self.recipe, self._keys(data)
        labels, old = unify(row_labels(data, recipe.unit)), self.index
        self.ids, units = _extend(recipe.ids, labels, _find_units(recipe.ids, labels, weights))
        self.index, keys, periods = labels, units, None
        if recipe.times is not None and recipe.periods is not None:
            codes, given = read_periods(data, recipe.time)
            self.times, periods = _extend(recipe.times, given, _find_periods(recipe.times, given))
            periods, count = periods[codes], len(self.times)
            self.index = pd.MultiIndex.from_arrays([labels, given[codes]], names=old.names)
            keys = units * count + periods
            found = pd.Index(recipe.units * count + recipe.periods).get_indexer(keys)
        elif not recipe.is_nested and (labels.is_unique or not recipe.settings.get("several")):
            found = pd.Index(recipe.units).get_indexer(units)
        else:
            members = as_labels(data.index, "The index of data")
            names = old.names if recipe.is_nested else [old.name, members.name or "row"]
            self.index = pd.MultiIndex.from_arrays([labels, members], names=names)
            keys, found = np.arange(len(data)), np.full(len(data), -1)
            if recipe.is_nested:
                found = self._find_members(old, units, members)
        if (repeated := pd.Index(keys).duplicated()).any():
            raise InputError(
                f"The rows to predict repeat {listing(self.index[repeated].unique())}."
            )
        added = found < 0
        self.places = np.where(added, self.fitted + np.cumsum(added) - 1, found)
        self.units = np.r_[recipe.units, units[added]]
        if periods is not None:
            self.periods = np.r_[recipe.periods, periods[added]]

    def _find_members(self, old: pd.Index, units: np.ndarray, members: pd.Index) -> np.ndarray:
        """Nested rows are fitted ones if unit and label agree, unless that may be by chance."""
        known = pd.MultiIndex.from_arrays([self.recipe.units, old.get_level_values(1)])
        given, order = pd.MultiIndex.from_arrays([units, members]), np.argsort(self.recipe.rows)
        if known[order].equals(given):
            return order
        if not (known.is_unique and given.is_unique):
            return np.full(len(units), -1)
        found = known.get_indexer(given)
        matched = (found >= 0).sum()
        by_chance = is_default_index(members) and matched < min(len(known), len(given))
        return np.full(len(units), -1) if by_chance else found

    @property
    def new_ids(self) -> pd.Index:
        """The units that the fit did not have."""
        return self.ids[len(self.recipe.ids) :]

    def conform(self, weights: Any, what: str, widen: bool = False) -> Weights:
        """A map in the order of `ids`. With `widen`, its further units join them."""
        weights, old = as_weights(weights), len(self.recipe.ids)
        found = locate(self.ids, weights.ids)
        if not weights.has_ids and (weights.n != len(found) or (found < 0).any()):
            raise InputError(
                f"{what} has no ids, and the fitted and new ids do not number its {weights.n:,} "
                "rows from 0. Give it ids with weights.with_ids(...)."
            )
        if (found[:old] < 0).any():
            raise InputError(
                f"{what} lacks the fitted units {listing(self.ids[:old][found[:old] < 0])}. Pass "
                "one map of the fitted and the new units together."
            )
        if (found < 0).any():
            raise InputError(
                f"The new units {listing(self.ids[found < 0])} are not in {what}. Pass one map "
                "of the fitted and the new units together."
            )
        if widen and len(others := np.setdiff1d(np.arange(weights.n), found)):
            self.ids, found = self.ids.append(weights.ids[others]), np.r_[found, others]
        return Weights(weights.sparse[found][:, found])

    def need_map(self, given: Weights | None, fitted: Any, what: str = "weights") -> None:
        """Refuse new units without a map, and doubt a map that is unlike the fitted matrix."""
        if given is None:
            if len(self.new_ids):
                raise InputError(
                    f"The fit has no units {listing(self.new_ids)}. Pass {what}= with one map of "
                    "the fitted and the new units together."
                )
            return
        old = len(self.recipe.ids)
        links = given.sparse[:old][:, :old] != 0
        shared = links.multiply(sparse.csr_array(fitted) != 0).nnz
        if shared < _SHARED_LINKS * min(links.nnz, fitted.nnz):
            warn(
                f"Only {shared:,} of the {links.nnz:,} links among fitted units in {what} were in "
                "the fitted map. Check that its ids mean the same units."
            )

    def numbers(self, what: str, given: Any) -> np.ndarray:
        """A finite number for each row asked for: from a column's name, one number, or an array.

        Without `given`, from the column that the recipe's settings name for `what`.
        """
        given = self.recipe.settings.get(what) if given is None else given
        if given is None or (isinstance(given, str) and self.data is None):
            raise InputError(f"Pass data, and {what}= with a column's name or a number.")
        if self.data is not None and isinstance(given, str):
            given = get_column(self.data, given)
        index = self.index if self.data is None else self.data.index
        if isinstance(given, pd.Series) and not given.index.equals(index):
            raise InputError(f"{what} has another index than data. Make it a column of data.")
        if np.shape(given) not in ((), self.places.shape):
            raise InputError(f"{what} must have a value for each of {len(self.places):,} rows.")
        values = pd.to_numeric(pd.Series(np.broadcast_to(given, self.places.shape)), "coerce")
        numbers = values.to_numpy(float, na_value=np.nan)
        if (bad := ~np.isfinite(numbers)).any():
            raise InputError(f"{what} has no finite number for ids {listing(self.index[bad])}.")
        return numbers

    def columns(self, *roles: str) -> Columns:
        """The formula's columns of these roles: "exogenous", "endogenous" or "instruments"."""
        recipe, evaluator = self.recipe, Evaluator(self.recipe, roles)
        if self.data is None:
            return Columns(evaluator.fitted, evaluator.fitted)
        size, added = len(recipe.table), self.places >= self.fitted
        at = np.r_[recipe.rows, np.full(added.sum(), -1)][self.places]  # in the table
        if recipe.steps is not None and recipe.time is not None:  # a row that only lags had read
            at[added] = recipe.labels.get_indexer(self.index[added])
        fresh = at < 0
        at[fresh] = size + np.arange(fresh.sum())
        table = pd.DataFrame(index=pd.RangeIndex(size + fresh.sum()))
        for name, old in recipe.table.items():
            table[name] = self._column(evaluator, str(name), old, at, len(table))
        more = self.index[fresh]
        labels = recipe.labels.append(
            more if recipe.labels.nlevels > 1 else more.get_level_values(0)
        )
        after = evaluator.on(
            table, np.r_[recipe.rows, at[added]], labels, lambda: self._timeline(labels, fresh)
        )
        return Columns(pd.concat([evaluator.fitted, after.iloc[self.fitted :]]), after)

    def _column(
        self, evaluator: Evaluator, name: str, old: pd.Series, at: np.ndarray, size: int
    ) -> pd.Series:
        """A column of the recipe's table, with the given rows written over it and after it."""
        assert self.data is not None
        source = np.r_[np.arange(len(old)), np.full(size - len(old), -1)]
        if name not in evaluator.used:
            return pd.Series(old.array.take(source))
        if name not in evaluator.current and name not in (*self.data, *self.data.index.names):
            return old.reindex(source).reset_index(drop=True).infer_objects()
        new = _like(old, get_column(self.data, name), name)
        if name in evaluator.current:
            if new.hasnans:
                raise InputError(
                    f"Values are missing in column {name!r} for ids "
                    f"{listing(self.index[new.isna().to_numpy()])}. Fill them in."
                )
            if new.dtype == float:
                check_finite(new.to_frame(name), self.index, "Column", "Correct those rows.")
        source[at] = len(old) + np.arange(len(at))
        both = pd.concat([old.astype(new.dtype), new], ignore_index=True)
        return pd.Series(both.array.take(source))

    def _timeline(self, labels: pd.Index, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit and step of each row of the recipe's table, and then of each fresh row."""
        recipe, units = self.recipe, np.zeros(len(labels), dtype=int)
        assert recipe.steps is not None
        if labels.nlevels > 1:
            own = recipe.labels.get_level_values(0).append(self.ids[self.units[self.places[fresh]]])
            units = own.factorize()[0]
        if recipe.time is None:
            return units, pd.Series(units).groupby(units).cumcount().to_numpy()
        steps, first, old = np.unique(recipe.steps, return_index=True, return_inverse=True)
        known = recipe.labels.get_level_values(1)[first]
        codes, given = self.index.get_level_values(1)[fresh].factorize(sort=True)
        times, new = _extend(known, given, _find_periods(known, given))
        periods = np.r_[old, new[codes]]
        line = panel_timeline(units, periods, times, None)
        if not line.doubtful:
            return units, line.steps
        if len(times) > len(known):
            warn(f"Lags take the periods {listing(times[len(known) :])} to follow {known[-1]!r}.")
        return units, np.r_[steps, steps[-1] + 1 + np.arange(len(times) - len(known))][periods]
