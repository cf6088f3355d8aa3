"""Data from a lag model on a lattice, for the benchmark."""

import numpy as np
import pandas as pd

from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights


def simulate(n: int, seed: int = 0, periods: int = 1) -> tuple[pd.DataFrame, Weights]:
    """y = 0.5·Wy + 1 + x1 − x2 + ε, with row-standardised rook weights.

    With several periods, each unit also has a standard normal effect.
    """
    weights, rng = Weights.lattice(*squarest(n)), np.random.default_rng(seed)
    x1, x2, noise = rng.standard_normal((3, n, periods))
    noise += (periods > 1) * rng.standard_normal((n, 1))
    matrix, y = weights.row_standardized().sparse, np.zeros((n, periods))
    for _ in range(55):  # the series for (I − W/2)⁻¹ has then converged to rounding
        y = 0.5 * (matrix @ y) + 1 + x1 - x2 + noise
    unit, time = np.indices(y.shape)
    columns = {"id": unit, "time": time, "y": y, "x1": x1, "x2": x2}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}), weights
