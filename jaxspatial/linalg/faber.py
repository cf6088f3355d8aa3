"""Faber polynomials of a sparse matrix X whose eigenvalues lie in an ellipse through ±1.

With X = (1 + b)/2 · (w + δ/w), they are Fₖ = wᵏ + (δ/w)ᵏ, where b is the ellipse's other half-axis
and δ = (1 − b)/(1 + b). So b = 0 gives twice Chebyshev's polynomials, and b = 1 the powers of X.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from jaxspatial.linalg.band import Band

BATCH = 16  # probes, which in 32 bits fill one cache line for each unit
_SLAB = 8192  # rows that are multiplied, updated and summed while they are in the cache
_RUN = 32  # terms that are added in 32 bits, and rows that are taken as one
_TRIAL_STEPS, _MARGIN = 20, 1.2


class Ellipse(NamedTuple):
    """`height` is b."""

    height: float

    @property
    def delta(self) -> float:
        return (1 - self.height) / (1 + self.height)

    @property
    def gain(self) -> float:
        """Fₖ₊₁ = gain·XFₖ − δFₖ₋₁, from F₀ = 2 and F₁ = gain·X."""
        return 2 / (1 + self.height)

    def ratio(self, u: Any) -> Any:
        """The t with log(1 − uX) = −log(1 + δt²) − Σ tᵏFₖ/k, for u from −1 to 1."""
        v = u / self.gain
        return 2 * v / (1 + np.sqrt(np.maximum(1 - 4 * self.delta * v**2, 0)))

    def speed(self, t: Any) -> Any:
        """dt/du."""
        square = self.delta * t**2
        return (1 + square) ** 2 / np.maximum(1 - square, 1e-12) / self.gain

    def from_powers(self, traces: np.ndarray) -> np.ndarray:
        """tr Fₖ from tr Xᵏ, both from k = 0."""
        rows = [np.array([2.0]), np.array([0, self.gain])]
        while len(rows) < len(traces):
            ahead = self.gain * polynomial.polymulx(rows[-1])
            rows.append(polynomial.polysub(ahead, self.delta * rows[-2]))
        return np.array([row @ traces[: len(row)] for row in rows])


def enclosing(matrix: sparse.csr_array) -> Ellipse:
    """A guess at the ellipse, from how fast Chebyshev's polynomials of the matrix grow."""
    old = np.random.default_rng(0).standard_normal(matrix.shape[0], np.float32)
    twice, sizes = 2 * matrix.astype(np.float32), []
    new = twice @ old / 2
    for step in range(1, _TRIAL_STEPS + 1):
        old, new = new, twice @ new - old
        if step in (_TRIAL_STEPS - 4, _TRIAL_STEPS):
            sizes.append(float(np.abs(new).max()))
    growth = max((sizes[1] / sizes[0]) ** 0.25, 1) if 0 < sizes[0] <= sizes[1] < np.inf else 1
    return Ellipse(float(np.clip(np.ceil(20 * _MARGIN * (growth - 1 / growth) / 2) / 20, 0.05, 1)))


def slabs(matrix: sparse.csr_array) -> list[tuple[slice, sparse.csr_array]]:
    """The matrix in 32 bits, cut into rows, and padded with zeros to a whole number of runs."""
    n = -(-matrix.shape[0] // _RUN**2) * _RUN**2
    starts, found = np.pad(matrix.indptr, (0, n - matrix.shape[0]), "edge"), []
    for top in range(0, n, _SLAB):
        own = starts[top : top + _SLAB + 1]
        links = slice(own[0], own[-1])
        parts = matrix.data[links].astype(np.float32), matrix.indices[links], own - own[0]
        found.append((slice(top, top + _SLAB), sparse.csr_array(parts, (len(own) - 1, n))))
    return found


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shape = -1, _RUN, _RUN * BATCH
    return np.einsum("gij,gij->gj", a.reshape(shape), b.reshape(shape)).sum(axis=0, dtype=float)


def probed_traces(
    gained: list[tuple[slice, sparse.csr_array]], n: int, delta: float, terms: int, seed: int
) -> Iterator[np.ndarray | None]:
    """z′Fₖz for a batch of random signs z, as (probe, k) from k = 0. It yields after each product.

    `gained` holds the `slabs` of gain·X. If δ is 1, X must be symmetric: each product then gives
    two terms, since FⱼFₖ = Fⱼ₊ₖ + Fⱼ₋ₖ.
    """
    signs = np.zeros((gained[0][1].shape[1], BATCH), np.float32)
    bits = np.frombuffer(np.random.default_rng([seed, n]).bytes(n * BATCH // 8), np.uint8)
    signs[:n] = (2 * np.unpackbits(bits).view(np.int8) - 1).reshape(n, BATCH)
    is_symmetric, sums = delta == 1, np.zeros((terms + 1, _RUN * BATCH))
    old, new = np.empty_like(signs), signs
    if not is_symmetric:
        new = signs.copy()
    for k in range(1, terms // (1 + is_symmetric) + 1):
        with np.errstate(all="ignore"):  # the caller checks that nothing grew
            for rows, slab in gained:
                image, target = slab @ new, old[rows]
                if k == 1:
                    target[:] = image
                else:
                    if k == 2 or not is_symmetric:
                        target *= delta * (1 + (k == 2))  # `signs` stood for half of F₀z
                    np.subtract(image, target, out=target)
                if is_symmetric:
                    sums[2 * k - 1] += _dots(target, new[rows])
                    sums[2 * k] += _dots(target, target)
                else:
                    sums[k] += _dots(target, signs[rows])
        old, new = new, old
        yield None
    traces = sums.reshape(terms + 1, _RUN, BATCH).sum(axis=1).T
    traces[:, 0] = 2 * n
    if is_symmetric:
        traces[:, 2::2] -= 2 * n
        traces[:, 3::2] -= traces[:, 1:2]
    yield traces


def skew_products(
    gained: sparse.csr_array, delta: float, terms: int, seed: int
) -> Iterator[np.ndarray | None]:
    """The inner products of the (Fₖ − Fₖ′)z, from k = 1, for random signs z. `gained` is gain·X."""
    n = gained.shape[0]
    signs = (
        np.random.default_rng([seed, n, 1]).integers(0, 2, n, np.int8).astype(np.float32) * 2 - 1
    )
    skews = np.zeros((terms, n), np.float32)
    for side, combine in ((gained, np.add), (gained.T, np.subtract)):
        old, new = 0 * signs, signs
        for k, skew in enumerate(skews):
            old, new = new, side @ new - delta * (1 + (k == 1)) * old
            combine(skew, new, out=skew)
            yield None
    parts = np.array_split(skews, 1 + n // _SLAB, axis=1)
    yield np.sum([part @ part.T for part in parts], axis=0, dtype=float)


def _inner(a: sparse.csr_array, b: sparse.csr_array) -> float:
    return float(np.sum(a.data**2) if a is b else a.multiply(b).data.sum())


def power_traces(sides: list[Band], rows: slice, power: int) -> Iterator[np.ndarray]:
    """What some rows add to tr Xᵏ, for k from 0 to twice `power`, exactly.

    `sides` holds X, and X′ if that differs. Only the units that those rows reach take part.
    """
    low, high = rows.start, rows.stop
    for side in sides:
        first, last = rows.start, rows.stop
        for _ in range(power):
            first, last = int(side.first[first:last].min()), int(side.last[first:last].max()) + 1
        low, high = min(low, first), max(high, last)
    near = [side.matrix[low:high, low:high] for side in sides]
    reached = [matrix[rows.start - low : rows.stop - low] for matrix in near]
    own = reached[0].diagonal(rows.start - low).sum()
    traces = [rows.stop - rows.start, own, _inner(reached[0], reached[-1])]
    for _ in range(power - 1):
        before, reached = reached[-1], [a @ b for a, b in zip(reached, near, strict=True)]
        traces += [_inner(reached[0], before), _inner(reached[0], reached[-1])]
    yield np.array(traces)
