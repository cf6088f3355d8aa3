"""I − ρW: the range of ρ that keeps it invertible, its log-determinant, and solves with it."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import splu
from scipy.special import expit, logit

from jaxspatial._errors import InputError, warn
from jaxspatial._sharing import shared
from jaxspatial.spatial import spectrum
from jaxspatial.weights.core import Weights

REACH = 12.0  # in logits beyond both the middle of ρ's range and 0: within 10⁻⁵ of each bound
_NEAR_BOUND = 1e-3  # of the bound itself, since the two may differ greatly in size
_NEGLIGIBLE = 1e-3  # of W's norm: an extreme eigenvalue this small sets no bound
_DENSE_LIMIT = 300
_MOST_REMEMBERED = 10_000  # log-determinants
_PARALLEL_FROM = 2000  # units


class Twin(NamedTuple):
    """The symmetric matrix diag(root) W diag(root)⁻¹."""

    matrix: sparse.csr_array
    root: np.ndarray


def _symmetric_twin(matrix: sparse.csr_array, hint: np.ndarray | None) -> Twin | None:
    """A symmetric matrix similar to W, if W is a symmetric matrix with its rows rescaled."""
    if (np.diff(matrix.indptr) != np.bincount(matrix.indices, minlength=matrix.shape[0])).any():
        return None  # some link runs one way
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
        self._norm = spectrum.norm(matrix)
        self.row_sum = (
            float(sums[0]) if np.ptp(sums) <= 2e-12 * self._norm else None
        )  # if all agree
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
            return spectrum.all_eigenvalues(self.matrix)
        return np.linalg.eigvalsh(self.twin.matrix.toarray())

    def _extreme(self, sign: int, estimate: float) -> float:
        """Push an estimate of a symmetric W's extreme eigenvalue out until it is a bound."""
        inside = max(sign * estimate, 1e-9 * self._norm)
        outside, trials = self._norm, [inside * 1.0003, inside * 1.0029]
        while outside > 1.003 * inside:
            trial = trials.pop(0) if trials else (inside * outside) ** 0.5
            if (self._factorize(None, sign / trial).factors()[1] > 0).all():
                outside = trial
            else:
                inside = trial
        return outside

    def _real_extremes(self, signs: list[int]) -> list[float]:
        """For each sign, the largest real eigenvalue of sign·W, or slightly more."""
        if self.eigenvalues is not None:
            return [spectrum.largest_real(sign * self.eigenvalues) for sign in signs]
        if self.twin is not None:
            ends = _lanczos_range(self.twin.matrix)
            return [self._extreme(sign, ends[sign > 0]) for sign in signs]
        found = spectrum.real_extremes(self.matrix, signs)
        if not all(tight for _, tight in found):
            warn(
                "An extreme real eigenvalue of W was not found, so the spatial parameter's range "
                "may be narrower than W allows. That matters only for estimates near its ends."
            )
        return [end for end, _ in found]

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The reciprocals of W's extreme real eigenvalues; for a large W, up to 0.3% inside.

        With none above zero the upper bound is one over W's norm, and with none below zero the
        lower bound mirrors the upper.
        """
        low, high = [*self._real_extremes([-1] if self._top_is_norm else [-1, 1]), self._norm][:2]
        # A symmetric matrix with no trace has eigenvalues of both signs, however small.
        hollow = self.twin is not None and not self.matrix.diagonal().any()
        least = 0 if hollow else _NEGLIGIBLE * self._norm
        high = high if high > least else self._norm
        return -1 / (low if low > least else high), 1 / high

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The range of `logit`: at least ±`REACH`, and further on the side of the nearer bound."""
        zero = float(np.log(-self.bounds[0] / self.bounds[1]))
        return min(zero, 0) - REACH, max(zero, 0) + REACH

    def near_bound(self, rho: Any) -> Any:
        """Whether each ρ is at an end of its range, or beyond it."""
        low, high = self.bounds
        return np.maximum(rho / low, rho / high) > 1 - _NEAR_BOUND

    def rho(self, s: Any) -> Any:
        """ρ from the logit of its position in its range."""
        low, high = self.bounds
        return low + (high - low) * expit(s)

    def logit(self, rho: Any) -> Any:
        """The inverse of `rho`, held within `reach`."""
        low, high = self.bounds
        return logit(np.clip((rho - low) / (high - low), *expit(self.reach)))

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
