"""Panels with gaps, and Baltagi's errors, in the harness, sweeps, calibration and shared tests."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxspatial._errors import check_choice, check_count
from jaxspatial.cases.contract import Sample
from jaxspatial.cases.family import Case
from jaxspatial.cases.trial import Trial, between, log_uniform, until
from jaxspatial.mcmc.program import Arrays
from jaxspatial.models.regression.marginal.panel import among_rows
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.weights.builders import squarest
from jaxspatial.weights.core import Weights


def _draw(
    rng: np.random.Generator, weights: Weights, periods: int, gaps: str | None, share: float, p: Any
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """A table and W on its rows. The effects are outside the error filter.

    Every unit keeps one period, and loses each of the others with the chance `share`.
    """
    unit, time = np.divmod(np.arange(weights.n * periods), periods)
    kept = (rng.random(len(unit)) >= share) | (time == rng.integers(periods, size=weights.n)[unit])
    if gaps == "absent":
        unit, time, kept = unit[kept], time[kept], kept[kept]
    w, eye = among_rows(weights.sparse, unit, time, True)[0], sparse.eye_array(len(unit))
    x, errors = rng.standard_normal((2, len(unit)))
    y = np.sqrt(p["sigma2"]) * spsolve((eye - float(p.get("rho_error", 0)) * w).tocsr(), errors)
    y += rng.normal(0, np.sqrt(p.get("sigma2_unit", 1)), weights.n)[unit]
    y = spsolve((eye - float(p["rho_lag"]) * w).tocsr(), y + np.polyval(p["beta"][::-1], x))
    return pd.DataFrame({"id": unit, "time": time, "y": np.where(kept, y, np.nan), "x": x}), w


def design(
    seed: int,
    n: int = 100,
    periods: int = 3,
    gaps: str = "absent",
    share: float = 0.3,
    effects: str = "fixed",
    rho_error: float = 0.0,
) -> Sample:
    """y = 0.5·Wy + 1 + x + effect + u on a lattice, with about `share` of the rows lost."""
    check_choice("gaps", gaps, ("absent", "unknown"))
    weights = Weights.lattice(*squarest(check_count("n", n, 9)))
    truth = {"rho_lag": 0.5, "sigma2": 1.0} | ({"rho_error": rho_error} if rho_error else {})
    shape = check_count("periods", periods, 2), gaps, share
    data = _draw(np.random.default_rng(seed), weights, *shape, truth | {"beta": [1, 1]})[0]
    arguments = {"formula": "y ~ x", "weights": weights, "unit": "id", "time": "time"}
    arguments |= {"gaps": gaps, "effects": effects, "error": bool(rho_error)}
    if rho_error and effects == "random":
        arguments["error_structure"] = "baltagi"
    return Sample(data, truth | {"x": 1.0}, arguments)


def _model(sample: Sample) -> SpatialRegression:
    return SpatialRegression(data=sample.data, **sample.arguments)


def _trial(rng: np.random.Generator, gaps: str | None, effects: str) -> Trial:
    """A lag model with gaps, or else a balanced one with Baltagi's errors too."""
    weights, is_random = Weights.lattice(4, 5), effects == "random"
    rhos = ["rho_lag"] if gaps else ["rho_lag", "rho_error"]

    def inside(p: Arrays) -> Any:
        fine = between(p["sigma2"], 0.1, 10) & (p.get("sigma2_unit", 0) < 20 * p["sigma2"])
        largest = np.abs([p[name] for name in rhos]).max(axis=0)
        return fine & (largest < 0.95) & (np.abs(p["beta"]).max(axis=-1) < 5)

    def draw() -> Arrays:
        p = dict(zip(rhos, rng.uniform(-1, 1, 2), strict=False))
        p |= {"beta": rng.uniform(-5, 5, 1 + is_random), "sigma2": log_uniform(rng, 0.1, 10)}
        return p | ({"sigma2_unit": p["sigma2"] * (1 / rng.random() - 1)} if is_random else {})

    truth = until(draw, inside)
    with_level = truth | {"beta": np.r_[0, truth["beta"]][-2:]}
    data, w = _draw(rng, weights, 4, gaps, 0.25 * bool(gaps), with_level)
    filled = data["y"].fillna(0).to_numpy()
    columns = pd.DataFrame({"y": filled, "lag": w @ filled, "x": data["x"]})
    changes = columns.groupby(data["id"]).diff().dropna().to_numpy().T

    def misfit(p: Arrays) -> Any:
        slopes = np.stack([p["rho_lag"], p["beta"][..., -1]], axis=-1)
        return np.sum((changes[0] - slopes @ changes[1:]) ** 2, axis=-1) / p["sigma2"]

    options: dict[str, Any] = {"error": True, "error_structure": "baltagi"}
    options = ({"gaps": gaps} if gaps else options) | {"effects": effects, "time": "time"}
    model = SpatialRegression("y ~ x", data, weights=weights, unit="id", **options)
    return Trial(model, truth, inside, misfit, {"draws": 500, "warmup": 100})


BENCHMARKS = {"panel-gaps": Case(lambda size: design(0, size, 5, "unknown", 0.2), _model, 400)}
DESIGNS = {"gaps": design}
TRIALS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "panel-absent": partial(_trial, gaps="absent", effects="fixed"),
    "panel-unknown": partial(_trial, gaps="unknown", effects="random"),
    "panel-baltagi": partial(_trial, gaps=None, effects="random"),
}
SMALL = {"regression-gaps": lambda: _model(design(0, 36, 4, "unknown"))}
