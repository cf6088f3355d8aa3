"""A sparse matrix ordered so that linked units are close, and what factorizing it would take."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

_NARROW = 2  # times √N: an order whose rows reach no further on average is left as it is
BYTES_PER_ENTRY = 32  # of a triangular factor: a value and an index, and a copy or the other half


class Band(NamedTuple):
    """`matrix` has unit `order[i]` in place i. Row i's links lie from `first[i]` to `last[i]`."""

    matrix: sparse.csr_array
    order: np.ndarray | slice
    first: np.ndarray
    last: np.ndarray

    @property
    def width(self) -> float:
        """How far a row reaches on average. On a map it is about a cut's length."""
        places = np.arange(len(self.first))
        return float(np.maximum(places - self.first, self.last - places).mean())

    def factor_work(self) -> float:
        """Roughly the nanoseconds for each unit that one factorization takes."""
        n, width = len(self.first), self.width
        degree = self.matrix.nnz / n
        return 100 * degree + 0.3 * degree**2 + 8 * min(width, 1.2 * n**0.5) + width**3 / n / 20

    def factor_entries(self) -> float:
        """Roughly a factor's size. Hubs and long links make this far too large."""
        return self.matrix.nnz + 4 * len(self.first) * np.log2(1 + self.width) + self.width**2


def as_ordered(matrix: sparse.csr_array, order: np.ndarray | slice = np.s_[:]) -> Band:
    """A matrix whose units are in `order` already."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    places, starts = np.arange(matrix.shape[0], dtype=matrix.indices.dtype), matrix.indptr
    is_linked = starts[1:] > starts[:-1]
    first, last = (
        pick(places, np.where(is_linked, matrix.indices.take(ends, mode="clip"), places))
        for pick, ends in ((np.minimum, starts[:-1]), (np.maximum, starts[1:] - 1))
    )
    return Band(matrix, order, first, last)


def compact(matrix: sparse.csr_array) -> sparse.csr_array:
    """With 32-bit indices if they can hold it, which makes products quicker."""
    if matrix.indices.dtype == np.int32 or max(*matrix.shape, 2 * matrix.nnz) >= 2**31:
        return matrix
    places = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, *places), matrix.shape)


def narrow_band(matrix: sparse.csr_array, is_mutual: bool) -> Band:
    """In reverse Cuthill–McKee order, in which products find their operands in the cache."""
    n = matrix.shape[0]
    if (given := as_ordered(matrix)).width <= _NARROW * n**0.5:
        return given
    links = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), (n, n))
    order = csgraph.reverse_cuthill_mckee(links if is_mutual else links + links.T, True).copy()
    rows, place = matrix[order], np.empty(n, matrix.indices.dtype)
    place[order] = np.arange(n)
    moved = sparse.csr_array((rows.data, place[rows.indices], rows.indptr), (n, n))
    moved.sort_indices()
    return as_ordered(moved, order)


def least_entries(matrix: sparse.csr_array) -> float:
    """A lower bound on a factor's size in minimum-degree order.

    Once a connected set of units is eliminated, all its remaining neighbours are linked.
    """
    n, links = matrix.shape[0], abs(matrix.sign())
    links = links + links.T
    system = sparse.csc_array(sparse.diags_array(2 * links.sum(axis=1) + 1) - links)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    order = np.argsort(spilu(system, drop_tol=1, fill_factor=1, **options).perm_c)
    links, largest = links[order][:, order], 0
    for done in n - (n >> np.arange(1, int(np.log2(n)))):
        labels = csgraph.connected_components(links[:done, :done], directed=False)[1]
        members = sparse.csr_array((np.ones(done), (labels, np.arange(done))))
        largest = max(largest, int(np.diff((members @ links[:done, done:]).indptr).max()))
    return largest**2 / 2
