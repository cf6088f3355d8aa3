"""The constrained maximum of the likelihood, and the places where the posterior has mass.

The conditions are imposed at finitely many points. The certificate then either proves the
solution regular or returns violating points, which are added before solving again.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxspatial._errors import InputError, listing
from jaxspatial.models.cost import pieces
from jaxspatial.models.cost.climbing import (
    FINE,
    Climber,
    CurvedClimber,
    Site,
    climber_for,
    distinct,
)
from jaxspatial.models.cost.likelihood import Likelihood
from jaxspatial.models.cost.theory import Theory, has_pieces
from jaxspatial.regularity.barrier import Solution
from jaxspatial.regularity.certificate import deepen, search
from jaxspatial.regularity.constraints import Constraints
from jaxspatial.regularity.cutting import Cutter

# Standard errors kept in hand where points alone prove nothing, so that a proof can finish.
_MARGIN = 2e-5
_ROUNDS = 100
_RIVAL = 15.0  # log-likelihood below the best, within which a local maximum is sampled too
_NOTICEABLE = 0.01  # log-likelihood that may go missing without a warning


def find_maxima(climber: Climber, found: list[Solution]) -> tuple[Climber, list[Solution], float]:
    """The solver that suits, its local maxima with the best first, and what may be missing.

    `found` holds the climber's maxima on the affine constraints alone, if the form is smooth.
    """
    likelihood, constraints, missing = climber.likelihood, climber.constraints, 0.0
    if likelihood.form.is_smooth:
        spans = constraints.spans
        if found and spans is not None and not spans.holds(found[0].theta):
            found, missing = pieces.search_pieces(climber, spans, found)
        if constraints.is_affine or not found:
            return climber, found, missing
    curved = CurvedClimber(likelihood, constraints)
    if found:  # the best without the curved constraints is the best with them, if it meets them
        best = climber.climb(found[0].theta, climber.own_piece(found[0].theta), FINE)
        if best and constraints.holds(best.theta):
            return curved, [best], missing
    maxima = curved.scattered(3)
    maxima += filter(None, (curved.climb(x.theta, curved.own_piece(x.theta)) for x in found))
    if maxima := distinct(maxima):
        maxima += curved.maxima(curved.own_piece(maxima[0].theta), maxima[0].theta)
    return curved, distinct(maxima), 0.0


class Optimum:
    """The maximum over the parameters that are regular on the region, in θ.

    Attributes:
        constraints: The finite sets, with the points that the certificate added.
        loss: The log-likelihood given up, against the unrestricted maximum.
        price_of_proof: The part of it that is due to points outside the first finite sets.
        doubts: A sentence for each way in which the search fell short.
        affine_maxima: The local maxima on the affine constraints alone. Another search with the
            same affine constraints may start from them.
    """

    def __init__(
        self, likelihood: Likelihood, theory: Theory | None, affine_maxima: Sequence[Solution] = ()
    ) -> None:
        self.affine_maxima = list(affine_maxima)
        self._likelihood, self._theory, frame = likelihood, theory, likelihood.frame
        self.constraints = theory.constraints(frame, _MARGIN) if theory else Constraints(frame)
        self.mode, self.loss, self.price_of_proof = np.zeros(likelihood.size), 0.0, 0.0
        self.doubts: list[str] = []
        self.cutter = Cutter(self.constraints)
        self._climber = climber_for(likelihood, self.constraints, self.cutter)
        self._others: list[Solution] = []
        if theory is not None and not theory.admits(frame.origin[None])[0]:
            self._on_strings = theory.cells.points[:0]
            self._maximise(theory)

    def _maximise(self, theory: Theory) -> None:
        likelihood, first, best = self._likelihood, None, None
        for _ in range(_ROUNDS):
            climber = Climber(likelihood, self.constraints, self.cutter)
            if likelihood.form.is_smooth and (best or not self.affine_maxima):
                self.affine_maxima = climber.maxima(None)
            self._climber, found, missing = find_maxima(climber, self.affine_maxima)
            if not found:
                raise self._no_interior(theory)
            if best and found[0].value > best.value - _NOTICEABLE / 10:
                break
            rough, best = self._prove(found[0], theory)
            first = rough if first is None else first
            # The points that were added may have made another local maximum the best.
            runner_up = min((other.value for other in found[1:]), default=np.inf)
            bar = rough if self.constraints.spans is not None else max(rough, runner_up)
            if best.value < bar + _NOTICEABLE / 10:
                break
        assert best is not None
        self.mode, self._others = best.theta, found[1:]
        if not self._is_regular(self.mode, theory):
            self.mode = self._move_inward(theory)
            missing += likelihood.value(self.mode) - best.value
        self.loss = likelihood.value(self.mode) - likelihood.value(0 * self.mode)
        self.price_of_proof = max(0.0, likelihood.value(self.mode) - (first or 0.0))
        if self.cutter.stopped or not best.converged:
            self.doubts.append(
                "The solver stopped at its limit of steps, so the estimate is regular but may not "
                "be the maximum. Try fewer conditions or a smaller region."
            )
        if missing > _NOTICEABLE:
            self.doubts.append(
                "The search for the maximum stopped at its limit: a regular estimate may exist "
                f"with a log-likelihood higher by up to {missing:.2f}."
            )

    def _no_interior(self, theory: Theory) -> InputError:
        return InputError(
            f"The region has no regular interior: no parameters meet {listing(theory.names)} "
            "strictly on all of it. Shrink the region, or drop a condition or restriction."
        )

    def _is_regular(self, theta: np.ndarray, theory: Theory) -> bool:
        return bool(theory.admits(self._likelihood.frame.beta(theta)[None])[0])

    def _prove(self, start: Solution, theory: Theory) -> tuple[float, Solution]:
        """Polish, adding points until none is violated. Also gives the value before any was."""
        spare, values, best = _MARGIN * bool(len(theory.cells.segments)), [], start
        for _ in range(_ROUNDS):
            found = self._climber.climb(
                best.theta, self._climber.own_piece(best.theta, spare), FINE
            )
            if found is None:
                raise self._no_interior(theory)
            values.append((best := found).value)
            if not self._add_violations(best.theta, theory):
                break
        return values[0], best

    def _add_violations(self, theta: np.ndarray, theory: Theory) -> bool:
        """Impose each condition where θ violates it. False if there is no such place."""
        frame, added = self._likelihood.frame, False
        beta = frame.beta(theta)
        for condition in theory.unsettled:
            found = search([condition], beta[None], theory.cells)
            if found.open[0]:
                continue
            point, added = found.point[0], True
            points = np.array([point, deepen(condition, beta, point, theory.cells)])
            if has_pieces(condition):
                self._on_strings = np.vstack([self._on_strings, points])
                self.constraints.spans = theory.spans(frame, self._on_strings)
            else:
                self.constraints.add(condition, points, _MARGIN)
        return added

    def _move_inward(self, theory: Theory) -> np.ndarray:
        """The nearest point towards the interior that can be shown regular."""
        site = self._climber.site(self.mode)
        for share in np.geomspace(1e-6, 1, 25) if site else ():
            assert site is not None
            if self._is_regular(theta := self.mode + share * (site.inside - self.mode), theory):
                return theta
        raise InputError("No estimate could be shown regular on this region. Try a smaller one.")

    @cached_property
    def sites(self) -> list[Site]:
        """One for the maximum, and one for each separate local maximum that comes close to it."""
        climber, spans = self._climber, self.constraints.spans
        if self._theory is None:
            return [Site(self.mode, np.eye(len(self.mode)))]
        if (first := climber.site(self.mode)) is None:
            raise self._no_interior(self._theory)
        sites, others = [first], list(self._others)
        ceiling = self._likelihood.value(self.mode) + _RIVAL
        if spans is not None:
            linear = Climber(self._likelihood, self.constraints, self.cutter)
            others += pieces.main_pieces(linear, spans, ceiling)
            others += pieces.split_pieces(linear, spans, ceiling)
        seen = [self.mode]
        for other in distinct(others):
            if other.value > ceiling or min(np.linalg.norm(other.theta - seen, axis=1)) < 0.5:
                continue
            seen.append(other.theta)
            site = climber.site(other.theta)
            if site and not any(self._are_joined(site.inside, known.inside) for known in sites):
                sites.append(site)
        return sites

    @property
    def inside(self) -> np.ndarray:
        """A point well inside, near the maximum."""
        return self.sites[0].inside

    def _are_joined(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether a straight path between two points stays regular and crosses no valley."""
        path = np.linspace(start, end, 40)
        values = [self._likelihood.value(theta) for theta in path]
        return max(values) < max(values[0], values[-1]) + 1 and all(
            map(self.constraints.holds, path)
        )
