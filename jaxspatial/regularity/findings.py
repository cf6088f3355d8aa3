"""The running record of a search for violations."""

import numpy as np

_MOST_CELLS = 20_000  # examined for one parameter vector and one condition


def most_cells(parts: int) -> int:
    """The work allowed for one vector and one condition, on a region of this many parts."""
    return _MOST_CELLS + 100 * parts


class Findings:
    """For each parameter vector: a violating point and its condition, or that work ran out."""

    def __init__(self, count: int, variables: int) -> None:
        self.condition = np.full(count, -1)
        self.point = np.full((count, variables), np.nan)
        self.undecided = np.zeros(count, dtype=bool)
        self.begin(0, 0)

    def begin(self, condition: int, parts: int) -> None:
        """Turn to another condition, on a region of this many parts."""
        self._current = condition
        self._budget = np.full(len(self.condition), most_cells(parts))

    @property
    def open(self) -> np.ndarray:
        """Which vectors have not been refuted."""
        return self.condition < 0

    def refute(self, rows: np.ndarray, points: np.ndarray) -> None:
        """Record violations."""
        self.condition[rows], self.point[rows] = self._current, points

    def spend(self, rows: np.ndarray, cells: np.ndarray | int = 1) -> np.ndarray:
        """Charge these vectors for some cells each, and say which are worth pursuing."""
        np.subtract.at(self._budget, rows, cells)
        spent = self._budget[rows] < 0
        self.undecided[rows[spent]] = True
        return ~spent & (self.condition[rows] < 0)
