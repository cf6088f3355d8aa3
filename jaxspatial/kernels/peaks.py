"""The peaks of a log-density in one to three dimensions, however narrow or tilted."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

# Takes each axis's points, and returns the log-density on their product.
OnProduct = Callable[[list[np.ndarray]], np.ndarray]

_MOST_STEPS = 200
_LEAST_GAIN = 1e-9  # in log-density
_FRACTIONS = np.array([0, 1 / 256, 1 / 16, 1 / 4, 1 / 2, 1, 3])  # of Newton's step
_DIFFERENCE = 0.02  # of a peak's width


class Peak(NamedTuple):
    """`widths` are standard deviations along each axis with the others held, up to 1."""

    x: np.ndarray
    height: float
    widths: np.ndarray
    converged: bool


def local_maxima(values: np.ndarray) -> np.ndarray:
    """The flat indices of the entries that no neighbour exceeds, highest first."""
    padded, is_top = np.full(np.add(values.shape, 2), -np.inf), np.isfinite(values)
    padded[(slice(1, -1),) * values.ndim] = values
    for offsets in product(*((0, 1, 2) if n > 1 else (1,) for n in values.shape)):
        window = tuple(slice(k, k + n) for k, n in zip(offsets, values.shape, strict=True))
        is_top &= values >= padded[window]
    found = np.flatnonzero(is_top)
    return found[np.argsort(-values.flat[found], kind="stable")]


def _derivatives(stencil: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian at the middle of a 3 × … × 3 array, in its own steps."""
    rules, size = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]), stencil.ndim
    by_order = stencil - stencil[(1,) * size]
    for _ in range(size):
        by_order = (rules @ by_order.reshape(3, -1)).T
    places, by_order = 3 ** np.arange(size)[::-1], by_order.ravel()
    return by_order[places], -by_order[places[:, None] + places]


def climb(function: OnProduct, start: np.ndarray, ranges: np.ndarray) -> Peak:
    """Newton's method within `ranges`, (axis, 2), on differences that shrink to fit the peak.

    An axis whose range is a single point stays there.
    """
    (low, high), x = ranges.T, np.array(start, dtype=float)
    free, widths = high > low, np.full(len(x), 0.05)
    if not free.any():
        return Peak(x, function(list(x[:, None])).item(), widths, True)
    for _ in range(_MOST_STEPS):
        step = _DIFFERENCE * np.minimum(widths, 0.05) * free
        middle = np.clip(x, low + step, high - step)
        stencil = function(
            [m + np.arange(-1, 2) * h if h else m[None] for m, h in zip(middle, step, strict=True)]
        )
        slope, curve = _derivatives(stencil.squeeze())
        widths[free] = np.clip(step[free] / np.sqrt(np.abs(np.diag(curve)) + 1e-300), 1e-12, 1)
        fitted = (step <= 3 * _DIFFERENCE * widths).all()
        # An axis pressed against the end of its range takes no part.
        moves = ~np.where(slope > 0, x[free] >= high[free], x[free] <= low[free])
        axes, direction = np.flatnonzero(free)[moves], np.zeros(len(x))
        scale = np.abs(np.diag(curve))[moves] ** 0.5 + 1e-12
        values, vectors = np.linalg.eigh(curve[moves][:, moves] / scale / scale[:, None])
        newton = vectors @ (slope[moves] / scale @ vectors / np.maximum(np.abs(values), 1e-8))
        direction[axes] = step[axes] * newton / scale
        # Each axis tries several lengths, so a flat one, sent far, does not hold back the others.
        direction /= max(1, np.abs(direction[widths < 1]).max(initial=0))
        trials = [
            np.clip(x[a] + _FRACTIONS * np.clip(d, -2, 2), low[a], high[a]) if d else x[a : a + 1]
            for a, d in enumerate(direction)
        ]
        heights = function(trials)
        best = np.unravel_index(heights.argmax(), heights.shape)
        x = np.array([trial[i] for trial, i in zip(trials, best, strict=True)])
        if fitted and heights[best] - heights.flat[0] <= _LEAST_GAIN:
            return Peak(x, float(heights[best]), widths, True)
    return Peak(x, float(heights[best]), widths, False)


def distinct(peaks: list[Peak]) -> list[Peak]:
    """Highest first, without those that are a higher one over again."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        if not any((np.abs(peak.x - other.x) <= 0.1 * other.widths).all() for other in kept):
            kept.append(peak)
    return kept
