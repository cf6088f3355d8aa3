"""The variance of a sum of scores, when rows differ in variance or depend on each other.

Each kind estimates it by S′KS, where S has a row of scores for each row of data and K says how
far two rows may be correlated. An estimator puts this between its own slices of bread.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError

FEW_CLUSTERS = 30
_FEW_BY_SIZE = 10  # clusters of one size that would tell as much as those at hand
_NEGATIVE = 1e-8  # of the variance that independent rows would give


class Sandwich:
    """Independent rows of any variances: White's estimator, and the base of the other kinds.

    Attributes:
        description: What the standard errors allow for, as a sentence.
        doubts: What to warn of. Read it after the first call of `meat`.
    """

    def __init__(self) -> None:
        self.description = "Standard errors allow for heteroskedasticity."
        self.doubts: list[str] = []

    def _sides(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L and R such that L′R = S′KS, with a column for each of S."""
        return scores, scores

    def meats(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """S′KS for each of several S, in one pass. It may have negative eigenvalues."""
        if type(self) is Sandwich:
            return [block.T @ block for block in blocks]
        left, right = self._sides(blocks[0] if len(blocks) == 1 else np.hstack(blocks))
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        products = [left[:, part].T @ right[:, part] for part in map(slice, ends, ends[1:])]
        return [(product + product.T) / 2 for product in products]

    def mended(self, meat: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The meat of these scores, without any negative variance."""
        return meat

    def meat(self, scores: np.ndarray) -> np.ndarray:
        """The covariance of the column sums of `scores`, with no small-sample factor."""
        return self.mended(self.meats([scores])[0], scores)

    def factor(self, rows: int, terms: int) -> float:
        """The usual small-sample factor, after fitting so many terms. Pass 0 to count none."""
        return rows / (rows - terms)

    def joins(self, groups: np.ndarray) -> bool:
        """Whether the rows of each group, given by its number, may be correlated in any way."""
        return False


def group_sums(groups: np.ndarray, columns: np.ndarray, count: int = 0) -> np.ndarray:
    """The columns' sums within each group, given by its number."""
    rows, count = len(groups), max(count, groups.max() + 1)
    return sparse.csc_array((np.ones(rows), groups, np.arange(rows + 1)), (count, rows)) @ columns


def is_constant_within(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether all rows of a group, given by its number, have one value."""
    last = np.empty((groups.max() + 1, *values.shape[1:]), values.dtype)
    last[groups] = values
    return np.array_equal(last[groups], values)


class Clustered(Sandwich):
    """Rows with one label may be correlated in any way. `name` is what to call the labels."""

    def __init__(self, labels: Any, name: str) -> None:
        super().__init__()
        self._clusters = pd.factorize(pd.Series(labels))[0]
        if (self._clusters < 0).any():
            raise InputError(f"Some rows have no cluster in {name}. Fill them in, or remove them.")
        sizes = np.bincount(self._clusters)
        self.count = len(sizes)
        if self.count < 2:
            raise InputError(
                f"Clustering by {name} gives a single cluster, from which no variance can be "
                "estimated. Choose a finer column, or cov='robust'."
            )
        self.description = f"Standard errors are clustered by {name}: {self.count:,} clusters."
        effective = sizes.sum() ** 2 / np.sum(sizes**2.0)
        if self.count < FEW_CLUSTERS or effective < _FEW_BY_SIZE:
            uneven = f", so uneven as to be worth {effective:.1f}" * bool(
                effective < self.count / 2
            )
            self.doubts.append(
                f"Few clusters: {name} has {self.count:,}{uneven}. The standard errors are noisy "
                "and tend to be too small. Cluster more finely, or use cov='conley'."
            )

    def _sides(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = group_sums(self._clusters, scores)
        return sums, sums

    def factor(self, rows: int, terms: int) -> float:
        return self.count / (self.count - 1) * (rows - 1) / (rows - max(terms, 1))

    def joins(self, groups: np.ndarray) -> bool:
        return is_constant_within(self._clusters, groups)


def without_negative_part(meat: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
    """The meat with its negative eigenvalues set to zero, or None if it has none.

    They are taken relative to S′S, so that the columns' units and mixtures do not matter.
    """
    lengths = np.fmax(np.linalg.norm(scores, axis=0), 1e-300)
    _, sizes, axes = np.linalg.svd(np.linalg.qr(scores / lengths, mode="r"), full_matrices=False)
    axes, sizes = axes[sizes > 1e-6 * sizes[0]], sizes[sizes > 1e-6 * sizes[0], None]
    into, back = axes / sizes / lengths, axes * sizes * lengths
    values, vectors = np.linalg.eigh(into @ meat @ into.T)
    if values[0] > -_NEGATIVE:
        return None
    root = back.T @ vectors * np.sqrt(np.fmax(values, 0))
    return root @ root.T
