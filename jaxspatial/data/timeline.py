"""Lags, differences and running totals that stay within a unit and follow time."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing

RUNNING = ("cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill")
_DAY = 86_400 * 10**6  # microseconds


@dataclass(frozen=True)
class Timeline:
    """Each row's unit, and its period counted in steps, so that a gap leaves a number out."""

    units: np.ndarray
    steps: np.ndarray
    note: str  # what a step is
    doubtful: bool = False

    def take(self, rows: np.ndarray) -> "Timeline":
        return replace(self, units=self.units[rows], steps=self.steps[rows])

    @cached_property
    def _pairs(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.units, self.steps])

    def shift(self, x: pd.Series, periods: Any = 1, fill_value: Any = None) -> pd.Series:
        """The unit's value so many steps earlier, and missing if it has no row then."""
        if not isinstance(periods, numbers.Integral):
            raise InputError(f"A lag is a whole number of periods, not {periods!r}.")
        earlier = pd.MultiIndex.from_arrays([self.units, self.steps - int(periods)])
        rows = self._pairs.get_indexer(earlier)
        values = (x.astype(float) if x.dtype == bool else x).array
        return pd.Series(values.take(rows, allow_fill=True, fill_value=fill_value), x.index)

    def lag(self, x: pd.Series, k: Any = 1, offset: Any = None) -> pd.Series:
        return self.shift(x, k if offset is None else offset)

    def lead(self, x: pd.Series, k: Any = 1) -> pd.Series:
        return self.shift(x, -k)

    def diff(self, x: pd.Series, periods: Any = 1) -> pd.Series:
        return x - self.shift(x, periods)

    def pct_change(self, x: pd.Series, periods: Any = 1, fill_method: None = None) -> pd.Series:
        return x / self.shift(x, periods) - 1

    def repeated_diff(self, x: pd.Series, n: int = 1) -> pd.Series:
        """NumPy's `diff`, with a missing value for each row that it would lose."""
        for _ in range(n):
            x = self.diff(x)
        return x

    def running(self, method: str, x: pd.Series, **options: Any) -> pd.Series:
        """One of pandas' `RUNNING` methods, over each unit's rows in order of time."""
        order = np.argsort(self.steps, kind="stable")
        groups = x.iloc[order].reset_index(drop=True).groupby(self.units[order])
        return getattr(groups, method)(**options).iloc[np.argsort(order)].set_axis(x.index)


def as_times(times: pd.Index) -> pd.Index:
    """Text periods as the numbers, quarters or dates that they spell, if they all do."""
    if times.inferred_type not in ("string", "date", "datetime"):
        return times
    text = times.astype(str).str.strip()
    if not (numbers := pd.to_numeric(text, errors="coerce")).hasnans:
        return numbers
    if text.str.fullmatch(r"\d{4}[- ]?[Qq][1-4]").all():
        return pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q")
    text = text.str.replace(r"^(\d{4})[Mm](\d\d?)$", r"\1-\2", regex=True)
    aware = text.str.contains(r":\d\d(?:Z|[+-]\d\d:?\d\d)$")
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=aware.any())
    return times if dates.hasnans else dates


def _count_dates(dates: pd.DatetimeIndex) -> tuple[np.ndarray, str]:
    """Dates in the largest unit of the calendar that separates them all evenly."""
    clock = dates.tz_localize(None)
    micro = clock.as_unit("us").asi8
    least = np.diff(np.sort(micro)).min() / _DAY
    if least >= 330 and clock.year.is_unique:
        return clock.year.to_numpy(), "year"
    months = pd.Index(12 * clock.year + clock.month)
    weekly = not ((micro - micro[0]) % (7 * _DAY)).any() and len(dates) > 2
    if least >= 25 and months.is_unique and not weekly:
        return months.to_numpy(), "month"
    if not ((micro - micro[0]) % _DAY).any():
        return micro // _DAY, "day"
    return dates.as_unit("us").asi8 / 1e6, "second"


def _count(times: pd.Index) -> tuple[np.ndarray, str] | None:
    """The periods as numbers, and their unit. None for labels."""
    if isinstance(times, pd.PeriodIndex):
        return times.asi8, "period"
    if times.dtype.kind == "M":
        return _count_dates(pd.DatetimeIndex(times))
    if times.dtype.kind not in "iuf":
        return None
    values = times.to_numpy(dtype=float)
    year, month = np.divmod(values, 100)
    if np.all((year >= 1800) & (year <= 2200) & np.isin(month, range(1, 13))):
        return 12 * year + month, "month"  # as 201912 is followed by 202001
    return values, ""


def _steps(values: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Each value's place on the coarsest even grid that holds them all, and its spacing."""
    values = values - values.min()
    whole = not np.any(values % 1)
    step = np.gcd.reduce(values.astype(np.int64)) if whole else np.diff(np.sort(values)).min()
    if not step > 0:
        return None
    places = values / step
    if np.abs(places - places.round()).max() > 0.1:
        return None
    return places.round().astype(np.int64), step


def panel_timeline(
    units: np.ndarray, periods: np.ndarray, times: pd.Index, declared: pd.Index | None
) -> Timeline:
    """The timeline of a panel. `declared` is every period, if an ordered categorical lists them."""
    start = f"Lags stay within a unit and follow {times.name!r}"
    counted = _count(as_times(times)) if len(times) > 1 else None
    grid = None if counted is None else _steps(counted[0])
    if counted is None or grid is None:
        order = times if declared is None else declared
        note = f"{start}, in the order {listing(order, 4)}."
        if doubtful := declared is None and len(times) > 1:
            note += (
                " These are not evenly spaced numbers or dates, so check that each follows the one "
                "before. An ordered Categorical says so."
            )
        return Timeline(units, order.get_indexer(times)[periods], note, doubtful)
    (places, step), unit = grid, counted[1]
    note = (
        f"{start}, in steps of {step:g}{f' {unit}' * bool(unit)}{'s' * bool(unit and step != 1)}."
    )
    if absent := places.max() + 1 - len(times):
        note += f" No unit has a row at {absent:,} of those steps, and lags do not cross a gap."
    if doubtful := bool(absent >= len(times)):
        note += " If each period follows the one before, number them 1, 2, 3 and so on."
    return Timeline(units, places[periods], note, doubtful)


def row_timeline(units: np.ndarray | None, rows: int) -> Timeline:
    """The timeline of a table without periods, whose row order must stand in for them."""
    where = "the table's rows" if units is None else "each unit's rows"
    units = np.zeros(rows, dtype=int) if units is None else units
    note = (
        f"There are no periods, so lags and running totals follow the order of {where}, and "
        "sorting the table changes them. Pass time= for a panel, or make the column yourself."
    )
    return Timeline(units, pd.Series(units).groupby(units).cumcount().to_numpy(), note, True)
