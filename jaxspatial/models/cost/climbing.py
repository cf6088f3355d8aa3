"""Local maxima of the likelihood on the finite sets, within one piece of the regular set.

A piece is named by its `sides`, as in `Spans`; None stands for constraints without spans.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxspatial.models.cost.likelihood import Likelihood
from jaxspatial.regularity import barrier
from jaxspatial.regularity.barrier import Objective, Quadratic, Solution
from jaxspatial.regularity.constraints import Constraints
from jaxspatial.regularity.cutting import Cutter, Rows, inverse_root, unit_rows

ROUGH, FINE = 1e-6, 2e-9  # accuracies, as in `Cutter.minimise`
_NEAR = 0.02  # log-likelihood lost for each row, under which the likelihood is as good as concave
BEHIND = 20.0  # log-likelihood below the best, from which a local maximum need not be found
_MOST_TANGENTS = 30


class Site(NamedTuple):
    """A point well inside near a local maximum, and a root of a rough covariance about it."""

    inside: np.ndarray
    spread: np.ndarray


def distinct(solutions: Iterable[Solution | None]) -> list[Solution]:
    """The different ones, best first."""
    kept: list[Solution] = []
    for one in sorted(filter(None, solutions), key=lambda solution: solution.value):
        if all(np.linalg.norm(one.theta - other.theta) > one.reach for other in kept):
            kept.append(one)
    return kept


class Climber:
    """Cutting planes, for a smooth form. It sees only the constraints that are affine in θ."""

    def __init__(
        self, likelihood: Likelihood, constraints: Constraints, cutter: Cutter | None = None
    ) -> None:
        self.likelihood, self.constraints = likelihood, constraints
        self.cutter = cutter or Cutter(constraints)
        self.zero = np.zeros(likelihood.size)

    def piece(self, sides: np.ndarray | None, spare: float = 0.0) -> Rows | None:
        """Half-spaces within the piece, which move with θ until they touch its boundary there."""
        spans = self.constraints.spans
        if spans is None or sides is None:
            return None

        def rows(theta: np.ndarray) -> np.ndarray:
            tangent = np.array(spans.tangent(sides, theta))
            tangent[:, 0] -= spare * np.linalg.norm(tangent[:, 1:], axis=1)
            return tangent

        return rows

    def own_piece(self, theta: np.ndarray, spare: float = 0.0) -> Rows | None:
        """The piece nearest to θ."""
        spans = self.constraints.spans
        return self.piece(None if spans is None else spans.sides(theta), spare)

    def climb(
        self,
        start: np.ndarray,
        rows: Rows | None,
        accuracy: float = ROUGH,
        give_up: float = np.inf,
        known: Sequence[Solution] = (),
    ) -> Solution | None:
        """A local maximum from any start. None if no parameters were found within `rows`.

        The other arguments are as in `Cutter.minimise`.
        """
        return self.cutter.minimise(
            self.likelihood,
            start,
            rows,
            accuracy=accuracy,
            strict=accuracy <= FINE,
            give_up=give_up,
            known=known,
        )

    def _starts(self, near: np.ndarray, rows: Rows | None) -> Iterator[np.ndarray]:
        for bowl in self.likelihood.weightings():
            if found := self.cutter.minimise(bowl, near, rows, accuracy=0.003):
                yield found.theta

    def maxima(
        self, rows: Rows | None, start: np.ndarray | None = None, give_up: float = np.inf
    ) -> list[Solution]:
        """The local maxima that are reached from several weightings of the equations."""
        first = self.climb(self.zero if start is None else start, rows, give_up=give_up)
        if first is None:
            return []
        if first.value - self.likelihood.value(self.zero) < _NEAR * self.likelihood.rows:
            return [first]
        found, give_up = [first], min(give_up, first.value + BEHIND)
        for x in self._starts(first.theta, rows):
            known = [one for one in found if one.converged and one.value <= give_up]
            found = distinct([*found, self.climb(x, rows, ROUGH, give_up, known)])
        return found

    def _walls(self, rows: Rows | None, theta: np.ndarray) -> Constraints | None:
        """The constraints, with the piece's half-spaces as they are at θ."""
        own = np.empty((0, 0)) if rows is None else unit_rows(rows(theta))
        return None if own is None else self.constraints.within(own)

    def _weight(self, walls: Constraints, theta: np.ndarray) -> float:
        # The likelihood has logarithmic tails, so a heavier barrier would push θ off to infinity.
        most = min(self.likelihood.size, self.likelihood.rows / 2)
        return most / max(barrier.count_walls(walls, theta), 1)

    def _step_inside(self, walls: Constraints, theta: np.ndarray) -> np.ndarray | None:
        """A point as far from the walls as a little likelihood will buy."""
        bowl: Objective = Quadratic(-theta, np.eye(len(theta)))
        cutter, ceiling = Cutter(walls), self.likelihood.value(theta) + len(theta)
        for margin in 0.3 ** np.arange(1, 12):
            found = cutter.minimise(bowl, theta, accuracy=FINE, margin=margin)
            if found and walls.holds(found.theta) and self.likelihood.value(found.theta) < ceiling:
                return found.theta
        return theta if walls.holds(theta) else barrier.find_inside(walls, theta, walls.holds)

    def site(self, theta: np.ndarray) -> Site | None:
        """Where chains should start near a local maximum: a barrier's centre, and its curvature."""
        walls = self._walls(self.own_piece(theta), theta)
        if walls is None or (inside := self._step_inside(walls, theta)) is None:
            return None
        weight = self._weight(walls, inside)
        inside = barrier.centre(self.likelihood, walls, inside, weight).theta
        precision = self.likelihood.derivatives(inside)[1][-1]
        precision = precision + weight * barrier.barrier_derivatives(walls, inside)[1]
        return Site(inside, inverse_root(precision))


class CurvedClimber(Climber):
    """A barrier method, for functions that are not linear in θ and may be undefined outside."""

    def climb(
        self,
        start: np.ndarray,
        rows: Rows | None,
        accuracy: float = ROUGH,
        give_up: float = np.inf,
        known: Sequence[Solution] = (),
    ) -> Solution | None:
        best, inside, last = None, start, 1e-4 if accuracy > FINE else 1e-8
        for _ in range(_MOST_TANGENTS):
            walls = self._walls(rows, start if best is None else best.theta)
            if walls is None or (point := self._step_inside(walls, inside)) is None:
                return best
            weight = self._weight(walls, point)
            inside = barrier.centre(self.likelihood, walls, point, weight).theta
            found = barrier.solve(self.likelihood, walls, inside, weight, last)
            if rows is None or (best and found.value > best.value - 100 * last):
                return found
            best = found
        return found._replace(converged=False)

    def _step_inside(self, walls: Constraints, theta: np.ndarray) -> np.ndarray | None:
        return barrier.find_inside(walls, theta, walls.holds)

    def _starts(self, near: np.ndarray, rows: Rows | None) -> Iterator[np.ndarray]:
        walls = self._walls(rows, near)
        if walls is None or (inside := self._step_inside(walls, near)) is None:
            return
        size, count = self.likelihood.size, max(barrier.count_walls(walls, inside), 1)
        inside = barrier.centre(self.likelihood, walls, inside, self._weight(walls, inside)).theta
        for _, bowl in zip(range(7), self.likelihood.weightings(), strict=False):
            heavy = max(bowl.value(inside), size) / count
            yield barrier.solve(bowl, walls, inside, heavy, size / count).theta

    def scattered(self, count: int) -> list[Solution]:
        """Local maxima from starts all round the unrestricted one, for a set with pieces."""
        rng, size = np.random.default_rng(0), len(self.zero)
        first = self.climb(self.zero, self.own_piece(self.zero))
        if first is None:
            starts = 10 * rng.standard_normal((count, size))
        else:
            # Any better maximum lies about as near as this one, perhaps on the opposite side.
            reach = 1.5 * np.linalg.norm(first.theta) / np.sqrt(size)
            starts = np.vstack([-1.5 * first.theta, reach * rng.standard_normal((count, size))])
        usable = [x for x in starts if self._is_defined(x)]
        return distinct([first, *(self.climb(x, self.own_piece(x)) for x in usable)])

    def _is_defined(self, theta: np.ndarray) -> bool:
        values = [np.array(self.likelihood.value(theta)), *self.constraints.values(theta)]
        return all(np.isfinite(some).all() for some in values)


def climber_for(
    likelihood: Likelihood, constraints: Constraints, cutter: Cutter | None = None
) -> Climber:
    """The faster solver that can take the whole problem."""
    can_cut = likelihood.form.is_smooth and constraints.is_affine
    return (Climber if can_cut else CurvedClimber)(likelihood, constraints, cutter)
