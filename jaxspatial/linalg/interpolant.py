"""Chebyshev interpolation of a costly function, refined until its error is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxspatial._errors import warn

_DEGREES = (4, 8, 16, 32)  # each keeps the nodes of the one before
_MOST_HALVINGS = 10

Function = Callable[[np.ndarray], np.ndarray]


class Piece(NamedTuple):
    """A polynomial on `middle` ± `half`."""

    middle: float
    half: float
    coefficients: np.ndarray  # (degree, output)

    def at(self, x: np.ndarray, slope: bool) -> np.ndarray:
        """Values or slopes, as (point, output)."""
        terms = chebyshev.chebder(self.coefficients) / self.half if slope else self.coefficients
        return chebyshev.chebvander((x - self.middle) / self.half, len(terms) - 1) @ terms


class Interpolant:
    """`function`, which maps points to (point, output), or its slope, between two ends.

    The error that the last term suggests must be below `allowed(points, results)` at every node.
    The degree doubles until it is, and then the interval is halved.
    """

    def __init__(
        self,
        function: Function,
        ends: tuple[float, float],
        allowed: Callable[[np.ndarray, np.ndarray], np.ndarray],
        slope: bool = False,
    ) -> None:
        self._function, self._allowed, self._slope = function, allowed, slope
        self._pieces: list[Piece] = []
        waiting, halvings, accurate = [ends], 0, True
        while waiting:
            start, stop = waiting.pop()
            piece, settled = self._fit((start + stop) / 2, (stop - start) / 2)
            if settled or halvings == _MOST_HALVINGS:
                self._pieces.append(piece)
                accurate &= settled
            else:
                waiting += [(piece.middle, stop), (start, piece.middle)]
                halvings += 1
        if not accurate:
            warn("I − rho·W is nearly singular among these rho, so multipliers may be inaccurate.")

    def _fit(self, middle: float, half: float) -> tuple[Piece, bool]:
        values = self._function(middle + half * chebyshev.chebpts2(_DEGREES[0] + 1))
        for degree in _DEGREES:
            nodes = chebyshev.chebpts2(degree + 1)
            points = middle + half * nodes
            if len(values) < len(nodes):
                fresh = self._function(points[1::2])
                values = np.insert(values, np.arange(1, len(values)), fresh, axis=0)
            terms = np.linalg.solve(chebyshev.chebvander(nodes, degree), values)
            piece = Piece(middle, half, terms)
            # A function that is even or odd about the middle lacks every other term.
            tail = np.maximum(np.abs(terms[-1]), np.abs(terms[-2]) * min(half, 1) / 8)
            error = tail * (degree / half if self._slope else 1)
            if (error <= self._allowed(points, piece.at(points, self._slope))).all():
                return piece, True
        return piece, False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(point, output)."""
        which = np.searchsorted([piece.middle + piece.half for piece in self._pieces[:-1]], x)
        result = np.empty((len(x), self._pieces[0].coefficients.shape[1]))
        for k in np.unique(which):
            result[which == k] = self._pieces[k].at(x[which == k], self._slope)
        return result
