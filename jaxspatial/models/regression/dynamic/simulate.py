"""Data from a dynamic panel on a lattice, for benchmarks and sweeps."""

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_count
from jaxspatial._memory import check_fits
from jaxspatial.spatial.filters import make_filter
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

_BURN_IN = 30  # periods


def simulate(
    n: int,
    periods: int = 15,
    seed: int = 0,
    rhos: tuple[float, float, float] = (0.3, 0.5, -0.1),
    slope: float = 1.0,
    time_effects: bool = False,
) -> tuple[pd.DataFrame, Weights]:
    """Periods 0 to `periods`, with row-standardised rook weights.

    The errors, the effects and x's own variation are standard normal, and x also holds half of
    its unit's effect.
    """
    weights = Weights.lattice(*squarest(check_count("n", n, 9)))
    rng, length = np.random.default_rng(seed), check_count("periods", periods, 2) + 1
    check_fits(100 * n * (length + _BURN_IN), "These data", "Lower n or periods.")
    (rho, tau, eta), spatial = rhos, make_filter(weights, True)
    if not abs(rho) < 1:
        raise InputError(f"rho_lag must lie between -1 and 1, not {rho!r}.")
    effects, (x, noise) = rng.standard_normal(n), rng.standard_normal((2, _BURN_IN + length, n))
    x += effects / 2
    y = slope * x + effects + noise + time_effects * rng.standard_normal((len(x), 1))
    lu, last = spatial.lu(rho), np.zeros(n)
    for t in range(len(y)):
        y[t] = last = lu.solve(y[t] + tau * last + eta * (spatial.matrix @ last))
    time, unit = np.indices((length, n))
    columns = {"id": unit, "time": time, "y": y[_BURN_IN:], "x": x[_BURN_IN:]}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}), weights
