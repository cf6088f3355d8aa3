"""A table of loads, checked and laid out by region, local date and time of day."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_choice, listing
from jaxspatial.data.columns import check_finite, clean_columns, get_column, incomplete_rows
from jaxspatial.data.formula import INTERCEPT, evaluate, parse_formula
from jaxspatial.models.load.clock import Clock, instants
from jaxspatial.models.load.dates import DAY, as_dates, calendar
from jaxspatial.models.load.sunlight import light


@dataclass(frozen=True)
class LoadTable:
    """One cell for each region and clock interval, in order of region and then of time."""

    clock: Clock
    source: pd.DataFrame  # the user's table, with the calendar's columns
    rows: np.ndarray  # the row of `source` behind each cell
    region: np.ndarray
    local: np.ndarray
    load: np.ndarray
    frame: pd.DataFrame  # the columns that the formula uses
    terms: list[Any]
    notes: tuple[str, ...]

    @property
    def date(self) -> np.ndarray:
        return (self.local // DAY).astype("datetime64[D]")

    @property
    def slot(self) -> np.ndarray:
        """Each cell's interval of the day."""
        return self.local % DAY // self.clock.step

    @property
    def day(self) -> np.ndarray:
        """A number from 0 for each region's date."""
        new = (np.diff(self.region) != 0) | (np.diff(self.local // DAY) != 0)
        return np.concatenate([[0], np.cumsum(new)])

    @property
    def labels(self) -> pd.Index:
        return self.clock.label(self.region, self.local)

    def day_labels(self, days: np.ndarray) -> pd.Index:
        """Names for the days that a mask picks, in messages."""
        firsts = np.searchsorted(self.day, np.flatnonzero(days))
        return self.clock.label(self.region[firsts], self.local[firsts] // DAY * DAY)

    def column(self, name: Hashable, needed: Any = True) -> pd.Series:
        """A column's value in each cell, which must be there in the `needed` ones."""
        values = get_column(self.source, name).iloc[self.rows].reset_index(drop=True)
        if (gaps := values.isna().to_numpy() & needed).any():
            raise InputError(
                f"Column {name!r} is missing at {listing(self.labels[gaps], 4)}. Fill it in."
            )
        return values

    def controls(self, frame: pd.DataFrame | None = None) -> pd.DataFrame:
        """The formula's regressors, or what they would be with other values of its columns."""
        if frame is None:
            columns = evaluate(self.terms, self.frame)
        else:
            columns = evaluate(self.terms, frame, fitted_on=self.frame)
        check_finite(columns, self.labels, "The term", "Check for logs of zero and the like.")
        return columns

    def mean_load(self, cells: np.ndarray, what: str) -> np.ndarray:
        """The average load of some cells at each time of day."""
        counts = np.bincount(self.slot[cells], minlength=self.clock.slots)
        if not counts.all():
            times = listing(self.clock.times_of_day()[counts == 0], 4)
            raise InputError(f"There is no load at {times} on {what}. Add those rows.")
        return np.bincount(self.slot[cells], self.load[cells]) / counts


def _skipped(clock: Clock, region: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times that the clocks skip on days in the data, and the nearest cell of the same day."""
    times, cells = [np.empty(0, np.int64)], [np.empty(0, np.intp)]
    for k, zone in enumerate(clock.zones):
        own = np.flatnonzero(region == k)
        days, counts = np.unique(local[own] // DAY, return_counts=True)
        for day in days[counts < clock.slots] if zone is not None else ():
            grid = day * DAY + np.arange(clock.slots) * clock.step
            absent = instants(grid, zone).isna()
            for time in grid[absent]:
                nearest = grid[~absent][np.abs(grid[~absent] - time).argmin()]
                cells.append(own[local[own] == nearest])
                times.append(np.full(len(cells[-1]), time))
    return np.concatenate(times), np.concatenate(cells)


def _clock_note(clock: Clock) -> str:
    zones = ["as given" if zone is None else str(zone) for zone in clock.zones]
    if len(set(zones)) > 1:
        zones = [f"{zone} for {name}" for name, zone in zip(clock.regions, zones, strict=True)]
    shown = list(dict.fromkeys(zones))
    return (
        f"Times are local clock time ({', '.join(shown[:6])}{', ...' * (len(shown) > 6)}), at the "
        f"start of each of {clock.slots} intervals a day."
    )


def _change_note(clock: Clock, region: np.ndarray, local: np.ndarray, sign: int) -> list[str]:
    """What was done on the days that have these skipped (−1) or repeated (+1) times."""
    if len(local) == 0:
        return []
    days, counts = np.unique([region, local // DAY * DAY], axis=1, return_counts=True)
    lengths = " or ".join(str(clock.slots + sign * count) for count in np.unique(counts))
    done = "repeated times are averaged" if sign > 0 else "skipped times copy their neighbours"
    return [f"On days of {lengths} intervals, the {done}: {listing(clock.label(*days), 4)}."]


def _load(outcome: Any, frame: pd.DataFrame, labels: pd.Index) -> np.ndarray:
    if re.match(r"(np\.)?log\w*\(", str(outcome)):
        raise InputError(f"Give the load in levels, not as {str(outcome)!r}. The model takes logs.")
    columns = evaluate([outcome], frame)
    if columns.shape[1] != 1:
        raise InputError(f"The load {str(outcome)!r} must be one numeric column, not categories.")
    check_finite(columns, labels, "The load", "Correct those rows.")
    load = columns.to_numpy()[:, 0]
    if (bad := load <= 0).any():
        raise InputError(
            f"The load {str(outcome)!r} must be positive, but is not at {listing(labels[bad], 4)}. "
            "Correct it, or leave those dates out with exclude=."
        )
    return load


def _not_excluded(dates: np.ndarray, exclude: Any, notes: list[str]) -> np.ndarray:
    asked = as_dates(exclude, "exclude")
    out = np.isin(dates, asked)
    if out.all():
        raise InputError("exclude covers every date in the data.")
    if len(asked):
        found = np.unique(dates[out])
        absent = f"; {len(asked) - len(found):,} more are not in the data"
        notes.append(
            f"Dates excluded: {len(found):,} ({out.sum():,} rows)"
            f"{absent * (len(found) < len(asked))}."
        )
    return ~out


def build_table(
    formula: str,
    data: pd.DataFrame,
    clock: Clock,
    *,
    location: Any,
    exclude: Any,
    missing: str,
    within: Callable[[np.ndarray], np.ndarray] | None = None,
) -> LoadTable:
    """Check the formula's columns, and give every day one cell for each of its clock times.

    `within` picks the dates that the study uses, if not all.
    """
    check_choice("missing", missing, ("raise", "drop"))
    parsed = parse_formula(formula)
    if parsed.endogenous:
        raise InputError("A load study takes no [endogenous ~ instruments] block.")
    if not any(str(term) == "1" for term in parsed.exogenous):
        raise InputError(f"Each time of day needs its {INTERCEPT}. Remove '- 1' or '0 +'.")
    dates = (clock.local // DAY).astype("datetime64[D]")
    made = calendar(dates) | ({} if location is None else light(clock, location))
    own = {*data.columns, *data.index.names}
    source = data.assign(**{name: values for name, values in made.items() if name not in own})
    used = parsed.columns(source.columns)
    for name in {"daylight", "twilight"} & used.keys() - own - made.keys():
        raise InputError(f"data has no column {name!r}. Pass location= to have it computed.")

    notes = [_clock_note(clock)]
    keep = _not_excluded(dates, exclude, notes)
    if within is not None:
        keep &= within(dates)
    if missing == "drop" and (gaps := keep & incomplete_rows(source, used)).any():
        notes.append(f"Dropped {gaps.sum():,} rows with missing values.")
        keep &= ~gaps
    if not keep.any():
        raise InputError("No complete row is left on the dates of the study.")
    rows = np.flatnonzero(keep)
    rows = rows[np.lexsort((clock.local[rows], clock.region[rows]))]
    region, local = clock.region[rows], clock.local[rows]
    labels = clock.label(region, local)
    frame = clean_columns(source.iloc[rows], used, labels)
    load = _load(parsed.outcome[0], frame, labels)

    # A repeated time averages its numbers, and takes its categories from the higher load.
    again = np.flatnonzero((np.diff(region) == 0) & (np.diff(local) == 0))
    notes += _change_note(clock, region[again], local[again], +1)
    cells = np.delete(np.arange(len(rows)), again + (load[again + 1] <= load[again]))
    numeric = [name for name in frame.select_dtypes(float) if not used[name]]
    numbers = np.column_stack([load, frame[numeric].to_numpy(dtype=float)])
    numbers[again] = numbers[again + 1] = (numbers[again] + numbers[again + 1]) / 2
    frame[numeric] = numbers[:, 1:]

    times, copies = _skipped(clock, region[cells], local[cells])
    notes += _change_note(clock, region[cells[copies]], times, -1)
    local = np.concatenate([local[cells], times])
    cells = np.concatenate([cells, cells[copies]])
    order = np.lexsort((local, region[cells]))
    cells, local = cells[order], local[order]
    days = len(np.unique([region[cells], local // DAY], axis=1).T)
    if absent := days * clock.slots - len(cells):
        notes.append(f"Intervals without a row, on days that have others: {absent:,}.")
    return LoadTable(
        clock=clock,
        source=source,
        rows=rows[cells],
        region=region[cells],
        local=local,
        load=numbers[cells, 0],
        frame=frame.iloc[cells].reset_index(drop=True),
        terms=parsed.exogenous,
        notes=tuple(notes),
    )
