"""I − ρW: the range of ρ that keeps it invertible, its log-determinant, and solves with it."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import ArpackNoConvergence, eigs, splu
from scipy.special import expit, logit

from jaxspatial._errors import InputError, warn
from jaxspatial._sharing import shared
from jaxspatial.weights.core import Weights

REACH = 12.0  # of the logit of ρ's position in its range, which comes within 10⁻⁵ of each end
_NEAR_BOUND = 1e-3  # of ρ's range
_DENSE_LIMIT = 300
_MOST_REMEMBERED = 10_000  # log-determinants
_PARALLEL_FROM = 2000  # units


class Twin(NamedTuple):
    """The symmetric matrix diag(root) W diag(root)⁻¹."""

    matrix: sparse.csr_array
    root: np.ndarray


def _symmetric_twin(matrix: sparse.csr_array, hint: np.ndarray | None) -> Twin | None:
    """A symmetric matrix similar to W, if W is a symmetric matrix with its rows rescaled."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    candidates = [np.ones(len(largest)), 1 / np.where(largest > 0, largest, 1)]
    for scale in candidates if hint is None else [np.where(hint > 0, hint, 1), *candidates]:
        root = sparse.diags_array(np.sqrt(scale))
        twin = root @ matrix @ sparse.diags_array(1 / np.sqrt(scale))
        if abs(twin - twin.T).max() <= 1e-12 * abs(twin).max():
            return Twin(((twin + twin.T) / 2).tocsr(), np.sqrt(scale))
    return None


def _lanczos_range(matrix: sparse.csr_array, steps: int = 120) -> tuple[float, float]:
    """A symmetric matrix's extreme eigenvalues, from slightly inside."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = 0 * vector, [], [0.0]
    for _ in range(steps):
        image = matrix @ vector - beside[-1] * previous
        diagonal.append(float(np.einsum("i,i", image, vector)))
        image -= diagonal[-1] * vector
        beside.append(float(np.sqrt(np.einsum("i,i", image, image))))
        if beside[-1] < 1e-10 * max(beside):
            break
        previous, vector = vector, image / beside[-1]
    values = eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])


class SpatialFilter:
    """One W. `row_sums` are those it was standardised by, if it was."""

    def __init__(self, matrix: sparse.csr_array, row_sums: np.ndarray | None = None) -> None:
        self.matrix, self.n, self._row_sums = matrix, matrix.shape[0], row_sums
        self._logdets: dict[float, float] = {}
        sums = matrix.sum(axis=1)
        self.is_stochastic = bool(np.allclose(sums, 1, rtol=0, atol=1e-12))
        self._norm = float(min(abs(matrix).sum(axis=0).max(), abs(matrix).sum(axis=1).max()))
        # The largest eigenvalue is known if the linked units all have one row sum.
        linked = sums > 0
        self._top_is_norm = (matrix.data > 0).all() and np.allclose(
            matrix @ (1.0 * linked), self._norm * linked, rtol=1e-12, atol=0
        )

    @cached_property
    def twin(self) -> Twin | None:
        """A symmetric matrix with the same spectrum, if there is an evident one."""
        return _symmetric_twin(self.matrix, self._row_sums)

    @cached_property
    def eigenvalues(self) -> np.ndarray | None:
        """All of them, for a small W."""
        if self.n > _DENSE_LIMIT:
            return None
        if self.twin is None:
            return np.linalg.eigvals(self.matrix.toarray())
        return np.linalg.eigvalsh(self.twin.matrix.toarray())

    def _extreme(self, sign: int, estimate: float) -> float:
        """Push an estimate of a symmetric W's extreme eigenvalue out until it is a bound."""
        for margin in (3e-4, 3e-3, 3e-2):
            if (bound := abs(estimate) * (1 + margin)) > self._norm * (1 - 2e-3):
                break
            if (self._factorize(None, sign / bound).factors()[1] > 0).all():
                return bound
        return self._norm

    def _arnoldi(self, which: str) -> float:
        start = np.random.default_rng(0).random(self.n)
        for size, tolerance in ((20, 1e-4), (60, 1e-3)):
            with contextlib.suppress(ArpackNoConvergence):
                found = eigs(
                    self.matrix, 1, which=which, v0=start, ncv=size, tol=tolerance, maxiter=size
                )
                return min(self._norm, abs(float(found[0][0].real)) * (1 + 1e-3 + tolerance))
        warn("W's extreme eigenvalue was not found, so its norm bounds the spatial parameter.")
        return self._norm

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The reciprocals of W's extreme real eigenvalues; for a large W, up to 0.3% inside."""
        if (values := self.eigenvalues) is not None:
            real = values.real[np.abs(values.imag) < 1e-9 * self._norm]
            low, high = -real.min(initial=0), real.max(initial=0)
        elif self.twin is not None:
            ends = _lanczos_range(self.twin.matrix)
            low = self._extreme(-1, ends[0])
            high = self._norm if self._top_is_norm else self._extreme(1, ends[1])
        else:
            low = self._arnoldi("SR")
            high = self._norm if self._top_is_norm else self._arnoldi("LR")
        high = self._norm if self._top_is_norm or high < 1e-3 * self._norm else high
        return -1 / (low if low > 1e-3 * self._norm else high), 1 / high

    def near_bound(self, rho: Any) -> Any:
        """Whether each ρ is at an end of its range, or beyond it."""
        low, high = self.bounds
        return np.minimum(rho - low, high - rho) < _NEAR_BOUND * (high - low)

    def rho(self, s: Any) -> Any:
        """ρ from the logit of its position in its range."""
        low, high = self.bounds
        return low + (high - low) * expit(s)

    def logit(self, rho: Any) -> Any:
        """The inverse of `rho`, held within ±`REACH`."""
        low, high = self.bounds
        return logit(np.clip((rho - low) / (high - low), expit(-REACH), expit(REACH)))

    @cached_property
    def _upper(self) -> tuple[sparse.csc_array, np.ndarray]:
        """The twin's upper triangle with room for a diagonal, and where that diagonal is."""
        assert self.twin is not None
        upper = sparse.triu(
            self.twin.matrix + 2 * self._norm * sparse.eye_array(self.n), format="csc"
        )
        upper.sort_indices()
        diagonal = upper.indptr[1:] - 1
        upper.data[diagonal] = self.twin.matrix.diagonal()
        return upper, diagonal

    def _factorize(self, solver: Any, rho: float) -> Any:
        upper, diagonal = self._upper
        matrix = upper.copy()
        matrix.data *= -rho
        matrix.data[diagonal] += 1
        if solver is None:
            return qdldl.Solver(matrix, upper=True)
        solver.update(matrix, upper=True)
        return solver

    def lu(self, rho: float) -> Any:
        """A factorization whose `solve(b)` and `solve(b, "T")` take vectors or matrices."""
        system = (sparse.eye_array(self.n) - rho * self.matrix).tocsc()
        options = {"SymmetricMode": True}
        return splu(
            system,
            "MMD_AT_PLUS_A",
            0.01,
            relax=1,
            panel_size=1 + 7 * (self.n > 20_000),
            options=options,
        )

    @cached_property
    def _solvers(self) -> list[Any]:
        """One reusable factorization for each thread."""
        return [None] * (min(4, os.cpu_count() or 1) if self.n >= _PARALLEL_FROM else 1)

    def logdet(self, rhos: np.ndarray) -> np.ndarray:
        """log|I − ρW| at each ρ, exactly."""
        if self.eigenvalues is not None:
            return np.log(np.abs(1 - rhos[:, None] * self.eigenvalues)).sum(axis=1)
        if len(self._logdets) > _MOST_REMEMBERED:
            self._logdets.clear()
        queue = iter([rho for rho in rhos.tolist() if rho not in self._logdets])
        symmetric = self.twin is not None

        def work(slot: int) -> None:
            for rho in queue:
                if symmetric:
                    self._solvers[slot] = self._factorize(self._solvers[slot], rho)
                    pivots = self._solvers[slot].factors()[1]
                else:
                    pivots = self.lu(rho).U.diagonal()
                self._logdets[rho] = np.log(np.abs(pivots)).sum()

        with ThreadPoolExecutor(len(self._solvers)) as pool:
            list(pool.map(work, range(len(self._solvers))))
        return np.array([self._logdets[rho] for rho in rhos.tolist()])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solvers"}


def make_filter(weights: Weights, standardize: bool) -> SpatialFilter:
    """The filter of some weights, row-standardised or as they are."""
    if weights.n_links == 0:
        raise InputError("The weights have no links. Check how they were built.")

    def build() -> SpatialFilter:
        if not standardize:
            return SpatialFilter(weights.sparse)
        return SpatialFilter(weights.row_standardized().sparse, weights.sparse.sum(axis=1))

    return shared(("filter", standardize), weights.sparse, build)
