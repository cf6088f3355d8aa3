"""The simulation design of Ramírez Hassan and Montoya Blandón (2016), Table 1."""

import math
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.fft import idctn

from jaxspatial._errors import check_choice, check_count
from jaxspatial._memory import check_fits
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

# The second instrument's coefficient and the instruments' variance, by run.
_RUNS = {1: (0.0, 0.2), 2: (-1.0, 0.2), 3: (0.0, 2.0), 4: (-1.0, 2.0)}
_ERROR_ROOT = np.array([[1, 0], [-0.5, math.sqrt(0.75)]])  # unit variances, covariance −0.5
_SAR_RHO = 0.7
TRUTH = {"Intercept": 0.7, "x": -1.2}


def lattice_car(rows: int, cols: int, rng: np.random.Generator) -> np.ndarray:
    """An intrinsic CAR field with σ² = 1 on a rook lattice, whose eigenvectors are cosines."""
    down, across = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in (rows, cols))
    eigenvalues = down[:, None] + across
    eigenvalues[0, 0] = np.inf
    return idctn(rng.standard_normal((rows, cols)) / np.sqrt(eigenvalues), norm="ortho").ravel()


@lru_cache(maxsize=4)
def _rook(n: int) -> Weights:
    return Weights.lattice(*squarest(n))


@lru_cache(maxsize=2)
def _root(n: int, misspecification: str) -> np.ndarray:
    """Turns standard normals into a CAR field on the queen lattice, or a SAR field on the rook."""
    check_fits(32 * n * n, f"A misspecified field on {n:,} cells", "Lower n.")
    if misspecification == "sar":
        return np.linalg.inv(np.eye(n) - _SAR_RHO * _rook(n).row_standardized().sparse.toarray())
    queen = Weights.lattice(*squarest(n), "queen").sparse.toarray()
    values, vectors = np.linalg.eigh(np.diag(queen.sum(axis=1)) - queen)
    # The symmetric root does not depend on which eigenvectors LAPACK picks.
    return (
        0.7 * math.sqrt(queen.sum() / n) * (vectors[:, 1:] / np.sqrt(values[1:])) @ vectors[:, 1:].T
    )


def draw(
    n: int, run: int, seed: int, misspecification: str = "none", copies: int = 1
) -> tuple[list[pd.DataFrame], Weights]:
    """Data sets that share their spatial effects, on the squarest lattice of n cells."""
    weights = _rook(n := check_count("n", n, 9))
    check_choice("run", run, tuple(_RUNS))
    check_choice("misspecification", misspecification, ("none", "student", "queen", "sar"))
    rng, (second, variance) = np.random.default_rng(check_count("seed", seed, 0)), _RUNS[run]

    def shocks() -> np.ndarray:
        z = rng.normal(0, math.sqrt(variance), (2, n))
        u = _ERROR_ROOT @ rng.standard_normal((n, 2)).T
        return np.vstack(
            [z, u / np.sqrt(rng.chisquare(3, n) / 3) if misspecification == "student" else u]
        )

    first = shocks()
    if misspecification in ("queen", "sar"):
        v = _root(n, misspecification) @ rng.standard_normal(n)
    else:
        v = 0.7 * math.sqrt(weights.n_links / n) * lattice_car(*squarest(n), rng)
    tables = []
    for z1, z2, u1, u2 in [first, *(shocks() for _ in range(copies - 1))]:
        x = 0.5 + 0.8 * z1 + second * z2 + u2
        y = TRUTH["Intercept"] + TRUTH["x"] * x + v + u1
        tables.append(
            pd.DataFrame({"id": np.arange(n), "y": y, "x": x, "z1": z1, "z2": z2, "v": v})
        )
    return tables, weights
