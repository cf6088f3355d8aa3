"""Linear equality restrictions, solved for the parameters that they determine."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspatial._errors import InputError
from jaxspatial.data.equations import read_equations
from jaxspatial.regularity.constraints import Frame

_HOW = (
    "restrictions must be a dict from parameters to fixed values, or a list of "
    "({parameter: coefficient, ...}, value) pairs."
)


def read_restrictions(restrictions: Any, parameters: list[str]) -> np.ndarray:
    """Rows [R, r] of Rβ = r."""
    if isinstance(restrictions, Mapping):
        restrictions = [({name: 1}, value) for name, value in restrictions.items()]
    return read_equations(restrictions or (), parameters, "A restricted parameter", _HOW)


def solve_restrictions(rows: np.ndarray, start: np.ndarray) -> Frame:
    """The β that meet the restrictions, with the free ones at their starting values at θ = 0.

    Elimination, unlike an orthogonal basis, keeps a parameter that is fixed at zero exactly zero.
    """
    largest = np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    rows, solved = rows / np.where(largest > 0, largest, 1), {}
    sizes = np.abs(rows)  # of the terms that each entry is a sum of
    for k, row in enumerate(rows):
        if not row[:-1].any():
            if row[-1]:
                raise InputError("The restrictions contradict each other, or the form's own.")
            continue
        pivot = len(start) - 1 - int(np.abs(row[-2::-1]).argmax())
        sizes[k] /= abs(row[pivot])
        row /= row[pivot]
        others = np.arange(len(rows)) != k
        sizes[others] += np.outer(np.abs(rows[others, pivot]), sizes[k])
        rows[others] -= np.outer(rows[others, pivot], row)
        rows[np.abs(rows) < 1e-13 * sizes] = 0
        solved[pivot] = k
    free = [j for j in range(len(start)) if j not in solved]
    if not free:
        raise InputError("The restrictions fix every parameter, so nothing is left to estimate.")
    origin, matrix = start.copy(), np.eye(len(start))[:, free]
    for pivot, k in solved.items():
        matrix[pivot] = -rows[k, free]
        origin[pivot] = rows[k, -1] + matrix[pivot] @ start[free]
    return Frame(origin, matrix)
