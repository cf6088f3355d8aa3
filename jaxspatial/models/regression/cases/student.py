"""Student-t errors in the harness, sweeps, calibration and tests, for the family's `cases.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxspatial import datasets
from jaxspatial._errors import InputError, check_count
from jaxspatial._memory import check_fits
from jaxspatial.cases.contract import Sample
from jaxspatial.cases.family import Case
from jaxspatial.cases.trial import Trial, between, log_uniform, until
from jaxspatial.mcmc.program import Arrays
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights

TURNOUT = "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"


def design(seed: int, n: int = 400, nu: float = 4.0) -> Sample:
    """y = 0.5·Wy + 1 + x1 − x2 + ε on a lattice, where ε is Student-t with a scale of 1."""
    if not nu > 1:
        raise InputError(f"nu must be over 1, not {nu!r}.")
    check_fits(200 * check_count("n", n, 9), "These data", "Lower n.")
    weights, rng = Weights.lattice(*squarest(n)), np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, n))
    system = sparse.eye_array(n) - 0.5 * weights.row_standardized().sparse
    y = spsolve(system.tocsc(), 1 + x1 - x2 + rng.standard_t(nu, n))
    return Sample(
        pd.DataFrame({"id": np.arange(n), "y": y, "x1": x1, "x2": x2}),
        {"x1": 1.0, "x2": -1.0, "rho_lag": 0.5, "sigma2": 1.0, "nu": nu},
        {"formula": "y ~ x1 + x2", "weights": weights, "unit": "id", "errors": "student_t"},
    )


def _model(sample: Sample) -> SpatialRegression:
    return SpatialRegression(data=sample.data, **sample.arguments)


def _counties(inputs: Any) -> SpatialRegression:
    return SpatialRegression(TURNOUT, inputs[0], weights=inputs[1], unit="FIPS", errors="student_t")


def _trial(
    rng: np.random.Generator, side: int, error: bool = False, effects: str | None = None
) -> Trial:
    """A lag model on a lattice, with three periods if it has effects."""
    weights, periods = Weights.lattice(side, side), 3 if effects else 1
    units, times = np.divmod(np.arange(n := weights.n * periods), periods)
    w = np.kron(weights.row_standardized().sparse.toarray(), np.eye(periods))
    x = np.column_stack([np.ones(n), rng.standard_normal(n)])[:, int(effects == "fixed") :]

    def inside(p: Arrays) -> Any:
        fine = (np.abs(p["beta"]) < 5).all(axis=-1) & between(p["sigma2"], 0.1, 10) & (p["nu"] > 1)
        fine &= (np.abs(p["rho_lag"]) < 0.95) & (np.abs(p.get("rho_error", 0)) < 0.95)
        return fine & (p.get("sigma2_unit", 0) < 20 * p["sigma2"])

    def draw() -> Arrays:
        p = {"beta": rng.uniform(-5, 5, x.shape[1]), "sigma2": log_uniform(rng, 0.1, 10)}
        p |= {"rho_lag": rng.uniform(-1, 1), "nu": rng.gamma(2, 3)}
        p |= {"rho_error": rng.uniform(-1, 1)} if error else {}
        ratio = 1 / rng.random() - 1
        return p | ({"sigma2_unit": p["sigma2"] * ratio} if effects == "random" else {})

    p = until(draw, inside)
    u = p["sigma2"] ** 0.5 * rng.standard_t(p["nu"], n)
    u += bool(effects) * rng.normal(0, p.get("sigma2_unit", 1) ** 0.5, weights.n)[units]
    y = x @ p["beta"] + np.linalg.solve(np.eye(n) - p.get("rho_error", 0) * w, u)
    y = np.linalg.solve(np.eye(n) - p["rho_lag"] * w, y)

    def misfit(p: Arrays) -> Any:
        e = y - p["rho_lag"][..., None] * (w @ y) - p["beta"] @ x.T
        e = np.diff(e.reshape(*e.shape[:-1], -1, periods)) if effects else e[..., None]
        return np.log1p(e**2 / (p["nu"] * p["sigma2"])[..., None, None]).sum(axis=(-1, -2))

    data = pd.DataFrame({"id": units, "t": times, "y": y, "x": x[:, -1]})
    options: dict[str, Any] = {"error": error, "effects": effects, "time": "t" if effects else None}
    model = SpatialRegression(
        "y ~ x", data, weights=weights, unit="id", errors="student_t", nu=(2, 1 / 3), **options
    )
    return Trial(model, p, inside, misfit, {"draws": 500, "warmup": 200})


BENCHMARKS = {
    "student-t": Case(lambda size: design(0, size), _model, 2500),
    "student-t-counties": Case(lambda size: datasets.elect80("k4"), _counties),
}
DESIGNS = {"lag-student-t": design}
TRIALS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "student-t": partial(_trial, side=12),
    "student-t-both": partial(_trial, side=6, error=True),
    "student-t-random": partial(_trial, side=4, error=True, effects="random"),
    "student-t-fixed": partial(_trial, side=4, effects="fixed"),
}
SMALL = {"student-t": lambda: _model(design(0, 100))}
