"""Data from a lag model on a lattice, for the benchmark."""

import numpy as np
import pandas as pd

from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights


def simulate(n: int, seed: int = 0) -> tuple[pd.DataFrame, Weights]:
    """y = 0.5·Wy + 1 + x1 − x2 + ε, with row-standardised rook weights."""
    weights = Weights.lattice(*squarest(n))
    x1, x2, noise = np.random.default_rng(seed).standard_normal((3, n))
    matrix, y = weights.row_standardized().sparse, np.zeros(n)
    for _ in range(55):  # the series for (I − W/2)⁻¹ has then converged to rounding
        y = 0.5 * (matrix @ y) + 1 + x1 - x2 + noise
    return pd.DataFrame({"id": np.arange(n), "y": y, "x1": x1, "x2": x2}), weights
