"""A design with instruments and unequal variances, for the family's `cases.py`."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxspatial._errors import InputError, check_count
from jaxspatial._memory import check_fits
from jaxspatial.cases.contract import Sample
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights


def design(
    seed: int, n: int = 400, periods: int = 1, rho_lag: float = 0.4, rho_error: float = 0.0
) -> Sample:
    """y = φWy + 1 + x − price + u on a lattice, where z1 and z2 instrument the price.

    The innovations' standard deviation grows with |x|. With several periods, each unit has an
    effect that is correlated with x. `east` and `north` are the cells' coordinates.
    """
    if not max(abs(rho_lag), abs(rho_error)) < 1:
        raise InputError("rho_lag and rho_error must lie between -1 and 1.")
    height, width = squarest(check_count("n", n, 9))
    check_fits(200 * n * check_count("periods", periods), "These data", "Lower n or periods.")
    weights, rng = Weights.lattice(height, width), np.random.default_rng(seed)
    matrix = weights.row_standardized().sparse

    def spread(rho: float, values: np.ndarray) -> np.ndarray:
        return splu((sparse.eye_array(n) - rho * matrix).tocsc()).solve(values) if rho else values

    x, z1, z2, shock, noise = rng.standard_normal((5, n, periods))
    errors = (0.3 + 0.7 * np.abs(x)) * (0.6 * shock + 0.8 * noise)
    effect = (periods > 1) * rng.standard_normal((n, 1))
    x, price = x + effect, z1 + z2 + shock
    y = spread(rho_lag, 1 + effect + x - price + spread(rho_error, errors))
    unit, time = np.indices(y.shape)
    columns = {"id": unit, "time": time, "y": y, "x": x, "price": price, "z1": z1, "z2": z2}
    columns |= {"east": unit % width, "north": unit // width}
    arguments = {"formula": "y ~ x + [price ~ z1 + z2]", "weights": weights, "unit": "id"}
    arguments |= {"time": "time", "effects": "fixed"} if periods > 1 else {}
    truth = {"x": 1.0, "price": -1.0, "rho_lag": rho_lag}
    if rho_error:
        arguments["error"], truth["rho_error"] = True, rho_error
    return Sample(pd.DataFrame({k: v.ravel() for k, v in columns.items()}), truth, arguments)


DESIGNS = {"lag-instruments": design}
