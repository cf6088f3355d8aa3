"""Observation weights: a row's innovation has variance σ² over its weight.

Rows are scaled by the roots of their weights, and a unit's effect is estimated by a weighted mean.
W still takes plain means of nested rows. Since W maps effects to effects, removing them leaves
the log-determinants as they are without weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from jaxspatial.spatial.panel_structure import Strata, Structure


@dataclass(frozen=True)
class Weighting:
    """The weighted counterparts of a structure's methods."""

    structure: Structure
    weights: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        return np.sqrt(self.weights)[:, None]

    @cached_property
    def counts(self) -> np.ndarray:
        """Each unit's total weight."""
        return np.bincount(self.structure.units, self.weights)

    def means(self, columns: np.ndarray) -> np.ndarray:
        """Each unit's weighted mean."""
        shares = self.weights * (self.structure.counts / self.counts)[self.structure.units]
        return self.structure.means(shares[:, None] * columns)

    @cached_property
    def _time_gram(self) -> np.ndarray:
        """The Gram matrix of all time dummies but the first, given the units' effects."""
        table = self.weights.reshape(len(self.counts), -1)
        return (np.diag(table.sum(axis=0)) - table.T @ (table / self.counts[:, None]))[1:, 1:]

    def without_time_effects(self, deviations: np.ndarray) -> np.ndarray:
        """Deviations from the units' means, less their fit to any time effects."""
        if not self.structure.is_two_way:
            return deviations
        shape = len(self.counts), -1, deviations.shape[1]
        sums = (self.weights[:, None] * deviations).reshape(shape).sum(axis=0)
        effects = np.vstack([0 * sums[:1], np.linalg.solve(self._time_gram, sums[1:])])
        fitted = np.tile(effects, (len(self.counts), 1))
        return deviations - fitted + self.means(fitted)[self.structure.units]

    def _rows(self, columns: np.ndarray) -> np.ndarray:
        if not self.structure.has_effects:
            return self.root * columns
        means = self.means(columns)
        within = self.root * self.without_time_effects(columns - means[self.structure.units])
        if self.structure.is_fixed:
            return within
        return np.vstack([within, np.sqrt(self.counts)[:, None] * means])

    def strata(self, columns: np.ndarray, error_matrix: sparse.csr_array | None) -> Strata:
        """The columns as independent rows."""
        plain = self._rows(columns)
        lagged = 0 * plain
        if error_matrix is not None:
            lagged = self._rows(self.structure.lag(error_matrix, columns))
        return Strata(plain, lagged, np.r_[0 * self.weights, self.counts][: len(plain)])

    @cached_property
    def log_scale(self) -> float:
        """What the weights add to the log-likelihood of the data less any fixed effects."""
        structure, total = self.structure, np.log(self.weights).sum()
        if structure.is_fixed:
            total -= np.log(self.counts / structure.counts).sum()
        if structure.is_two_way:
            even = Weighting(structure, np.ones(len(self.weights)))
            total -= np.linalg.slogdet(self._time_gram)[1] - np.linalg.slogdet(even._time_gram)[1]
        return float(total / 2)
