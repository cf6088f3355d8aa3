"""Bias and coverage of dynamic panels over many simulated ones."""

import numpy as np
import pytest

import jaxspatial as js
from jaxspatial.models.regression.cases.dynamic import design

pytestmark = pytest.mark.slow


def model(sample, data):
    arguments = dict(sample.arguments)
    return js.SpatialRegression(arguments.pop("formula"), data, **arguments)


@pytest.mark.parametrize("effects", ["fixed", "two_way"])
def test_fit_and_sample_are_unbiased_and_cover(effects):
    errors, covered = [], []
    for seed in range(1000):
        sample = design(seed, effects=effects)
        built, truth = model(sample, sample.data), np.array(list(sample.truth.values()))
        fit, post = built.fit().summary(), built.sample(500, warmup=50, seed=seed).summary()
        errors.append([fit["estimate"] - truth, post["mean"] - truth])
        ends = fit[["lower", "upper"]].to_numpy().T, post[["hdi_lower", "hdi_upper"]].to_numpy().T
        covered.append([(lower < truth) & (truth < upper) for lower, upper in ends])
    bias, coverage = np.mean(errors, axis=0), np.mean(covered, axis=0)
    print(bias.round(4), coverage)
    assert np.abs(bias).max() < 0.02
    assert coverage.min() >= 0.9 and coverage.max() <= 0.97


@pytest.mark.filterwarnings("ignore:The fit has no time effect")
@pytest.mark.parametrize(
    ("effects", "call", "count"),
    [("fixed", "fit", 60), ("fixed", "sample", 40), ("two_way", "fit", 400)],
)
def test_forecasts_cover_at_every_step(effects, call, count):
    covered = []
    for seed in range(count):
        sample = design(seed, n=49, periods=28 if effects == "two_way" else 18, effects=effects)
        is_new = sample.data["time"] > sample.data["time"].max() - 3
        new = sample.data[is_new]
        table = getattr(model(sample, sample.data[~is_new]), call)().predict(new)
        y = new["y"].to_numpy()
        covered.append(((table["lower"] < y) & (y < table["upper"])).groupby("time").mean())
    coverage = np.mean(covered, axis=0)
    print(coverage)
    assert coverage.min() >= 0.93 and coverage.max() <= 0.97
