"""Panels from a lag model, for the tests and benchmarks."""

import numpy as np
import pandas as pd

from jaxspatial.spatial.filters import make_filter
from jaxspatial.weights.core import Weights


def simulate(
    weights: Weights,
    periods: int = 12,
    regressors: int = 2,
    *,
    rho: float = 0.4,
    skewed: bool = False,
    correlation: float = 0.6,
    persistence: float = 0.5,
    seed: int = 0,
) -> tuple[pd.DataFrame, pd.Series]:
    """A long table of id, time, y, x1, x2, ..., and the true coefficients. W is row-standardised.

    Errors have unit variance and follow an AR(1) over time with this `correlation`. Their shocks
    are normal, or centred exponential if `skewed`. `persistence` is the share of a regressor's
    variance that is constant over time.
    """
    rng, shape = np.random.default_rng(seed), (weights.n, periods)
    lasting = rng.standard_normal((weights.n, 1, regressors))
    passing = rng.standard_normal((*shape, regressors))
    x = 2 + np.sqrt(persistence) * lasting + np.sqrt(1 - persistence) * passing
    errors = rng.exponential(size=shape) - 1 if skewed else rng.standard_normal(shape)
    for t in range(1, periods):
        errors[:, t] = correlation * errors[:, t - 1] + np.sqrt(1 - correlation**2) * errors[:, t]
    beta = np.resize([1.0, -0.5], regressors) * np.sqrt(2 / regressors)
    y = make_filter(weights, True).lu(rho).solve(1 + x @ beta + errors)
    names = [f"x{k + 1}" for k in range(regressors)]
    table = pd.DataFrame(x.reshape(-1, regressors), columns=names).assign(
        y=y.ravel(), id=weights.ids.repeat(periods), time=np.tile(np.arange(periods), weights.n)
    )
    return table, pd.Series([1.0, *beta, rho], ["Intercept", *names, "rho_lag"])
