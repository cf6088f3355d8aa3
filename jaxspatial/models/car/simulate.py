"""BYM2 data on a lattice, whose intrinsic CAR is diagonal in the cosine transform."""

import numbers

import numpy as np
import pandas as pd
from scipy import fft

from jaxspatial._errors import InputError, check_choice, check_count
from jaxspatial.models.car.families import COUNTS, FAMILIES, draw_outcome, inverse_link
from jaxspatial.weights.core import Weights

SLOPE, PSI, NU = 0.3, 0.1, 4.0


def _scaled_field(rng: np.random.Generator, rows: int, cols: int) -> np.ndarray:
    values = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(m) / m) for m in (rows, cols)))
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 0)
    down, across = (fft.idct(np.eye(m), axis=0, norm="ortho") for m in (rows, cols))
    scale = np.exp(np.mean(np.log(down**2 @ inverse @ across.T**2)))
    return (
        down @ (rng.standard_normal(values.shape) * np.sqrt(inverse / scale)) @ across.T
    ).ravel()


def draw(
    n: int, family: str, mean: float, sigma: float, phi: float, seed: int
) -> tuple[pd.DataFrame, Weights]:
    """See `CARRegression.simulate`."""
    check_choice("family", family, FAMILIES)
    real = all(isinstance(x, numbers.Real) and np.isfinite(x) for x in (mean, sigma, phi))
    if not (real and mean > 0 and sigma >= 0 and 0 <= phi <= 1):
        raise InputError("simulate needs mean > 0, sigma of 0 or more, and phi from 0 to 1.")
    rng, rows = (
        np.random.default_rng(check_count("seed", seed, 0)),
        round(check_count("n", n, 4) ** 0.5),
    )
    cols = round(n / rows)
    weights, (x, v) = Weights.lattice(rows, cols), rng.standard_normal((2, rows * cols))
    effect = sigma * (np.sqrt(phi) * _scaled_field(rng, rows, cols) + np.sqrt(1 - phi) * v)
    size = mean * rng.uniform(0.5, 1.5, len(x))
    if family not in COUNTS:
        size = np.ceil(2 * size) if family == "binomial" else np.ones(len(x))
    expected = size * inverse_link(family, SLOPE * x + effect)
    y = draw_outcome(family, rng, expected, size, PSI, NU if family == "student_t" else None)
    columns = {"id": weights.ids, "y": y, "x": x, "size": size, "effect": effect}
    return pd.DataFrame(columns), weights
