"""Solves with a large precision matrix whose inverse fades within a few links, by products."""

import numpy as np
from scipy import sparse

_MOST_STEPS = 80
_REACH = 3  # links; units that share a probe are more than twice as far apart
_MOST_ENTRIES, _MOST_COLOURS = 2**23, 64


def solve(matrix: sparse.csr_array, b: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Conjugate gradients for each column, in the arrays' own precision; None if that is slow."""
    x, residual, direction = np.zeros_like(b), b.copy(), b.copy()
    size = np.einsum("ij,ij->j", b, b)
    goal, tiny = tolerance**2 * size, np.finfo(b.dtype).tiny
    for _ in range(_MOST_STEPS):
        if (size <= goal).all():
            return x
        image = matrix @ direction
        step = size / (np.einsum("ij,ij->j", direction, image) + tiny)
        image *= step
        residual -= image
        x += np.multiply(direction, step, out=image)
        size, before = np.einsum("ij,ij->j", residual, residual), size
        direction *= size / (before + tiny)
        direction += residual
    return None


def colours(matrix: sparse.csr_array, units: np.ndarray) -> np.ndarray | None:
    """A colour for each of some units, so that equal ones are far apart; None if it takes many."""
    links, counts = matrix != 0, np.diff(matrix.indptr)
    near = links[units]
    for _ in range(_REACH - 1):
        if counts[near.indices].sum() > _MOST_ENTRIES:
            return None
        near = near @ links
    if np.sum(np.bincount(near.indices) ** 2.0) > 4 * _MOST_ENTRIES:
        return None
    clashes, found = sparse.csr_array(near @ near.T), np.full(len(units), _MOST_COLOURS)
    for unit, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        used = np.bincount(found[others], minlength=_MOST_COLOURS + 1)[:-1]
        found[unit] = used.argmin()
        if used[found[unit]]:
            return None
    return found


def inverse_diagonal(
    matrix: sparse.csr_array, units: np.ndarray, colour: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """The inverse's diagonal at these units, if it is within a relative tolerance.

    The inverse has no negative entry, so a unit's answer is too high by what others of its colour
    add. The first colour, the most crowded, is probed again with random signs to measure that.
    """
    probes, first = np.zeros((matrix.shape[0], colour.max() + 2), np.float32), units[colour == 0]
    signs = np.random.default_rng(0).choice([-1, 1], len(first))
    probes[units, colour], probes[first, -1] = 1, signs
    goal = tolerance / 5 / len(first) ** 0.5  # even if all of a residual is at one unit
    if (images := solve(matrix.astype(np.float32), probes, goal)) is None:
        return None
    error = np.abs(signs * images[first, -1] / images[first, 0] - 1).max()
    return images[units, colour].astype(float) if error <= tolerance else None
