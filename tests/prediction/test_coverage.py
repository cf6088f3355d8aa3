"""95% predictive intervals cover 93–97% of new outcomes, in every family."""

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js
from jaxspatial.models.distance.simulate import simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

MAP = js.Weights.lattice(20, 20, "queen")


def assert_covers(replicate, rows=3000):
    """`replicate` gives a table of predictions and the outcomes, from a generator."""
    rng, hits = np.random.default_rng(0), []
    while len(hits) < rows:
        table, y = replicate(rng)
        hits += list((table["lower"].to_numpy() <= y) & (y <= table["upper"].to_numpy()))
    print(f"covered {np.mean(hits):.1%} of {len(hits):,}")
    assert 0.93 <= np.mean(hits) <= 0.97


def hold_out(rng, data, w, model, call, formula="y ~ x", share=0.1, **options):
    """Predict a scattered share of the units from the others."""
    is_new = data["id"].isin(rng.choice(w.n, int(share * w.n), replace=False))
    old, new = data[~is_new], data[is_new]
    fitted = model(formula, old, weights=w.subset(old["id"].unique()), unit="id", **options)
    return getattr(fitted, call)().predict(new, weights=w), new["y"].to_numpy()


def lagged(rng, rows=1, lag=0.5, error=0.0, by_unit=0.0, by_period=0.0, nested=False):
    """So many rows for each unit of the map."""
    w, eye = MAP.row_standardized().sparse.toarray(), np.eye(MAP.n)

    def spill(rho, z):
        shared = z.mean(axis=1, keepdims=True) if nested else z
        return z + np.linalg.solve(eye - rho * w, shared) - shared

    x, noise = rng.standard_normal((2, MAP.n, rows))
    noise += by_unit * rng.standard_normal((MAP.n, 1))
    y = spill(lag, 1 + x + by_period * rng.standard_normal(rows) + spill(error, noise))
    cells = pd.MultiIndex.from_product([MAP.ids, range(rows)], names=["id", "t"])
    return cells.to_frame(index=False).assign(x=x.ravel(), y=y.ravel())


@pytest.mark.parametrize(
    ("call", "truth", "options"),
    [
        ("fit", {}, {}),
        ("sample", {}, {"durbin": True}),
        ("fit", {"lag": 0, "error": 0.7}, {"lag": False, "error": True}),
        ("fit", {"error": 0.4}, {"error": True}),
        ("fit", {"rows": 3, "by_unit": 1, "nested": True}, {"effects": "random"}),
        ("fit", {"rows": 3, "by_unit": 1}, {"effects": "random", "time": "t"}),
        ("fit", {"rows": 3, "by_unit": 1}, {"effects": "fixed", "time": "t"}),
    ],
)
def test_new_units_of_a_regression(call, truth, options):
    assert_covers(
        lambda rng: hold_out(rng, lagged(rng, **truth), MAP, js.SpatialRegression, call, **options),
        2000 * truth.get("rows", 1),
    )


@pytest.mark.parametrize(
    ("call", "effects", "truth"),
    [
        ("fit", "pooled", {}),
        ("sample", "random", {"by_unit": 1}),
        ("fit", "fixed", {"by_unit": 1}),
        ("fit", "two_way", {"by_unit": 1, "by_period": 0.3}),
    ],
)
def test_a_new_period(call, effects, truth):
    def replicate(rng):
        data = lagged(rng, 9, **truth)
        old, new = data[data["t"] < 8], data[data["t"] == 8]
        model = js.SpatialRegression(
            "y ~ x", old, weights=MAP, unit="id", time="t", effects=effects
        )
        return getattr(model, call)().predict(new), new["y"].to_numpy()

    assert_covers(replicate, 20_000 if effects == "two_way" else 3000)


@pytest.mark.parametrize(
    ("formula", "call"),
    [("y ~ [x ~ z1 + z2]", "sample"), ("y ~ [x ~ z1 + z2]", "fit"), ("y ~ x", "fit")],
)
def test_new_units_of_ivcar(formula, call):
    def replicate(rng):
        data, w = js.IVCAR.simulate(900, seed=int(rng.integers(2**30)))
        return hold_out(rng, data, w, js.IVCAR, call, formula)

    assert_covers(replicate, 2000)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"exposure": "size"}),
        ("negative_binomial", {"exposure": "size"}),
        ("binomial", {"trials": "size"}),
        ("gaussian", {}),
        ("student_t", {}),
    ],
)
def test_new_units_of_a_car_regression(family, options):
    def replicate(rng):
        seed = int(rng.integers(2**30))
        data, w = js.CARRegression.simulate(1600, family=family, mean=50, seed=seed)
        is_new = (data["id"] // 40 + 2 * data["id"]) % 5 == 0  # one graph, so one program
        old, new = data[~is_new], data[is_new]
        place = {"weights": w.subset(old["id"]), "unit": "id", "family": family}
        post = js.CARRegression("y ~ x", old, **place, **options).sample(200, warmup=200, chains=2)
        return post.predict(new, weights=w), new["y"].to_numpy()

    assert_covers(replicate, 1500)


@pytest.mark.parametrize("skewed", [False, True])
def test_new_units_of_minimum_distance(skewed):
    def replicate(rng):
        data, _ = simulate(MAP, 4, 1, skewed=skewed, seed=int(rng.integers(2**30)))
        return hold_out(rng, data, MAP, js.MinimumDistancePanel, "fit", "y ~ x1", time="time")

    assert_covers(replicate, 5000)
