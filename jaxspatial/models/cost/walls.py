"""Learning a polytope that hugs the regular set where the posterior meets its boundary."""

import numpy as np

from jaxspatial.kernels.billiard import Polytope
from jaxspatial.models.cost.theory import Theory
from jaxspatial.regularity.certificate import search
from jaxspatial.regularity.constraints import Constraints

WALLS = 80
_NEW_CUTS = 100  # for each lesson


class WallLearner:
    """Collects irregular points, and keeps the half-spaces that exclude the most of them."""

    def __init__(self, constraints: Constraints, theory: Theory | None) -> None:
        size = constraints.frame.matrix.shape[1]
        self._constraints, self._theory = constraints, theory
        self._outside, self._cuts = np.empty((0, size)), np.empty((0, size + 1))
        self.chosen = self._cuts
        # Half-spaces from a constraint that is not convex may exclude regular points too.
        self.is_valid = constraints.is_convex

    def _add(self, points: np.ndarray, cuts: list[np.ndarray | None]) -> None:
        self._outside = np.vstack([self._outside, points])
        self._cuts = np.vstack([self._cuts, *(cut for cut in cuts if cut is not None)])

    def learn(self, rejected: np.ndarray, accepted: np.ndarray) -> None:
        """Learn from proposals that failed the finite sets, and draws that passed them."""
        rejected = rejected[np.isfinite(rejected).all(axis=1)]
        some = rejected[:: 1 + len(rejected) // _NEW_CUTS]
        self._add(rejected, [self._constraints.cut(theta) for theta in some])
        if self._theory is not None and self._theory.unsettled:
            self._learn_between_points(accepted[:: 1 + len(accepted) // _NEW_CUTS], self._theory)
        if not self.is_valid and len(self._cuts):
            lowest = (self._cuts[:, :1] + self._cuts[:, 1:] @ accepted.T).min(axis=1)
            self._cuts[:, 0] -= 1.1 * np.minimum(lowest, 0)
        excludes = self._cuts[:, :1] + self._cuts[:, 1:] @ self._outside.T < 0
        counts = excludes.sum(axis=1)
        order: list[int] = []
        while len(order) < WALLS and counts.any():
            order.append(int(counts.argmax()))
            newly = excludes[order[-1]].copy()
            counts -= excludes[:, newly].sum(axis=1)
            excludes[:, newly] = False
        self.chosen = self._cuts[order]

    def _learn_between_points(self, draws: np.ndarray, theory: Theory) -> None:
        frame = self._constraints.frame
        found = search(theory.unsettled, frame.beta(draws), theory.cells)
        for row in np.flatnonzero(~found.open):
            there = Constraints(frame)
            there.add(theory.unsettled[found.condition[row]], found.point[row : row + 1])
            self._add(draws[row], [there.cut(draws[row])])

    def polytope(self, root: np.ndarray) -> Polytope:
        """The chosen walls for a metric, padded with walls that nothing can reach."""
        rows = np.zeros((WALLS, len(root) + 1))
        rows[:, 0] = 1
        lengths = np.linalg.norm(self.chosen[:, 1:] @ root, axis=1, keepdims=True)
        rows[: len(self.chosen)] = self.chosen / np.maximum(lengths, 1e-300)
        return Polytope(rows[:, 0], rows[:, 1:], rows[:, 1:] @ root)
