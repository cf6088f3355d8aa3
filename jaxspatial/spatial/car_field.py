"""CAR effects on a wider map, given noisy or exact values of some of them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxspatial.data.new_rows import NewRows
from jaxspatial.linalg.car import check_car_weights
from jaxspatial.spatial.conditioning import Conditional


def wider_map(rows: NewRows, fitted: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """The links among `rows.ids` on the fitted links' scale, and which units that is known for.

    A component takes its scale from the fitted links in it, and failing those from all of them.
    """
    rows.need_map(rows.weights, fitted)
    if rows.weights is None:
        return fitted, np.ones(fitted.shape[0], dtype=bool)
    check_car_weights(rows.weights.with_ids(rows.ids))
    given, old = rows.weights.sparse, fitted.shape[0]
    count, group = connected_components(given, directed=False)
    shared = sparse.coo_array(fitted.multiply(given[:old][:, :old].power(-1.0)))
    links = np.bincount(group[shared.row], minlength=count)
    logs = np.bincount(group[shared.row], np.log(shared.data), count)
    usual = (
        logs.sum() / links.sum() if shared.nnz else np.log(fitted.data.mean() / given.data.mean())
    )
    scales = np.exp(np.where(links > 0, logs / np.maximum(links, 1), usual))
    return sparse.csr_array(given * scales[group, None]), links[group] > 0


class Links:
    """What is the same for every `Field` on one map, in which the first `known` effects are."""

    def __init__(self, adjacency: sparse.csr_array, known: int = 0) -> None:
        links = sparse.triu(adjacency, format="coo")
        live = links.col >= known
        roots, ends = np.sqrt(links.data[live]), np.r_[links.row[live], links.col[live]]
        places = np.tile(np.arange(len(roots)), 2), ends
        steps = sparse.csc_array((np.r_[roots, -roots], places), (len(roots), adjacency.shape[0]))
        self.to_known, self.steps = steps[:, :known], steps[:, known:]
        self.count, group = connected_components(adjacency, directed=False)
        self.group, self.held = group[known:], np.bincount(group[:known], minlength=self.count) > 0


class Field:
    """The unknown effects, under the precision share·(D − W) + diag(own).

    A component that nothing holds in place sums to zero.

    Args:
        centred: Units whose effects sum to zero on each component. `own` must be equal on them
            and zero on the component's other units.
        conditional: `Conditional`, or what makes a stand-in for it.
    """

    def __init__(
        self,
        links: Links,
        own: np.ndarray,
        share: float = 1.0,
        centred: np.ndarray | None = None,
        conditional: Any = Conditional,
    ) -> None:
        self._links, self._root, group = links, np.sqrt(share), links.group
        free = ~links.held & (np.bincount(group, own, links.count) == 0)
        centred = free[group] if centred is None else free[group] | centred
        sizes = np.bincount(group, centred, links.count)
        self._shares = centred / np.maximum(sizes, 1)[group]
        self._pool = sparse.csr_array(
            (self._shares, (group, np.arange(len(group)))), (links.count, len(group))
        )
        own, first = own.copy(), np.unique(group, return_index=True)[1]
        anchors = first[free[group[first]]]
        own[anchors] = share * links.steps[:, anchors].power(2).sum(axis=0)
        self._own = np.sqrt(own)
        matrix = sparse.vstack([self._root * links.steps, sparse.diags_array(self._own)])
        self._conditional, self._equations = conditional(matrix), matrix.shape[0]

    def _centre(self, effects: np.ndarray) -> np.ndarray:
        return effects - (self._pool @ effects)[self._links.group]

    def given_effects(self, known: np.ndarray) -> np.ndarray:
        """The mean for each column of known effects."""
        h = -self._root * (self._links.to_known @ known)
        return self._conditional.mean(np.pad(h, ((0, len(self._own)), (0, 0))))

    def given_pull(self, pull: np.ndarray) -> np.ndarray:
        """The mean for each column of observations times their precision."""
        return self._centre(self._conditional.solve(pull))

    @property
    def variances(self) -> np.ndarray:
        """Each unknown effect's variance."""
        with_level = self._conditional.solve(self._shares[:, None])[:, 0]
        level = (self._pool @ with_level)[self._links.group]
        return np.maximum(self._conditional.variances - 2 * with_level + level, 0)

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Joint draws less their mean: (unit, draw)."""
        return self._centre(self._conditional.mean(rng.standard_normal((self._equations, count))))
