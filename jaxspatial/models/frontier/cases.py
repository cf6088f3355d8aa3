"""The frontier in the harness, sweeps, calibration and the tests of every model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial.cases.contract import Estimate, Sample, as_estimate
from jaxspatial.cases.family import Case, Estimator, Family, Usage
from jaxspatial.cases.trial import Trial, until, variables_of
from jaxspatial.mcmc.program import Arrays
from jaxspatial.models.frontier import simulate
from jaxspatial.models.frontier.model import SpatialFrontier
from jaxspatial.weights.core import Weights


def _model(inputs: Any, **options: Any) -> SpatialFrontier:
    data, weights = inputs
    return SpatialFrontier("y ~ x", data, weights=weights, unit="firm", time="year", **options)


def design(
    seed: int, n: int = 100, periods: int = 10, scenario: int = 1, rho: float = 0.3
) -> Sample:
    """The two published scenarios of the spatial frontier."""
    data, weights = simulate.simulate(n, periods, scenario, rho, seed)
    arguments = {"formula": "y ~ x", "weights": weights, "unit": "firm", "time": "year"}
    return Sample(data, simulate.truth(scenario, rho), arguments)


def _estimate(
    model: SpatialFrontier, call: str, settings: dict[str, Any], sample: Sample
) -> Estimate:
    estimate = as_estimate(result := getattr(model, call)(**settings))
    if "own_inefficiency" not in sample.data:
        return estimate
    own = result.efficiency_draws("own_inefficiency").to_numpy().mean(axis=0)
    truth = sample.data["own_inefficiency"].to_numpy()[model._design.layout.rows]
    correlation = np.corrcoef(own[~np.isnan(own)], truth)[0, 1]
    return replace(estimate, statistics={"inefficiency_correlation": correlation})


def _trial(rng: np.random.Generator, time_varying: bool = True) -> Trial:
    """An unbalanced panel, with ρ of either sign."""
    weights, scale = Weights.lattice(3, 4), 0.005

    def inside(p: Arrays) -> Any:
        fine = (np.abs(p["beta"]) < 10).all(axis=-1) & (np.abs(p["rho"]) < 0.8) & (p["rate"] > 1)
        return fine & (p["sigma2"] < 1) & (p["sigma2_unit"] < 1)

    def draw() -> Arrays:
        p: dict[str, Any] = {name: scale / rng.gamma(0.5) for name in ("sigma2", "sigma2_unit")}
        p |= {"beta": rng.uniform(-10, 10, 2), "rho": rng.uniform(-1, 1)}
        return p | {"rate": rng.exponential(-1 / np.log(0.8))}

    p, x = until(draw, inside), rng.standard_normal((12, 4))
    own = rng.exponential(1 / p["rate"], (12, 4 if time_varying else 1))
    u = np.linalg.solve(np.eye(12) - p["rho"] * weights.row_standardized().sparse.toarray(), own)
    y = u + p["beta"][0] + p["beta"][1] * x + rng.normal(0, p["sigma2_unit"] ** 0.5, (12, 1))
    y += rng.normal(0, p["sigma2"] ** 0.5, x.shape)
    columns = dict(zip(("firm", "year", "y", "x"), (*np.indices(x.shape), y, x), strict=True))
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()}).drop([1, 6])
    options: dict[str, Any] = {"rho": "full", "time_varying": time_varying, "efficiency_draws": 400}
    model = _model((data, weights), **options)
    model._panel = model._panel._replace(variance_rate=np.float64(scale))  # not set from the data
    design, outcome = np.array([np.ones(len(data)), data["x"]]), data["y"].to_numpy()

    def misfit(p: Arrays) -> Any:
        return np.sum((outcome - p["beta"] @ design) ** 2, axis=-1) / p["sigma2"]

    def with_noise(p: Arrays, u: np.ndarray) -> Arrays:
        """The data say little about σ² alone, but given u its ratio to the noise is sharp."""
        errors = np.where(seen, y - p["beta"][..., 1, None, None] * x - u, np.nan)
        return p | {"noise": np.nanvar(errors, axis=-1).sum(axis=-1) / p["sigma2"]}

    def read(post: Any) -> Arrays:
        kept = post.stats["snapshot"].to_numpy() >= 0
        variables = {name: values[kept][None] for name, values in variables_of(post).items()}
        return with_noise(variables, post.efficiency_draws("inefficiency").to_numpy())

    seen = np.isin(np.arange(x.size), data.index).reshape(x.shape)
    return Trial(model, with_noise(p, u), inside, misfit, {"draws": 400, "warmup": 500}, read)


FAMILY = Family(
    stress="frontier",
    benchmarks={"frontier": Case(SpatialFrontier.simulate, _model, 100)},
    designs={"frontier": design},
    estimators=(Estimator(SpatialFrontier, _estimate),),
    trials={"frontier": _trial, "frontier-invariant": partial(_trial, time_varying=False)},
    small={"frontier": lambda: _model(SpatialFrontier.simulate(36, 4), efficiency_draws=40)},
    usages={
        "frontier": Usage(
            SpatialFrontier,
            options={"time": "year"},
            call="sample",
            refuses_self_links=True,
            weights="ordered",
        )
    },
)
