"""Dispersed starting points, in whitened coordinates."""

from typing import NamedTuple

import numpy as np

from jaxspatial.models.ivcar.prepare import Geometry


class Start(NamedTuple):
    """Each field has a leading chain axis."""

    delta: np.ndarray
    first: np.ndarray
    gamma: np.ndarray
    psi: np.ndarray
    omega22: np.ndarray
    sigma2: np.ndarray


def disperse(geometry: Geometry, rng: np.random.Generator, chains: int) -> Start:
    """Spread chains over the strength of endogeneity, the variances and the coefficients."""
    k, q, m = geometry.sizes
    gamma = rng.normal(0, 1, (chains, m))
    # Given γ, least squares of y − u₂γ on the regressors.
    delta = -gamma @ geometry.endogenous.T @ geometry.regressors + rng.normal(0, 2, (chains, k))
    psi, omega22, sigma2 = np.exp(rng.uniform(-1.5, 1, (3, chains)))
    first = rng.normal(0, 2, (chains, q, m))
    return Start(delta, first, gamma, psi, omega22[:, None, None] * np.eye(m), sigma2)
