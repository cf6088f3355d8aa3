"""The symmetric matrix that a symmetric one becomes again after its rows were rescaled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Twin(NamedTuple):
    """The symmetric matrix diag(root) W diag(root)⁻¹."""

    matrix: sparse.csr_array
    root: np.ndarray


def _largest(values: np.ndarray) -> float:
    return max(values.max(initial=0), -values.min(initial=0))


def symmetric_twin(matrix: sparse.csr_array, hint: np.ndarray | None) -> Twin | None:
    """A symmetric matrix similar to W, if W is a symmetric matrix with its rows rescaled."""
    n, counts = matrix.shape[0], np.diff(matrix.indptr)
    if (counts != np.bincount(matrix.indices, minlength=n)).any():
        return None  # some link runs one way
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    mirror = matrix.T.tocsr()
    if not np.array_equal(matrix.indices, mirror.indices):
        return None

    def scales() -> Iterator[np.ndarray]:
        if hint is not None:
            yield np.where(hint > 0, hint, 1)
        yield np.ones(n)
        largest = abs(matrix).max(axis=1).toarray().ravel()
        yield 1 / np.where(largest > 0, largest, 1)

    for root in map(np.sqrt, scales()):
        ahead = np.repeat(root, counts)
        ahead /= root[matrix.indices]
        gap = mirror.data / ahead
        ahead *= matrix.data
        gap -= ahead
        if _largest(gap) <= 1e-12 * _largest(ahead):
            gap /= 2
            ahead += gap
            return Twin(sparse.csr_array((ahead, matrix.indices, matrix.indptr), (n, n)), root)
    return None
