"""Data from a probit or tobit on a lattice, for benchmarks and sweeps."""

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_count, check_probability
from jaxspatial._memory import check_fits
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

SLOPES = {"x1": 1.0, "x2": -0.5}
_STRONGEST = 0.99


def simulate(
    n: int, seed: int = 0, rho_lag: float = 0.5, rho_error: float = 0.0, share: float = 0.5
) -> tuple[pd.DataFrame, Weights]:
    """z = φWz + a + x1 − x2/2 + u on a rook lattice, with σ = 1 and row-standardised W.

    The intercept makes about `share` of z positive. The column `event` is z > 0, and `amount` is
    z censored at 0.
    """
    from scipy.special import ndtri

    weights, share = (
        Weights.lattice(*squarest(check_count("n", n, 9))),
        check_probability("share", share),
    )
    if max(abs(rho_lag), abs(rho_error)) > _STRONGEST:
        raise InputError(f"rho_lag and rho_error must lie within ±{_STRONGEST}.")
    check_fits(200 * n, "These data", "Lower n.")
    matrix = weights.row_standardized().sparse
    x1, x2, noise = np.random.default_rng(seed).standard_normal((3, n))

    def spread(rho: float, shock: np.ndarray) -> np.ndarray:
        total = shock
        for _ in range(int(36 / (1 - abs(rho)))):  # the series has then converged to rounding
            total = shock + rho * (matrix @ total)
        return total

    z = spread(rho_lag, SLOPES["x1"] * x1 + SLOPES["x2"] * x2 + spread(rho_error, noise))
    z += ndtri(share) * z.std()
    columns = {"id": np.arange(n), "event": 1.0 * (z > 0), "amount": z.clip(0), "x1": x1, "x2": x2}
    return pd.DataFrame(columns), weights
