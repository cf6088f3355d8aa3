"""The two published simulation scenarios."""

import numbers

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_choice, check_count
from jaxspatial._memory import check_fits
from jaxspatial.models.frontier.laws import LAWS
from jaxspatial.models.frontier.truncated import Truncated
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

_RATES = {1: 4.0, 2: 10.0}


def truth(scenario: int, rho: float) -> dict[str, float]:
    """The parameters of a scenario."""
    return {"x": 1.0, "rho": rho, "rate": _RATES[scenario], "sigma2": 0.01, "sigma2_unit": 0.05}


def simulate(
    n: int, periods: int, scenario: int, rho: float, seed: int, inefficiency: str = "exponential"
) -> tuple[pd.DataFrame, Weights]:
    """A cost frontier on a rook lattice, with σ² = 0.01 and σ²_unit = 0.05."""
    check_choice("scenario", scenario, tuple(_RATES))
    check_choice("inefficiency", inefficiency, LAWS)
    if not isinstance(rho, numbers.Real) or not -1 < float(rho) < 1:
        raise InputError(f"rho must lie between -1 and 1, not {rho!r}.")
    weights = Weights.lattice(*squarest(check_count("n", n, 4)))
    rng = np.random.default_rng(check_count("seed", seed, 0))
    shape = (n, check_count("periods", periods))
    check_fits(100 * n * periods, "These data", "Lower n or periods.")
    own, x = rng.exponential(1 / _RATES[scenario], shape), rng.standard_normal(shape)
    if inefficiency != "exponential":  # at the same quantiles, and with the same sd
        law = Truncated(1.0, -0.5 * (inefficiency == "truncated_normal"))
        own = law.quantile(-np.expm1(-_RATES[scenario] * own))
        own /= _RATES[scenario] * np.sqrt(law.moments()[1])
    u = SpatialFilter(weights.row_standardized().sparse).lu(rho).solve(own)
    y = 1 + x + rng.normal(0, 0.05**0.5, (n, 1)) + u + rng.normal(0, 0.1, shape)
    firm, year = np.indices(shape)
    columns = {"firm": firm, "year": year + 1, "y": y, "x": x, "own_inefficiency": own}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}), weights
