"""Summaries of S = (I − ρW)⁻¹ that never form it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.special import expit

from jaxspatial.linalg.spatial_filter import SpatialFilter

_EXACT_DIAGONAL = 4000  # units
_SERIES_ENTRIES = 10_000_000


def _interpolant(
    function: Callable[[np.ndarray], np.ndarray], spatial_filter: SpatialFilter, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Chebyshev coefficients of a function of ρ over the range of s, s rescaled, and that scale."""
    middle, half = (s.max() + s.min()) / 2, max((s.max() - s.min()) / 2, 0.02)
    nodes = chebyshev.chebpts1(int(4 + 8 * half**0.7))
    values = function(spatial_filter.rho(middle + half * nodes))
    return chebyshev.chebfit(nodes, values, len(nodes) - 1), (s - middle) / half, half


def mean_own_lag(spatial_filter: SpatialFilter, rho: np.ndarray) -> np.ndarray:
    """tr(SW)/N at each ρ: minus the log-determinant's slope, over N. tr(S)/N is 1 + ρ times it."""
    s, (low, high) = spatial_filter.logit(rho), spatial_filter.bounds
    if (values := spatial_filter.eigenvalues) is not None:
        parts = np.array_split(rho, 1 + len(rho) // 4096)
        return np.concatenate(
            [(values / (1 - r[:, None] * values)).real.mean(axis=1) for r in parts]
        )
    coefficients, x, half = _interpolant(spatial_filter.logdet, spatial_filter, s)
    slope = chebyshev.chebval(x, chebyshev.chebder(coefficients)) / half
    return -slope / ((high - low) * expit(s) * expit(-s)) / spatial_filter.n


def mean_total_lag(spatial_filter: SpatialFilter, rho: np.ndarray) -> np.ndarray:
    """1′SW1/N at each ρ. 1′S1/N is 1 + ρ times it."""
    if spatial_filter.is_stochastic:
        return 1 / (1 - rho)
    sums, high = spatial_filter.matrix.sum(axis=1), spatial_filter.bounds[1]

    def without_pole(rhos: np.ndarray) -> np.ndarray:
        return np.array([spatial_filter.lu(r).solve(sums).mean() * (high - r) for r in rhos])

    coefficients, x, _ = _interpolant(without_pole, spatial_filter, spatial_filter.logit(rho))
    return chebyshev.chebval(x, coefficients) / (high - rho)


def _exact_diagonal(spatial_filter: SpatialFilter, rho: float) -> np.ndarray:
    n, lu = spatial_filter.n, spatial_filter.lu(rho)
    blocks = (lu.solve(np.eye(n, min(256, n - k), -k))[k:].diagonal() for k in range(0, n, 256))
    return np.concatenate([block.copy() for block in blocks])


def diagonals(spatial_filter: SpatialFilter, rho: np.ndarray) -> np.ndarray:
    """The diagonal of S at each of a few ρ: shape (ρ, unit).

    Above 4,000 units it sums the series Σ ρᵏ diag(Wᵏ) as far as memory allows, and shares out the
    rest of the exact trace in proportion to the last term.
    """
    if spatial_filter.n <= _EXACT_DIAGONAL:
        return np.array([_exact_diagonal(spatial_filter, r) for r in rho])
    w = spatial_filter.matrix
    power, terms = sparse.eye_array(w.shape[0], format="csr"), [np.ones(w.shape[0])]
    while len(terms) < 3 or (len(terms) < 41 and 1.5 * power.nnz < _SERIES_ENTRIES):
        previous, power = power, power @ w
        transposed = power.T.tocsr()
        terms += [previous.multiply(transposed).sum(axis=1), power.multiply(transposed).sum(axis=1)]
    series = np.vander(rho, len(terms), increasing=True) @ np.array(terms)
    rest = 1 + rho * mean_own_lag(spatial_filter, rho) - series.mean(axis=1)
    last = np.abs(terms[-1])
    return series + np.outer(rest, last / max(last.mean(), 1e-300))


def diagonal_function(spatial_filter: SpatialFilter, rho: np.ndarray) -> Callable[[Any], Any]:
    """A cheap version of `diagonals` for any values within the range of `rho`."""
    s = spatial_filter.logit(rho)
    coefficients, _, half = _interpolant(lambda r: diagonals(spatial_filter, r), spatial_filter, s)

    def evaluate(values: np.ndarray) -> np.ndarray:
        x = (spatial_filter.logit(values) - (s.max() + s.min()) / 2) / half
        return chebyshev.chebvander(x, len(coefficients) - 1) @ coefficients

    return evaluate
