"""Random neighbour structures, built without the library."""

import numpy as np
from scipy import sparse, spatial


def _links(rows, cols, n):
    return sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape=(n, n))


def _mutual(matrix):
    return sparse.csr_array(matrix.maximum(matrix.T))


def chain(rng, n):
    return _mutual(_links(np.arange(n - 1), np.arange(1, n), n))


def lattice(rng, n):
    """Rook neighbours. The last row may be short."""
    width, cells = max(2, int(np.sqrt(n))), np.arange(n)
    across, down = cells[:-1][cells[1:] % width > 0], cells[:-width]
    return _mutual(_links(np.r_[across, down], np.r_[across + 1, down + width], n))


def nearest(rng, n):
    """Each point's few nearest others, which is not symmetric."""
    points, k = rng.random((n, 2)), min(n - 1, int(rng.integers(3, 8)))
    others = spatial.KDTree(points).query(points, k + 1)[1][:, 1:]
    return _links(np.repeat(np.arange(n), k), others.ravel(), n)


def bands(rng, n):
    """All points within a disc or a ring, so dense that rows overlap heavily."""
    distance = spatial.distance.squareform(spatial.distance.pdist(rng.random((n, 2))))
    inner = rng.choice([0.0, 0.3])
    linked = (distance > inner) & (distance < inner + rng.uniform(0.25, 0.4))
    return _mutual(sparse.csr_array(1.0 * linked) + chain(rng, n)).sign()


def blocks(rng, n):
    """Peer groups, in which everyone is linked to everyone else."""
    group = np.arange(n) * int(rng.integers(2, max(3, min(12, n // 4)))) // n
    return sparse.csr_array((group[:, None] == group) - np.eye(n))


def directed(rng, n):
    """Links to earlier units, as between house sales; half the time with a few that loop back."""
    rows = np.repeat(np.arange(1, n), 3)
    cols = np.maximum(rows - rng.integers(1, 10, len(rows)), 0)
    back = rng.random(len(rows)) < rng.choice([0.0, 0.2])
    return _links(np.r_[rows, cols[back]], np.r_[cols, rows[back]], n).sign()


def islands(rng, n):
    """Two lattices, and a few units with no neighbour."""
    alone = int(rng.integers(1, max(2, n // 12)))
    first = (n - alone) * 2 // 3
    parts = [lattice(rng, first), sparse.csr_array((alone, alone)), lattice(rng, n - alone - first)]
    return sparse.csr_array(sparse.block_diag(parts))


KINDS = {f.__name__: f for f in (lattice, nearest, bands, blocks, chain, directed, islands)}


def draw(rng, kind, n, symmetric=False):
    """A graph of `n` units with weights of 1 and an empty diagonal."""
    matrix = KINDS[kind](rng, n)
    matrix = _mutual(matrix) if symmetric else matrix
    matrix.eliminate_zeros()
    return matrix
