"""The simulation design of Ramírez Hassan and Montoya Blandón (2016), Table 1."""

import math

import numpy as np
import pandas as pd
from scipy.fft import idctn

from jaxspatial._errors import check_choice, check_count
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

# The second instrument's coefficient and the instruments' variance, by run.
_RUNS = {1: (0.0, 0.2), 2: (-1.0, 0.2), 3: (0.0, 2.0), 4: (-1.0, 2.0)}


def lattice_car(rows: int, cols: int, rng: np.random.Generator) -> np.ndarray:
    """An intrinsic CAR field with σ² = 1 on a rook lattice, whose eigenvectors are cosines."""
    down, across = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in (rows, cols))
    eigenvalues = down[:, None] + across
    eigenvalues[0, 0] = np.inf
    return idctn(rng.standard_normal((rows, cols)) / np.sqrt(eigenvalues), norm="ortho").ravel()


def simulate(n: int, run: int, seed: int) -> tuple[pd.DataFrame, Weights]:
    """A data set on the squarest lattice of n cells, and its weights."""
    n = check_count("n", n, 9)
    check_choice("run", run, tuple(_RUNS))
    rows, cols = squarest(n)
    weights = Weights.lattice(rows, cols)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    second, variance = _RUNS[run]
    z1, z2 = rng.normal(0, math.sqrt(variance), (2, n))
    u1, u2 = rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], n, method="cholesky").T
    v = 0.7 * math.sqrt(weights.n_links / n) * lattice_car(rows, cols, rng)
    x = 0.5 + 0.8 * z1 + second * z2 + u2
    columns = {"id": np.arange(n), "y": 0.7 - 1.2 * x + v + u1, "x": x, "z1": z1, "z2": z2, "v": v}
    return pd.DataFrame(columns), weights
