"""Data from a lag model on a lattice, for benchmarks and sweeps."""

import numpy as np
import pandas as pd

from jaxspatial._errors import check_count
from jaxspatial._memory import check_fits
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

TRUTH = {"x1": 1.0, "x2": -1.0, "rho_lag": 0.5, "sigma2": 1.0}


def draw(n: int, periods: int, seed: int, copies: int) -> tuple[list[pd.DataFrame], Weights]:
    """Data sets from y = 0.5·Wy + 1 + x1 − x2 + ε, with row-standardised rook weights.

    With several periods, each unit also has a standard normal effect, which the data sets share.
    """
    weights = Weights.lattice(*squarest(check_count("n", n, 9)))
    rng, shape = np.random.default_rng(seed), (n, check_count("periods", periods))
    check_fits(100 * copies * n * periods, "These data", "Lower n or periods.")
    shocks = rng.standard_normal((copies, 3, *shape))
    level = 1 + (periods > 1) * rng.standard_normal((n, 1))
    matrix, (unit, time), tables = weights.row_standardized().sparse, np.indices(shape), []
    for x1, x2, noise in shocks:
        y = np.zeros(shape)
        for _ in range(55):  # the series for (I − W/2)⁻¹ has then converged to rounding
            y = 0.5 * (matrix @ y) + level + x1 - x2 + noise
        columns = {"id": unit, "time": time, "y": y, "x1": x1, "x2": x2}
        tables.append(pd.DataFrame({name: values.ravel() for name, values in columns.items()}))
    return tables, weights


def simulate(n: int, seed: int = 0, periods: int = 1) -> tuple[pd.DataFrame, Weights]:
    """One such data set."""
    (data,), weights = draw(n, periods, seed, 1)
    return data, weights
