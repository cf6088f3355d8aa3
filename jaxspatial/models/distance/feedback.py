"""G = W(I − ρW)⁻¹ at each period's ρ, and the quadratic forms made from it.

Wy = GXβ + Gε, so ρ's score holds a quadratic form ε′Cε. Here C = M(S − gI)M, where S is G's
symmetric part, M removes any chosen regressors, and g makes the trace zero.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxspatial.linalg.probes import EXACT_LIMIT, STANDARD_ERROR_TOLERANCE, Probed, probe
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.multipliers import mean_own_lag

_PROBE_ENTRIES = 1_000_000
_FEWEST_PROBES = 32
_PRODUCTS_PER_SOLVE = 4  # matrix products that take as long as one dense solve
_SERIES_ERROR = 1e-11


class Traces(NamedTuple):
    """Summaries of every period's C."""

    products: np.ndarray  # tr(CₜCᵣ): (period, period)
    diagonals: np.ndarray  # (period, unit)
    diagonal_products: np.ndarray  # the diagonals' share of `products`


def _solved(w: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.eye(len(w)) - rho[:, None, None] * w, w)


def _by_series(w: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """G(ρ₀ + δ) = Σ δʲG(ρ₀)ʲ⁺¹, unless that takes more work than solving. `rho` is sorted."""
    middle, half = (rho[-1] + rho[0]) / 2, (rho[-1] - rho[0]) / 2
    centre = _solved(w, np.array([middle]))[0]
    rate = min(half * np.linalg.norm(centre, np.inf), 1)
    remainders = rate ** np.arange(_PRODUCTS_PER_SOLVE * len(rho))
    if remainders[-1] > _SERIES_ERROR:
        return _solved(w, rho)
    powers = np.empty((int(np.sum(remainders > _SERIES_ERROR)), *w.shape))
    powers[0] = centre
    step = half * centre
    for j in range(1, len(powers)):
        np.matmul(powers[j - 1], step, out=powers[j])
    return np.tensordot(np.vander((rho - middle) / half, len(powers), increasing=True), powers, 1)


def _dense(spatial: SpatialFilter, rho: np.ndarray) -> np.ndarray:
    """G at each ρ. Several share one eigendecomposition, or one series if W has no twin."""
    if len(rho) < 4:
        return _solved(spatial.matrix.toarray(), rho)
    if spatial.twin is None:
        return _by_series(spatial.matrix.toarray(), rho)
    values, vectors = np.linalg.eigh(spatial.twin.matrix.toarray())
    root, spectra = spatial.twin.root, values / (1 - rho[:, None] * values)
    return (vectors / root[:, None] * spectra[:, None, :]) @ (vectors.T * root)


class Feedback:
    """Dense for a small W, and otherwise one sparse factorization for each distinct ρ.

    `removed` has shape (period, unit, column), and is an orthonormal basis of what M removes,
    padded with zeros.
    """

    def __init__(self, spatial: SpatialFilter, rho: np.ndarray, removed: np.ndarray) -> None:
        self._matrix, self._n, self._removed = spatial.matrix, spatial.n, removed
        distinct, self._which = np.unique(rho, return_inverse=True)
        self._count = len(distinct)
        self.notes: list[str] = []
        if spatial.n <= EXACT_LIMIT:
            self._dense, self._factors = _dense(spatial, distinct), []
            trace = np.trace(self._dense, axis1=1, axis2=2)
        else:
            self._factors = [spatial.lu(value) for value in distinct]
            trace = spatial.n * mean_own_lag(spatial, distinct, as_score=True)
        # With Q = `removed`, C = S − gI − QV′ − VQ′.
        images = self._each_symmetric(removed)
        lost = np.sum(removed * images, axis=(1, 2))
        rank = spatial.n - np.sum(removed**2, axis=(1, 2))
        self.shift = (trace[self._which] - lost) / rank  # g
        images -= self.shift[:, None, None] * removed
        self._partner = images - removed @ (removed.swapaxes(1, 2) @ images) / 2  # V

    def _forward(self, k: int, z: np.ndarray) -> np.ndarray:
        return self._matrix @ self._factors[k].solve(z) if self._factors else self._dense[k] @ z

    def _backward(self, k: int, z: np.ndarray) -> np.ndarray:
        if self._factors:
            return self._factors[k].solve(self._matrix.T @ z, "T")
        return self._dense[k].T @ z

    def _symmetric(self, k: int, z: np.ndarray) -> np.ndarray:
        return (self._forward(k, z) + self._backward(k, z)) / 2

    def _each_symmetric(self, z: np.ndarray) -> np.ndarray:
        if z.size == 0:
            return z.copy()
        return np.array([self._symmetric(k, part) for k, part in zip(self._which, z, strict=True)])

    def _centre(self, images: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn each period's Sz into Cz, in place."""
        images -= self.shift[:, None, None] * z
        if self._removed.size:
            left = np.dstack([self._removed, self._partner])
            images -= left @ (np.dstack([self._partner, self._removed]).swapaxes(1, 2) @ z)
        return images

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Each period's G times its own vector."""
        return np.array([self._forward(k, v) for k, v in zip(self._which, vectors, strict=True)])

    def quadratic(self, vectors: np.ndarray) -> np.ndarray:
        """v′Cv for each period's own vector."""
        z = vectors[:, :, None]
        return np.sum(z * self._centre(self._each_symmetric(z), z), axis=(1, 2))

    def _probe(
        self,
        traces: Callable[[Iterable[np.ndarray]], np.ndarray],
        information: Callable[[np.ndarray], np.ndarray],
    ) -> Probed:
        """Enough probes to settle each period's information on ρ, which is one over a variance."""
        found = probe(
            self._n,
            traces,
            information,
            budget=max(_PROBE_ENTRIES, _FEWEST_PROBES * self._n),
            tolerance=2 * STANDARD_ERROR_TOLERANCE,
            what="the variance of rho_lag",
        )
        self.notes += found.notes
        return found

    def traces(self, signal: np.ndarray) -> Traces:
        """Exact for a small W, and else from probes. The information on ρ is `signal` + 2tr(C²)."""
        periods = len(self._which)

        def sums(blocks: Iterable[np.ndarray]) -> np.ndarray:
            products, diagonals = np.zeros((periods, periods)), np.zeros((periods, self._n))
            for z in blocks:
                if self._factors:
                    images = np.array([self._symmetric(k, z) for k in range(self._count)])
                else:
                    images = (self._dense + self._dense.swapaxes(1, 2)) / 2
                images = self._centre(images[self._which], z)
                flat = images.reshape(periods, -1)
                products += flat @ flat.T
                diagonals += np.einsum("tij,ij->ti", images, z)
            return np.hstack([products, diagonals])

        found = self._probe(sums, lambda values: signal + 2 * np.diag(values))
        products, diagonals = np.hsplit(found.values, [periods])
        on_diagonal = diagonals @ diagonals.T
        # Take out what the probes' noise adds to a sum of squares.
        on_diagonal -= (products - on_diagonal) / (found.used - 1)
        return Traces(products, diagonals, on_diagonal)

    def plus_trace_of_square(self, rest: np.ndarray) -> np.ndarray:
        """Each period's tr(G²), added to the rest of its observed information on ρ."""

        def sums(blocks: Iterable[np.ndarray]) -> np.ndarray:
            totals = np.zeros(self._count)
            for z in blocks:
                totals += [
                    np.sum(self._forward(k, z) * self._backward(k, z)) for k in range(self._count)
                ]
            return rest + totals[self._which]

        return self._probe(sums, lambda information: information).values
