"""Products and solves with a large CAR's L, and what they have found, kept for the next model.

Whatever is kept is named by all that it depends on, so no result depends on what ran before.
"""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from jaxspatial._jobs import Job, run_jobs
from jaxspatial._memory import check_fits, most_that_fit
from jaxspatial.linalg.band import BYTES_PER_ENTRY, least_entries, narrow_band
from jaxspatial.linalg.car import CarStructure
from jaxspatial.linalg.quadrature import Recurrence, lanczos
from jaxspatial.spatial.car_spectrum import check_spread

BATCH = 4  # probes that share a recurrence
_KEPT_BYTES = 2**28  # the largest factorization that is kept
_CHUNK_ENTRIES = 2**21  # of a power of L, held at once
_one_copy = threading.Lock()  # reading the pivots copies the whole factor


def _pivots(solver: Any) -> np.ndarray:
    with _one_copy:
        return solver.factors()[1]


class CarOperator:
    """L with its units reordered so that neighbours are close in memory.

    Attributes:
        high: A bound on L's eigenvalues.
        mean_variance: tr(L⁺)/N, once `find_mean_variance` has run.
        log_determinants: log|L + sI| over L's positive eigenvalues, by shift s.
    """

    def __init__(self, car: CarStructure) -> None:
        self._band = band = narrow_band(car.laplacian.T, True)
        self.matrix, self._null = band.matrix, car.null_basis[band.order]
        self._anchors = np.flatnonzero(np.isin(np.arange(car.n), car.anchors)[band.order])
        self.n, self.rank, self.scale = car.n, car.rank, car.laplacian.trace() / car.rank
        self.high = 2 * float(self.matrix.diagonal().max())
        self.mean_variance: float | None = None
        self.log_determinants: dict[float, float] = {}
        self._probes: dict[tuple[float, int], Recurrence] = {}
        self._traces: dict[int, np.ndarray] = {}
        self._solver: tuple[float, Any] = 0.0, None

    def _center(self, x: np.ndarray) -> np.ndarray:
        return x - self._null @ (self._null.T @ x)

    # Costs, in nanoseconds for each unit

    @property
    def step_work(self) -> float:
        """One Lanczos step on one vector."""
        return 6 + 0.6 * self.matrix.nnz / self.n

    @cached_property
    def factor_work(self) -> float:
        """One factorization."""
        return self._band.factor_work()

    @cached_property
    def _power_entries(self) -> list[float]:
        """The mean number of entries in a row of L, L², L³ and L⁴, or infinity for very many."""
        counts, rows = np.diff(self.matrix.indptr), abs(self.matrix[:: 1 + self.n // 200])
        entries = [self.matrix.nnz / self.n]
        while len(entries) < 4 and counts[rows.indices].sum() < 20_000 * rows.shape[0]:
            rows = abs(rows @ self.matrix)
            entries.append(rows.nnz / rows.shape[0])
        return entries + [np.inf] * (4 - len(entries))

    def trace_work(self, degree: int) -> float:
        """`traces` to this degree."""
        entries = self._power_entries[: degree // 2]
        hubs = np.mean(np.diff(self.matrix.indptr) ** 2.0) / entries[0]
        return 4 * hubs * sum(entries[:-1]) + 20 * sum(entries[1:])

    @cached_property
    def _factor_bytes(self) -> float:
        if most_that_fit(rough := BYTES_PER_ENTRY * self._band.factor_entries()):
            return rough
        return BYTES_PER_ENTRY * (self.matrix.nnz + least_entries(self.matrix))

    @property
    def factors_that_fit(self) -> int:
        """How many factorizations memory holds at once."""
        return most_that_fit(self._factor_bytes)

    def check_factorization(self) -> int:
        """`factors_that_fit`, unless it is zero: then the work is refused."""
        advice = "Use weights with fewer long links."
        check_fits(self._factor_bytes, "Factorizing the CAR's precision", advice)
        return self.factors_that_fit

    # Products

    def traces(self, degree: int) -> Job:
        """Σ (μ/high)ᵏ over the positive eigenvalues, for k from 0 to an even degree, exactly."""
        if degree not in self._traces:
            matrix, sums = self.matrix / self.high, np.zeros(degree + 1)
            sums[:3] = self.rank, matrix.trace(), matrix.data @ matrix.data
            step = int(_CHUNK_ENTRIES / self._power_entries[degree // 2 - 1])
            for start in range(0, self.n if degree > 2 else 0, step):
                rows = matrix[start : start + step]
                for k in range(4, degree + 1, 2):
                    before, rows = rows, rows @ matrix
                    sums[k - 1 : k + 1] += rows.multiply(before).data.sum(), rows.data @ rows.data
                yield
            self._traces[degree] = sums
        yield self._traces[degree]

    def columns(self, columns: np.ndarray, multiply: Any, shift: float) -> Iterator[Recurrence]:
        """Lanczos's steps on some columns, less their components' means."""
        start = self._center(np.ascontiguousarray(columns[self._band.order]))
        return lanczos(multiply, start, 1.0 if shift else self.high)

    def probes(self, number: int, multiply: Any, shift: float) -> Iterator[Recurrence]:
        """The same on a batch of random signs, as one long vector. What is known comes first."""
        if (key := (shift, number)) in self._probes:
            yield self._probes[key]
        signs = np.random.default_rng(number).integers(0, 2, (self.n, BATCH), np.int8)
        start = self._center((2.0 * signs - 1) / BATCH**0.5).reshape(-1, 1)
        for found in lanczos(
            lambda x: multiply(x.reshape(self.n, BATCH)).reshape(-1, 1),
            start,
            1.0 if shift else self.high,
        ):
            if len(found.diagonal) >= len(self._probes.get(key, found).diagonal):
                self._probes[key] = found
            yield found

    # Factorizations

    def _upper(self, diagonal: Any) -> sparse.csc_array:
        upper = sparse.tril(self.matrix, format="csr").T
        upper.sort_indices()
        upper.data[upper.indptr[1:] - 1] += diagonal  # a column's last entry is on the diagonal
        return upper

    def factorize(self, shift: float) -> Any:
        """A solver for L + sI. Its log-determinant is noted."""
        solver = qdldl.Solver(self._upper(shift), upper=True)
        total = np.log(_pivots(solver)).sum() - (self.n - self.rank) * np.log(shift)
        self.log_determinants[shift] = float(total)
        return solver

    def resolvent(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """Products with s(L + sI)⁻¹, whose eigenvalues lie between 0 and 1."""
        if (last := self._solver)[0] == shift:
            return last[1]
        solver, lock, null = self.factorize(shift), threading.Lock(), self._null

        def multiply(x: np.ndarray) -> np.ndarray:
            with lock:
                image = shift * np.column_stack([solver.solve(column) for column in x.T.copy()])
            return image - null @ (null.T @ image)

        if self._factor_bytes < _KEPT_BYTES:
            self._solver = shift, multiply
        return multiply

    def find_mean_variance(self) -> Job:
        """tr(L⁺) is tr G less G's part along the means, where G inverts L with its anchors tied.

        tr G is the slope of log|G⁻¹ + δI| at δ = 0. The step balances rounding against curvature.
        """
        if self.mean_variance is None:
            tie = np.zeros(self.n)
            tie[self._anchors] = self.high
            solver = qdldl.Solver(self._upper(tie), upper=True)
            pivots, levels = _pivots(solver), self._null @ np.ones(self._null.shape[1])
            check_spread(pivots.min(), self.high)
            norm, along_means = solver.solve(np.ones(self.n)).max(), levels @ solver.solve(levels)
            yield
            # A power of two is added to the diagonal without rounding.
            step = 2.0 ** np.round(np.log2(np.finfo(float).eps * self.high / norm) / 2 - 2)
            solver.update(self._upper(tie + step), upper=True)
            trace = np.log(_pivots(solver) / pivots).sum() / step
            # Most of the curvature is along the means, so their part is shrunk to match.
            along_means = (along_means + levels @ solver.solve(levels)) / 2
            self.mean_variance = float(trace - along_means) / self.n
        yield self.mean_variance


def mean_variance(car: CarStructure) -> float:
    """tr(L⁺)/N, by two factorizations."""
    operator = CarOperator(car)
    operator.check_factorization()
    return run_jobs("the effects' mean variance", [operator.find_mean_variance()], 2)[0]
