"""Gauss quadrature for A′f(M)A, for every f at once, by the block Lanczos method.

A rule has nodes θ and a row a for each, and gives Σ f(θ)·a′a. See Golub and Meurant (2010).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_EXHAUSTED = 1e-7  # of M's norm: a shorter new direction is dropped


class Rule(NamedTuple):
    nodes: np.ndarray
    rows: np.ndarray  # (node, column)


class Recurrence(NamedTuple):
    """The blocks of a tridiagonal matrix. `below[0]` has A's coordinates in the first basis."""

    diagonal: tuple[np.ndarray, ...]
    below: tuple[np.ndarray, ...]

    def reaches(self, steps: int) -> bool:
        """Whether it has that many steps, or no more exist."""
        return len(self.diagonal) >= steps or not len(self.below[-1])

    def rule(self, steps: int, pinned: float | None = None) -> Rule:
        """Gauss's rule from the first steps, or Radau's with nodes `pinned` off the spectrum."""
        steps = min(steps, len(self.diagonal))
        blocks = self.below[: steps + (pinned is not None)]
        ends = np.cumsum([0, *map(len, blocks)])
        spans, matrix = list(map(slice, ends[:-1], ends[1:])), np.zeros((ends[-1], ends[-1]))
        for k, span in enumerate(spans):
            matrix[span, span] = self.diagonal[k] if k < steps else 0
            if k:
                matrix[span, spans[k - 1]], matrix[spans[k - 1], span] = blocks[k], blocks[k].T
        if pinned is not None and steps:
            old, new = slice(ends[steps]), spans[steps]
            shifted = matrix[old, old] - pinned * np.eye(ends[steps])
            matrix[new, new] = matrix[new, old] @ np.linalg.solve(shifted, matrix[old, new])
            matrix[new, new] += pinned * np.eye(len(blocks[steps]))
        nodes, vectors = np.linalg.eigh(matrix)
        return Rule(nodes, vectors[: len(self.below[0])].T @ self.below[0])


def _times(block: np.ndarray, small: np.ndarray) -> np.ndarray:
    return block * small if small.shape == (1, 1) else block @ small


def _orthonormal(block: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the directions longer than `least`, and the block's coordinates in it."""
    squares, directions = np.linalg.eigh(block.T @ block)
    kept = squares > least**2
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    basis, coordinates = _times(block, directions / lengths), (directions * lengths).T
    if kept.any() and lengths[0] < 1e-3 * lengths[-1]:  # squaring lost digits
        basis, again = _orthonormal(basis, 0.5)
        coordinates = again @ coordinates
    return basis, coordinates


def lanczos(
    multiply: Callable[[np.ndarray], np.ndarray], columns: np.ndarray, norm: float
) -> Iterator[Recurrence]:
    """The recurrence after each step, for columns of about unit length or more.

    `norm` bounds M's. Only two bases are held: their loss of orthogonality does not harm a rule.
    """
    basis, below = _orthonormal(columns, _EXHAUSTED)
    found, previous = Recurrence((), (below,)), None
    yield found
    while basis.size:
        image = multiply(basis)
        if previous is not None:
            image -= _times(previous, below.T)
        diagonal = basis.T @ image
        image -= _times(basis, diagonal)
        previous, (basis, below) = basis, _orthonormal(image, _EXHAUSTED * norm)
        found = Recurrence((*found.diagonal, (diagonal + diagonal.T) / 2), (*found.below, below))
        yield found
