"""Dynamic panels in the harness, sweeps, calibration and the tests of every model."""

from typing import Any

import numpy as np
import pandas as pd

from jaxspatial.cases.contract import Sample
from jaxspatial.cases.family import Case, Usage
from jaxspatial.cases.trial import Trial, between, log_uniform
from jaxspatial.mcmc.program import Arrays
from jaxspatial.models.regression.dynamic.prepare import RHOS
from jaxspatial.models.regression.dynamic.simulate import simulate
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.weights.core import Weights

_ARGUMENTS: dict[str, Any] = {"unit": "id", "time": "time", "dynamic": True}
_BOX = np.array([0.3, 0.4, 0.25])  # limits on |ρ|, |τ| and |η|, within which all is stable


def _model(inputs: tuple[pd.DataFrame, Weights]) -> SpatialRegression:
    return SpatialRegression("y ~ x", inputs[0], weights=inputs[1], effects="fixed", **_ARGUMENTS)


def design(
    seed: int,
    n: int = 100,
    periods: int = 15,
    effects: str = "fixed",
    rho_lag: float = 0.3,
    rho_time: float = 0.5,
    rho_space_time: float = -0.1,
    slope: float = 1.0,
) -> Sample:
    """A dynamic panel on a lattice, with `periods` after the first."""
    rhos = rho_lag, rho_time, rho_space_time
    data, weights = simulate(n, periods, seed, rhos, slope, effects == "two_way")
    truth = {"x": slope, **dict(zip(RHOS, rhos, strict=True)), "sigma2": 1.0}
    arguments = {"formula": "y ~ x", "weights": weights, "effects": effects, **_ARGUMENTS}
    return Sample(data, truth, arguments)


def _trial(rng: np.random.Generator) -> Trial:
    """Lancaster's prior is flat in the effects, and proportional to exp(b) in (ρ, τ, η).

    A flat prior is stood in for by effects 20 times the errors' size.
    """
    weights, n, periods = Weights.lattice(3, 4), 12, 3
    w = weights.row_standardized().sparse.toarray()
    thetas = rng.uniform(-_BOX, _BOX, (4000, 3))
    omega, (rho, tau, eta) = np.linalg.eigvals(w).real, thetas.T[..., None]
    roots = (tau + eta * omega) / (1 - rho * omega)
    prior = np.exp(np.sum(2 * roots / 3 + roots**2 / 6, axis=1))
    rho, tau, eta = theta = thetas[rng.choice(len(thetas), p=prior / prior.sum())]
    beta, sigma2 = rng.uniform(-5, 5, 1), log_uniform(rng, 0.1, 10)
    x, y = rng.standard_normal((2, periods + 1, n))
    errors = np.sqrt(sigma2) * (20 * rng.standard_normal(n) + rng.standard_normal(y.shape))
    for t in range(1, periods + 1):
        past = tau * y[t - 1] + eta * w @ y[t - 1]
        y[t] = np.linalg.solve(np.eye(n) - rho * w, past + beta * x[t] + errors[t])
    time, unit = np.indices(y.shape)
    table = {"id": unit, "time": time, "y": y, "x": x}
    columns = np.array([y[1:], y[1:] @ w.T, y[:-1], y[:-1] @ w.T, x[1:]])
    columns = np.diff(columns, axis=1).reshape(len(columns), -1)  # free of the effects

    def inside(p: Arrays) -> Any:
        fine = (np.abs(p["beta"][..., 0]) < 5) & between(p["sigma2"], 0.1, 10)
        return fine & (np.abs(np.stack([p[name] for name in RHOS], axis=-1)) < _BOX).all(axis=-1)

    def misfit(p: Arrays) -> Any:
        slopes = np.stack([*(p[name] for name in RHOS), p["beta"][..., 0]], axis=-1)
        return np.sum((columns[0] - slopes @ columns[1:]) ** 2, axis=-1) / p["sigma2"]

    truth = {"beta": beta, **dict(zip(RHOS, theta, strict=True)), "sigma2": sigma2}
    model = _model((pd.DataFrame({name: z.ravel() for name, z in table.items()}), weights))
    truth = {name: np.asarray(value) for name, value in truth.items()}
    return Trial(model, truth, inside, misfit, {"draws": 500, "warmup": 100})


BENCHMARKS = {"dynamic": Case(simulate, _model, 400)}
DESIGNS = {"dynamic": design}
TRIALS = {"dynamic": _trial}
SMALL = {"dynamic": lambda: _model(simulate(36, periods=12))}
USAGES = {
    "dynamic": Usage(
        SpatialRegression,
        options={"effects": "fixed", "time": "year", "dynamic": "time"},
        without_weights={"lag": False},
    )
}
