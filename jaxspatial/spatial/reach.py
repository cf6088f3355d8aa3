"""Means over units of K = W(I − ρW)⁻¹'s diagonal and column sums, each unit with its own weight."""

import numpy as np

from jaxspatial.linalg.interpolant import Interpolant
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.multipliers import diagonals, mean_own_lag, mean_total_lag

_TOLERANCE = 1e-7  # of a mean, or of its value at the scale of W if that is larger
_NEAR_ZERO = 1e-5  # of ρ's bound: within it, two terms of the series for K's diagonal are exact
_FEW = 5  # values of ρ, which cost no more than the first nodes


def weighted_reach(spatial: SpatialFilter, rho: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """For each column of `loadings`, the mean of Kⱼⱼ and of ΣᵢKᵢⱼ times it: (2, ρ, column)."""
    spatial = spatial.covering(rho)
    matrix, high = spatial.matrix, spatial.bounds[1]
    sizes = np.abs(loadings).mean(axis=0)
    if (np.ptp(loadings, axis=0) <= 1e-12 * sizes).all():
        means = np.array([mean_own_lag(spatial, rho), mean_total_lag(spatial, rho)])
        return means[:, :, None] * loadings[0]
    sums, returning = matrix.sum(axis=0), matrix.multiply(matrix.T).sum(axis=1)

    def exact(rhos: np.ndarray) -> np.ndarray:
        own, far = matrix.diagonal() + rhos[:, None] * returning, np.abs(rhos) > _NEAR_ZERO * high
        if far.any():
            own[far] = (diagonals(spatial, rhos[far]) - 1) / rhos[far, None]
        total = np.array([spatial.lu(r).solve(sums, "T") for r in rhos])
        return np.hstack([own @ loadings, total @ loadings]) / spatial.n

    distinct, which = np.unique(rho, return_inverse=True)
    if len(distinct) <= _FEW:
        values = exact(distinct)[which]
    else:
        s, least = spatial.logit(rho), np.tile(sizes, 2) / high
        values = Interpolant(
            lambda nodes: exact(spatial.rho(nodes)),
            (s.min() - 0.005, s.max() + 0.005),
            lambda _, found: _TOLERANCE * np.maximum(np.abs(found), least),
        )(s)
    return np.array(np.split(values, 2, axis=1))
