"""Rows as cells: one for each region and clock time, on the days when the clocks change too."""

from dataclasses import dataclass

import numpy as np

from jaxspatial._errors import listing
from jaxspatial.models.load.clock import Clock, instants
from jaxspatial.models.load.dates import DAY


@dataclass(frozen=True)
class Cells:
    """Cells in order of region and time. A repeated time has two rows, and any other one twice."""

    first: np.ndarray  # positions among the rows given; of two, that with the higher load
    second: np.ndarray
    region: np.ndarray
    local: np.ndarray
    notes: list[str]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (values[self.first] + values[self.second]) / 2


def day_keys(region: np.ndarray, local: np.ndarray) -> np.ndarray:
    """One number for each region's date, which sorts by region and then by date."""
    return region.astype(np.int64) * 2**32 + local // DAY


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


def _change_note(clock: Clock, region: np.ndarray, local: np.ndarray, sign: int) -> list[str]:
    """What was done on the days that have these skipped (−1) or repeated (+1) times."""
    if len(local) == 0:
        return []
    days, counts = np.unique([region, local // DAY * DAY], axis=1, return_counts=True)
    lengths = " or ".join(str(clock.slots + sign * count) for count in np.unique(counts))
    done = "repeated times are averaged" if sign > 0 else "skipped times copy their neighbours"
    return [f"On days of {lengths} intervals, the {done}: {listing(clock.label(*days), 4)}."]


def make_cells(clock: Clock, rows: np.ndarray, load: np.ndarray) -> Cells:
    """The cells of some rows, which are in order of region and local time."""
    region, local = clock.region[rows], clock.local[rows]
    again = np.flatnonzero((np.diff(region) == 0) & (np.diff(local) == 0))
    notes = _change_note(clock, region[again], local[again], +1)
    twin = np.arange(len(rows))
    twin[again], twin[again + 1] = again + 1, again
    kept = np.delete(np.arange(len(rows)), again + (load[again + 1] <= load[again]))
    times, copies = _skipped(clock, region[kept], local[kept])
    notes += _change_note(clock, region[kept[copies]], times, -1)
    local, kept = np.concatenate([local[kept], times]), np.concatenate([kept, kept[copies]])
    order = np.lexsort((local, region[kept]))
    kept = kept[order]
    return Cells(kept, twin[kept], region[kept], local[order], notes)
