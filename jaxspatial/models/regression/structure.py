"""How rows relate to units, and the split of a model's errors into independent strata.

With ε the innovation and μ a unit's effect, a district's mean error times √nᵢ has variance
σ²(1 + nᵢκ), where κ = σ²_unit/σ². Deviations from the mean have variance σ². The error filter
I − τW acts on the means only, since W gives every row of a district the same value.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Strata(NamedTuple):
    """Independent rows: `plain − τ·lagged` has variance σ²(1 + size·κ). Size 0 marks deviations."""

    plain: Any
    lagged: Any
    size: Any


@dataclass(frozen=True)
class Structure:
    """`units` gives each row's unit, in order. `effects` is None, "pooled", "random" or "fixed"."""

    units: np.ndarray
    effects: str | None

    @cached_property
    def counts(self) -> np.ndarray:
        """Rows in each unit."""
        return np.bincount(self.units)

    @property
    def is_nested(self) -> bool:
        return len(self.counts) < len(self.units)

    @property
    def dof(self) -> int:
        """Independent errors left once fixed effects are removed."""
        return len(self.units) - len(self.counts) * (self.effects == "fixed")

    def means(self, columns: np.ndarray) -> np.ndarray:
        """Each unit's mean."""
        if not self.is_nested:
            return columns
        return np.add.reduceat(columns, np.cumsum(self.counts) - self.counts) / self.counts[:, None]

    def lag(self, matrix: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
        """For each row, W applied to the units' means."""
        return (matrix @ self.means(columns))[self.units]

    def strata(self, columns: np.ndarray, error_matrix: sparse.csr_array | None) -> Strata:
        """The columns as independent rows."""
        means, root = self.means(columns), np.sqrt(self.counts)[:, None]
        lagged = 0 * means if error_matrix is None else error_matrix @ means
        between = Strata(root * means, root * lagged, 1.0 * self.counts)
        if not self.is_nested:
            return between
        within = Strata(columns - means[self.units], 0 * columns, np.zeros(len(columns)))
        if self.effects == "fixed":
            return within
        return Strata(*map(np.concatenate, zip(within, between, strict=True)))
