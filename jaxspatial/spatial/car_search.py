"""Estimating a large CAR's sums well enough where the posterior of λ lies, at the least cost.

Products with L come first. The steps that they need grow as λ falls, but not with N, and so do the
probes. Where that would cost more, a few factorizations near the posterior take their place.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspatial._jobs import Job, run_jobs
from jaxspatial._memory import check_fits
from jaxspatial.linalg.quadrature import Recurrence
from jaxspatial.spatial.car_estimate import Controls, Density, Estimate, View
from jaxspatial.spatial.car_operator import BATCH, CarOperator

# Goals in posterior standard deviations: a standard error, and two bounds.
_CHANCE, _TRUNCATION, _SCALING = 0.007, 0.005, 0.03
_PRODUCT_STEPS = (12, 18, 27, 40, 60, 90, 135, 200, 300)
_SOLVE_STEPS = (6, 9, 13, 19, 28)
_PILOT_STEPS = 27  # that products get in any case, to show where to factorize
_MOST_NODES = 2000  # steps × columns
_MOST_SHIFTS, _MOST_MOVES = 8, 5
_SPACING = 0.5  # of the shifts' logarithms


class Plan(NamedTuple):
    controls: Controls
    batches: int


class Found(NamedTuple):
    """An estimate, its plan if the steps sufficed, and the posteriors that it gives."""

    estimate: Estimate
    plan: Plan | None
    views: list[View]


def _advance(run: Iterator[Recurrence], found: Any, steps: int) -> Generator[None, None, Any]:
    while found is None or not found.reaches(steps):
        found = next(run)
        yield
    return found


def _to_steps(run: Iterator[Recurrence], steps: int) -> Job:
    yield (yield from _advance(run, None, steps))


def _batches(chance: float) -> int:
    """How many meet the goal, given the standard error with one."""
    return max(1, int(np.ceil((chance / _CHANCE) ** 2)))


class Search:
    """For orthonormal columns and some guesses at the posterior, which must all be served.

    Args:
        null_gram: The part of the columns' Gram matrix along the components' means.
        needs_scale: Whether the prior depends on the effects' mean variance.
        prefers_products: Whether products go on well beyond the cost of factorizations.
    """

    def __init__(
        self,
        operator: CarOperator,
        columns: np.ndarray,
        null_gram: np.ndarray,
        densities: Sequence[Density],
        needs_scale: bool,
        prefers_products: bool,
    ) -> None:
        check_fits(64 * columns.size, "Products with the weights", "Use fewer terms.")
        self._operator, self._columns, self._null_gram = operator, columns, null_gram
        self._densities, self._needs_scale = densities, needs_scale
        self._threads = int(np.clip(operator.factors_that_fit, 1, 2))
        patience = 20 if prefers_products or not operator.factors_that_fit else 5
        self._budget = patience * operator.factor_work

    def _estimates(self, multiply: Any, shift: float) -> Iterator[Estimate | None]:
        """None after each step, and now and then an estimate."""
        operator, columns, probes = self._operator, None, None
        on_columns = operator.columns(self._columns, multiply, shift)
        on_probes = operator.probes(0, multiply, shift)
        for steps in _SOLVE_STEPS if shift else _PRODUCT_STEPS:
            if steps * self._columns.shape[1] > _MOST_NODES:
                return
            columns = yield from _advance(on_columns, columns, steps)
            probes = yield from _advance(on_probes, probes, steps)
            estimate = Estimate(columns, probes, steps, shift, operator, self._null_gram)
            degree = 0 if shift else 2
            estimate.calibrate(Controls(degree), [*operator.traces(2)][-1][: degree + 1])
            yield estimate

    def _views(self, estimate: Estimate) -> list[View]:
        return [estimate.view(density) for density in self._densities]

    def _is_settled(self, estimate: Estimate, views: list[View], controls: Controls) -> bool:
        return all(
            estimate.truncation(view, density, controls) < _TRUNCATION
            and estimate.hides_nothing(view, density)
            for view, density in zip(views, self._densities, strict=True)
        )

    def _by_products(self) -> Job:
        operator, found = self._operator, None
        for estimate in self._estimates(operator.matrix.dot, 0.0):
            if estimate is not None:
                views, plans = self._views(estimate), {}
                step_work = estimate.steps * operator.step_work
                for controls in map(Controls, (2, 4, 6, 8)):
                    error = max(estimate.chance(view, controls, BATCH) for view in views)
                    plan = Plan(controls, _batches(error))
                    work = operator.trace_work(controls.degree) + BATCH * plan.batches * step_work
                    plans[work] = plan
                plan, found = plans[min(plans)], Found(estimate, None, views)
                if min(plans) > self._budget and estimate.steps >= _PILOT_STEPS:
                    break
                if min(plans) <= self._budget and self._is_settled(estimate, views, plan.controls):
                    found = Found(estimate, plan, views)
                    break
            yield
        yield found

    def _shift_near(self, found: Found) -> float:
        """Near the posterior's top, but not far below what the steps so far have resolved."""
        scale, low = self._operator.scale, np.log(found.estimate.low)
        t = found.views[0].quantile(0.9)
        if not found.estimate.shift:  # below their lowest node, products put it too high
            t = min(t, 2 * t - low)
        t = max(t, low - 4.5)
        return float(scale * np.exp(_SPACING * np.round((t - np.log(scale)) / _SPACING)))

    def _choose_shifts(self, estimate: Estimate, views: list[View]) -> Plan | None:
        """Add the shift that helps most, until a few batches of probes are enough."""

        def chance(shifts: tuple[float, ...]) -> float:
            return max(estimate.chance(view, Controls(0, shifts), BATCH) for view in views)

        def error(shifts: tuple[float, ...]) -> float:
            return chance(shifts) + estimate.log_truncation(views[0], Controls(0, shifts))

        scale, shifts = self._operator.scale, tuple[float, ...]()
        centre = round(np.log(estimate.shift / scale) / _SPACING)
        near = [float(scale * np.exp(_SPACING * (centre + k))) for k in range(-14, 9) if k]
        near = [shift for shift in near if shift > 1e-11 * scale]
        while len(shifts) < 2 or chance(shifts) > 2 * _CHANCE:
            if len(shifts) >= min(_MOST_SHIFTS, estimate.steps - 4):
                return None
            shifts = min(((*shifts, shift) for shift in near if shift not in shifts), key=error)
        return Plan(Controls(0, shifts), _batches(chance(shifts)))

    def _at_shift(self, shift: float, found: Found) -> Generator[None, None, Found]:
        """Take steps until they suffice, or show that the posterior is far from this shift."""
        multiply = self._operator.resolvent(shift)
        for estimate in self._estimates(multiply, shift):
            yield
            if estimate is None:
                continue
            found = Found(estimate, None, views := self._views(estimate))
            plan = self._choose_shifts(estimate, views)
            if plan and self._is_settled(estimate, views, plan.controls):
                batches = []
                for k in range(plan.batches):
                    run = self._operator.probes(k, multiply, shift)
                    batches.append((yield from _advance(run, None, estimate.steps)))
                estimate.use_probes(batches)
                return Found(estimate, plan, views)
            if estimate.steps > 9 and abs(np.log(self._shift_near(found) / shift)) > 3:
                break
        return found

    def _by_solves(self, found: Found) -> Job:
        tried = set[float]()
        while (shift := self._shift_near(found)) not in tried and len(tried) < _MOST_MOVES:
            tried.add(shift)
            if (found := (yield from self._at_shift(shift, found))).plan is not None:
                break
        yield found

    def _note_determinant(self, shift: float) -> Job:
        if shift not in self._operator.log_determinants:
            self._operator.factorize(shift)
        yield self._operator.log_determinants[shift]

    def _finish_products(self, estimate: Estimate, plan: Plan) -> None:
        operator = self._operator
        runs = (operator.probes(k, operator.matrix.dot, 0.0) for k in range(plan.batches))
        jobs = [
            operator.traces(plan.controls.degree),
            *(_to_steps(r, estimate.steps) for r in runs),
        ]
        known, *batches = run_jobs("random probes", jobs, plan.batches * (estimate.steps + 2))
        estimate.use_probes(batches)
        estimate.calibrate(plan.controls, known)

    def _finish_solves(self, estimate: Estimate, plan: Plan) -> None:
        jobs = [self._note_determinant(shift) for shift in plan.controls.shifts]
        logs = np.array(run_jobs("factorizations", jobs, len(jobs), self._threads))
        own = self._operator.log_determinants[estimate.shift]
        estimate.calibrate(plan.controls, np.r_[self._operator.rank, logs - own])

    def _has_rival(self, pilot: Estimate, estimate: Estimate) -> bool:
        """Whether products found a mode well above the shift, where solves see little."""
        t = np.arange(np.log(estimate.shift) + 3, pilot.ends[1], 0.1)
        density = self._densities[0]
        gauss, radau = (pilot.log_density(density, t, rule) for rule in (0, 1))
        peaks = 1 + np.flatnonzero((gauss[1:-1] > gauss[:-2]) & (gauss[1:-1] > gauss[2:]))
        best = estimate.log_density(density, estimate.view(density).t).max()
        return bool(np.any((radau[peaks] < gauss[peaks] + 1) & (gauss[peaks] > best - 20)))

    def run(self) -> Estimate | None:
        """The estimate, or None if it takes factorizations over the whole spectrum."""
        operator = self._operator
        if (pilot := run_jobs("products", [self._by_products()], 0)[0]) is None:
            return None
        estimate, plan, views = pilot
        if plan is None:
            operator.check_factorization()
            jobs = [self._by_solves(pilot), operator.find_mean_variance()]
            (estimate, plan, views), variance = run_jobs("solves", jobs, 0, self._threads)
            if plan is None:
                return None
            self._finish_solves(estimate, plan)
            estimate.mean_variance, estimate.is_scaled = variance, True
            return None if self._has_rival(pilot.estimate, estimate) else estimate
        self._finish_products(estimate, plan)
        doubt = self._needs_scale * max(map(estimate.scaling, views))
        if doubt > _SCALING and operator.factors_that_fit:
            job = operator.find_mean_variance()
            estimate.mean_variance = run_jobs("the effects' mean variance", [job], 2)[0]
            estimate.is_scaled = True
        return estimate
