"""Sums over the spectrum of a CAR's L, by eigenvalues or by a few sparse factorizations.

Two sums matter, over L's positive eigenvalues μ with eigenvectors e, for every λ > 0:

    Σ log(1 + λ/μ)        and        Σ μ/(μ + λ) · A′ee′A.

One factorization of L + sI gives both at λ = s. As functions of μ, the summands at any other λ
are almost a linear combination of those at a few shifts s, and the same combination of the
known sums then gives the unknown ones. What the combination misses, over an interval that holds
the spectrum, bounds the error for every λ at once.
"""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from jaxspatial._errors import InputError
from jaxspatial._jobs import Job, run_jobs
from jaxspatial._sharing import is_sharing, shared
from jaxspatial._threads import cores
from jaxspatial.linalg.car import CarStructure
from jaxspatial.linalg.dense import pack, unpack

_DENSE_LIMIT = 400
_SHARED_DENSE_LIMIT = 3200  # in a sweep, where one decomposition serves every replication
_MOST_SHIFTS = 64
_MOST_THREADS = 4
_TOP = 0.7  # the largest shift, as a share of the bound on the spectrum


def check_spread(low: float, high: float) -> None:
    """Refuse a spectrum, or pivots, whose smallest is lost beside the largest."""
    if not low > 1e-12 * high:
        raise InputError(
            "Some units are connected to the rest only by weights so small that they are lost in "
            "rounding. Set the weakest links to zero."
        )


def _logs(mu: np.ndarray, lam: np.ndarray) -> np.ndarray:
    return np.log1p(lam / mu[:, None])


def _shares(mu: np.ndarray, lam: np.ndarray) -> np.ndarray:
    return mu[:, None] / (mu[:, None] + lam)


class _Eigen:
    """The part of the dense route that depends on L alone."""

    def __init__(self, car: CarStructure) -> None:
        values, vectors = np.linalg.eigh(car.laplacian.toarray())
        self.mu, self.vectors = values[-car.rank :], vectors[:, -car.rank :]
        check_spread(self.mu[0], self.mu[-1])
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log sum, and each eigenvalue's share. Every table asks at the same λ."""
        if (key := lam.tobytes()) not in self._known:
            self._known[key] = _logs(self.mu, lam).sum(axis=0), _shares(self.mu, lam).T
        return self._known[key]


def _eigen(car: CarStructure) -> _Eigen:
    return shared("CAR spectrum", car.laplacian, lambda: _Eigen(car))


class DenseSpectrum:
    """The sums from a full eigendecomposition, exact to rounding."""

    def __init__(self, car: CarStructure, columns: np.ndarray) -> None:
        self._eigen = eigen = _eigen(car)
        loadings = eigen.vectors.T @ car.center(columns)
        self._outer = pack(loadings[:, :, None] * loadings[:, None, :])
        self.low, self.high = float(eigen.mu[0]), float(eigen.mu[-1])
        self.log_determinant = float(np.log(eigen.mu).sum())
        # Rounding moves every eigenvalue by a share of the largest.
        self.error = float(car.n / 2 * np.finfo(float).eps * self.high / self.low)

    def sums(self, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log sum, and the flattened matrix sum, at each λ."""
        logs, shares = self._eigen.at(lam)
        return logs, unpack(shares @ self._outer).reshape(len(lam), -1)


class ShiftedSpectrum:
    """The sums from sparse factorizations.

    `error` bounds their effect on a log-likelihood. It aims at `tolerance`, and more shifts are
    added if it comes out above twice that. At most `at_once` factorizations are held.
    """

    def __init__(
        self, car: CarStructure, columns: np.ndarray, tolerance: float, at_once: float
    ) -> None:
        self._car, self._columns = car, car.center(columns)
        self._upper = sparse.triu(car.laplacian, format="csc")
        self._upper.sort_indices()
        self.high = 2 * float(car.laplacian.diagonal().max())  # Gershgorin
        self._moving = np.flatnonzero(np.linalg.norm(self._columns, axis=0) > 1e-12)
        # Each thread has its own solver. The others start on the top shift, which is known
        # before the first has found `low`.
        spares = [self._spare() for _ in range(int(min(_MOST_THREADS, cores(), at_once)) - 1)]
        solvers = run_jobs("first factorizations", [self._ground(), *spares], 2 + len(spares))
        self._found: dict[float, tuple[float, np.ndarray]] = {}
        if spares:
            self._record(solvers[1], _TOP * self.high)
        self._mu = np.geomspace(self.low, self.high, 400)
        self._probes = np.geomspace(self.low * 1e-3, self.high * 1e3, 96)
        count = 4
        while self._gram_error(count) > 0.4 * tolerance and count < _MOST_SHIFTS:
            count += 1
        while True:
            self._factorize_all(self._place(count), solvers)
            self.error = self._gram_error(count) + self._log_error()
            if self.error <= 2 * tolerance or count >= _MOST_SHIFTS:
                break
            count += 6

    def _shifted(self, shift: Any) -> sparse.csc_array:
        matrix = self._upper.copy()
        matrix.data[matrix.indptr[1:] - 1] += shift  # a column's last entry is the diagonal
        return matrix

    def _solver(self, shift: Any) -> Any:
        return qdldl.Solver(self._shifted(shift), upper=True)

    def _spare(self) -> Job:
        yield self._solver(_TOP * self.high)

    def _ground(self) -> Job:
        """Handle λ = 0, where tying one unit of each component down makes L invertible."""
        car = self._car
        tie = np.zeros(car.n)
        tie[car.anchors] = self.high
        solver = self._solver(tie)
        # By the matrix-tree theorem a component's determinant is its tie × pdet / size.
        pivots = solver.factors()[1]
        check_spread(pivots.min(), self.high)
        self.log_determinant = float(np.log(pivots).sum() + np.log(car.sizes / self.high).sum())
        yield
        self.low = 0.5 / _largest_eigenvalue(lambda x: car.center(solver.solve(x)), car)
        check_spread(self.low, self.high)
        a = self._columns
        down, up = self._solve(solver), car.laplacian @ a
        self._powers = np.array([down.T @ down, a.T @ down, a.T @ a, a.T @ up, up.T @ up])
        yield solver

    def _solve(self, solver: Any) -> np.ndarray:
        solution = np.zeros_like(self._columns)
        for k in self._moving:
            solution[:, k] = solver.solve(self._columns[:, k])
        return self._car.center(solution)

    def _record(self, solver: Any, shift: float) -> None:
        """Keep what a factorization of L + shift·I says: the matrix sum and its derivative too."""
        share = self._car.laplacian @ self._solve(solver)
        grams = [np.einsum("ni,nj->ij", side, share) for side in (self._columns, share)]
        self._found[shift] = np.log(solver.factors()[1]).sum(), np.array(grams)

    def _place(self, count: int) -> np.ndarray:
        """Shifts across the spectrum, closer together at the top where most eigenvalues lie."""
        top, bottom = _TOP * self.high, 0.3 * self.low
        return top * (bottom / top) ** ((np.arange(count) / (count - 0.5)) ** 1.3)

    def _factorize_all(self, shifts: np.ndarray, solvers: list[Any]) -> None:
        car, self._shifts = self._car, shifts
        queue = iter(missing := [shift for shift in shifts if shift not in self._found])

        def work(solver: Any) -> Job:
            for shift in queue:
                solver.update(self._shifted(shift), upper=True)
                self._record(solver, shift)
                yield

        run_jobs("factorizations", [work(solver) for solver in solvers], len(missing))
        logs = np.array([self._found[shift][0] for shift in shifts])
        grams = np.stack([self._found[shift][1] for shift in shifts], axis=1)
        logs -= len(car.anchors) * np.log(shifts) + self.log_determinant
        moments = [car.rank, car.laplacian.trace(), np.sum(car.laplacian.data**2)]
        self._known_logs = np.r_[moments, self.log_determinant, logs]
        known = np.concatenate([self._powers, *grams])
        self._known_grams = ((known + known.swapaxes(1, 2)) / 2).reshape(len(known), -1)

    def _gram_fit(self, shifts: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The combination for each λ, and its relative error at each μ."""
        mu, shares = self._mu[:, None], _shares(self._mu, shifts)
        basis = np.hstack([mu ** np.arange(-2, 3), shares, shares**2])
        target = _shares(self._mu, lam)
        combination = _least_squares(basis / np.sqrt(mu), target / np.sqrt(mu))
        return combination, basis @ combination / target - 1

    def _log_fit(self, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The combination for each λ, and its error at each μ against a weight that sums to 1."""
        mu, logs = self._mu[:, None], _logs(self._mu, self._shifts)
        weight = (1 / self._car.rank + logs[:, -3:-2] / self._known_logs[-3]) / 2
        basis = np.hstack([mu ** np.arange(3), np.log(mu), logs]) / weight
        target = _logs(self._mu, lam) / weight
        combination = _least_squares(basis, target)
        return combination, basis @ combination - target

    def _gram_error(self, count: int) -> float:
        relative = self._gram_fit(self._place(count), self._probes)[1]
        return float(np.abs(relative).max()) * self._car.n / 2

    def _log_error(self) -> float:
        return float(np.abs(self._log_fit(self._probes)[1]).max()) / 2

    def sums(self, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log sum, and the flattened matrix sum, at each λ."""
        return (
            self._log_fit(lam)[0].T @ self._known_logs,
            self._gram_fit(self._shifts, lam)[0].T @ self._known_grams,
        )


def _least_squares(basis: np.ndarray, target: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(basis, axis=0)
    left, values, right = np.linalg.svd(basis / lengths, full_matrices=False)
    keep = values > 1e-15 * values[0]
    return right[keep].T @ (left[:, keep].T @ target / values[keep, None]) / lengths[:, None]


def _largest_eigenvalue(multiply: Any, car: CarStructure, steps: int = 16) -> float:
    """L⁺'s largest eigenvalue by Lanczos, from below.

    From a random start, 16 steps fall short by half with probability under 10⁻⁶ for a million
    units (Kuczyński and Woźniakowski's bound), whatever the matrix.
    """
    vector = car.center(np.random.default_rng(0).standard_normal(car.n))
    basis, images = np.zeros((steps, car.n)), np.zeros((steps, car.n))
    for k in range(steps):
        basis[k] = vector / np.linalg.norm(vector)
        images[k] = vector = multiply(basis[k])
        for _ in range(2):
            vector = vector - (basis[: k + 1] @ vector) @ basis[: k + 1]
        if np.linalg.norm(vector) < 1e-8 * np.linalg.norm(images[k]):
            break
    return float(np.linalg.eigvalsh(basis @ images.T)[-1])


def smooth(car: CarStructure, residual: np.ndarray, noise: float) -> np.ndarray:
    """`car.smooth`, from the eigenvectors if a sweep keeps them and they are few."""
    if not is_sharing() or car.n > _DENSE_LIMIT:
        return car.smooth(residual, noise)
    eigen = _eigen(car)
    return eigen.vectors @ (residual @ eigen.vectors / (1 + noise * eigen.mu))


def spectrum(
    car: CarStructure, columns: np.ndarray, tolerance: float, at_once: float
) -> DenseSpectrum | ShiftedSpectrum:
    """The cheaper of the two routes for this size."""
    if car.n <= (_SHARED_DENSE_LIMIT if is_sharing() else _DENSE_LIMIT):
        return DenseSpectrum(car, columns)
    return ShiftedSpectrum(car, columns, tolerance, at_once)
