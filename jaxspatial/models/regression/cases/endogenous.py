"""Endogenous regressors' posterior in the harness, sweeps, calibration and tests."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxspatial._errors import InputError, check_count
from jaxspatial._memory import check_fits
from jaxspatial.cases.contract import Sample
from jaxspatial.cases.family import Case
from jaxspatial.cases.trial import Trial, between, until
from jaxspatial.mcmc.program import Arrays
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights


def design(seed: int, n: int = 400, strength: float = 1.0, correlation: float = 0.6) -> Sample:
    """y = 0.5·Wy + 1 + x − price + u₁ on a lattice, with price = x + strength·z + u₂.

    The errors are standard normal, with this correlation. The first-stage F is about n·strength².
    """
    if not abs(correlation) < 1:
        raise InputError(f"correlation must lie between -1 and 1, not {correlation!r}.")
    check_fits(200 * check_count("n", n, 16), "These data", "Lower n.")
    weights = Weights.lattice(*squarest(n))
    x, z, shock, noise = np.random.default_rng(seed).standard_normal((4, n))
    price, errors = (
        x + strength * z + shock,
        correlation * shock + (1 - correlation**2) ** 0.5 * noise,
    )
    system = sparse.eye_array(n) - 0.5 * weights.row_standardized().sparse
    y = spsolve(system.tocsc(), 1 + x - price + errors)
    return Sample(
        pd.DataFrame({"id": np.arange(n), "y": y, "x": x, "price": price, "z": z}),
        {"x": 1.0, "price": -1.0, "rho_lag": 0.5, "sigma2": 1.0},
        {"formula": "y ~ x + [price ~ z]", "weights": weights, "unit": "id"},
    )


def _model(sample: Sample) -> SpatialRegression:
    return SpatialRegression(data=sample.data, **sample.arguments)


def _trial(rng: np.random.Generator, panel: bool = False) -> Trial:
    """Instruments from useless to strong. The panel has two-way effects, and the price's lag."""
    weights, periods = Weights.lattice(*((4, 5) if panel else (7, 7))), 4 if panel else 1
    units, times = np.divmod(np.arange(n := weights.n * periods), periods)
    w = np.kron(weights.row_standardized().sparse.toarray(), np.eye(periods))
    z = rng.standard_normal(n)
    instruments = np.column_stack([z, w @ z] if panel else [np.ones(n), z])

    def inside(p: Arrays) -> Any:
        variances = np.diagonal(p["omega"], axis1=-1, axis2=-2)
        fine = between(variances, 0.1, 10).all(axis=-1) & (np.abs(p["beta"]) < 5).all(axis=-1)
        fine &= (np.abs(p["first_stage"]) < 3).all(axis=(-1, -2))
        return fine & (np.abs(p["rho_lag"]) < 0.95)

    def draw() -> Arrays:
        # The prior is uniform in 1/√Ω₁₁, in Ω₂₂ and in the correlation's angle.
        sds = np.array([1 / rng.uniform(0.1**0.5, 10**0.5), rng.uniform(0.1, 10) ** 0.5])
        r = np.cos(np.pi * rng.random())
        omega = np.outer(sds, sds) * np.array([[1, r], [r, 1]])
        p = {"beta": rng.uniform(-5, 5, 2), "first_stage": rng.uniform(-3, 3, (1, 2))}
        return p | {"omega": omega, "sigma2": omega[0, 0], "rho_lag": rng.uniform(-1, 1)}

    p = until(draw, inside)
    errors = rng.standard_normal((n, 2)) @ np.linalg.cholesky(p["omega"]).T
    errors += panel * (rng.standard_normal((weights.n, 2))[units] + times[:, None])
    price = instruments @ p["first_stage"][0] + errors[:, 1]
    x = np.column_stack([price, w @ price] if panel else [np.ones(n), price])
    y = np.linalg.solve(np.eye(n) - p["rho_lag"] * w, x @ p["beta"] + errors[:, 0])

    def misfit(p: Arrays) -> Any:
        # Differences within a unit, and then between two units, are free of the fixed effects.
        e = y - p["rho_lag"][..., None] * (w @ y) - p["beta"] @ x.T
        e = e.reshape(*e.shape[:-1], -1, periods)
        return np.sum((np.diff(np.diff(e), axis=-2) if panel else e) ** 2, (-1, -2)) / p["sigma2"]

    data = pd.DataFrame({"id": units, "t": times, "y": y, "price": price, "z": z})
    options: dict[str, Any] = (
        {"time": "t", "effects": "two_way", "durbin": ["price"]} if panel else {}
    )
    model = SpatialRegression("y ~ [price ~ z]", data, weights=weights, unit="id", **options)
    return Trial(model, p, inside, misfit, {"draws": 500, "warmup": 200})


BENCHMARKS = {"lag-endogenous": Case(lambda size: design(0, size), _model, 2500)}
DESIGNS = {"lag-endogenous": design}
TRIALS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "lag-endogenous": _trial,
    "panel-endogenous": partial(_trial, panel=True),
}
SMALL = {"lag-endogenous": lambda: _model(design(0, 100))}
