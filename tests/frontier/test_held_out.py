"""Likelihoods by row, and predictions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import jaxspatial as js
from jaxspatial.models.frontier.laws import Law
from jaxspatial.models.frontier.pointwise import Pointwise
from jaxspatial.spatial.filters import SpatialFilter

PLACE = {"unit": "firm", "time": "year"}


def draw(w, periods, seed, rho=0.4, varies=True, effects=0.15, noise=0.15):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((w.n, periods if varies else 1))
    own = np.abs(rng.normal(0, 0.4, z.shape)) * np.exp(0.4 * z)
    u = np.linalg.solve(np.eye(w.n) - rho * w.row_standardized().sparse.toarray(), own)
    x, v = rng.standard_normal((2, w.n, periods))
    firm, year = np.indices(x.shape)
    y = 1 + x + u + noise * v + effects * rng.standard_normal((w.n, 1))
    columns = {"firm": firm, "year": year, "y": y, "x": x, "z": z + 0 * x}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize("name", ["exponential", "truncated_normal"])
def test_a_rows_likelihood_is_a_ratio_of_dense_integrals(name, rho, columns):
    rng = np.random.default_rng(0)
    w = js.Weights.knn(rng.random((6, 2)), 2, ids=range(6)).row_standardized().sparse
    seen, y, z = (
        np.arange(18).reshape(6, 3) % 7 > 0,
        rng.random((6, 3)),
        rng.random((6, columns, 1)),
    )
    cell = ("unit", "time")
    data = {"seen": (cell, seen), "outcome": (cell, -y * seen)}
    data["regressors"] = (*cell, "term"), 1.0 * seen[..., None]
    p = {"beta": np.array([0.2]), "sigma2": 0.05, "sigma2_unit": 0.03, "rho": rho}
    p |= {"rate": 3.0, "sigma2_u": 0.1, "mu": -0.1, "delta": np.array([0.5])}
    is_normal, own = name != "exponential", rng.exponential(0.2, (6, columns))
    law = Law(name, "mean" if is_normal else "scale", is_normal, ["z"], [0.0])
    spatial = SpatialFilter(w) if rho else None
    ours = Pointwise(xr.Dataset(data), -1, law, z, spatial, np.array([0.2, 0.7])).at(p, own)
    unit, period = np.nonzero(seen)
    cov, grid = 0.05 * np.eye(len(unit)) + 0.03 * (unit[:, None] == unit), np.arange(1e-3, 8, 2e-3)
    for row, place in enumerate(zip(unit, period % columns, strict=True)):
        every = np.repeat(own[None], len(grid), axis=0)
        every[:, *place] = grid
        u = np.linalg.solve(np.eye(6) - rho * w.toarray(), every)
        errors, rest, index = (y + 0.2 - u)[:, seen], np.arange(len(unit)) != row, 0.5 * z[place]
        prior = -((grid + 0.1 - index) ** 2) / 0.2 if is_normal else -3 * grid / np.exp(index)
        whole = stats.multivariate_normal.logpdf(errors, cov=cov)
        others = stats.multivariate_normal.logpdf(errors[:, rest], cov=cov[rest][:, rest])
        expected = special.logsumexp(whole + prior) - special.logsumexp(others + prior)
        assert ours[row] == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_loo_agrees_with_refits():
    """A refit's density for its absent row is averaged over draws of that cell's u."""
    pytest.importorskip("arviz")
    w = js.Weights.lattice(5, 6)
    data = draw(w, 4, 1, effects=0, noise=0.25)
    options = PLACE | {"weights": w, "effects": None, "efficiency_draws": 4000}
    scores = js.SpatialFrontier("y ~ x", data, **options).sample().loo()
    scores = (scores.loo_i if hasattr(scores, "loo_i") else scores.elpd_i).to_numpy()
    for row in np.argsort(scores)[[2, 10, 60, 115]]:
        post = js.SpatialFrontier("y ~ x", data.drop(row), **options).sample()
        y, kernel = post.predict_draws(data.loc[[row]], draws=4000).to_numpy()[0], 0.05
        density = stats.norm.pdf(data["y"][row], y, kernel)
        error = density.std() / density.mean() / np.sqrt(1400)
        assert np.log(density.mean()) == pytest.approx(scores[row], abs=4 * error + 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "best"), [(0.5, "true"), (0, None)])
def test_compare_weights_finds_spillovers_only_where_they_are(rho, best):
    pytest.importorskip("arviz")
    data, w = js.SpatialFrontier.simulate(49, 8, scenario=2, rho=rho, seed=2)
    table = js.SpatialFrontier("y ~ x", data, **PLACE).compare_weights({"none": None, "true": w})
    assert table["elpd_loo"].is_monotonic_decreasing
    if best:
        assert table.index[0] == best and table["elpd_diff"].iloc[1] > 2 * table["dse"].iloc[1]
    else:
        assert table.loc["none", "elpd_diff"] < 2


SMALL = draw(js.Weights.lattice(8, 8), 5, 0, rho=0)


def test_a_fit_predicts_its_frontier_and_counterfactuals(tmp_path):
    options = PLACE | {"inefficiency": "half_normal", "determinants": "center(z)", "mundlak": True}
    data = SMALL.assign(y=-SMALL["y"])
    js.SpatialFrontier("y ~ x", data, kind="production", **options).fit().save(tmp_path / "fit.nc")
    fit, rows = js.load(tmp_path / "fit.nc"), data[:10]
    p, means = fit.params, rows.groupby("firm")["x"].transform("mean")
    frontier = p["Intercept"] + p["x"] * rows["x"] + p["mean(x)"] * means
    np.testing.assert_allclose(fit.predict(rows, kind="trend")["mean"], frontier, atol=2e-3)
    np.testing.assert_allclose(fit.predict(rows, kind="counterfactual")["mean"], rows["y"])
    shrunk = fit.predict(rows.assign(z=rows["z"] - 1), kind="counterfactual")
    gain = fit.efficiency()["inefficiency"][:10] * (1 - np.exp(-p["delta[center(z)]"]))
    assert (np.abs(shrunk["mean"] - rows["y"].values - gain) < 5 * shrunk["sd"] / 1000**0.5).all()
    new = fit.predict(rows.assign(firm=rows["firm"] + 100))["mean"]
    u = np.sqrt(2 / np.pi * p["sigma2_u"]) * np.exp(
        p["delta[center(z)]"] * (rows["z"] - data["z"].mean())
    )
    np.testing.assert_allclose(new, frontier - u, atol=2e-3)
    with pytest.raises(js.InputError, match="'z'"):
        fit.predict(rows.drop(columns="z"))


def test_a_posterior_passes_counterfactuals_on_to_neighbours():
    """The draws are made up, since any will do."""
    w = js.Weights.lattice(8, 8)
    model = js.SpatialFrontier("y ~ x", SMALL, weights=w, determinants="z", **PLACE)
    values = {
        "beta": [1, 1],
        "rho": 0.5,
        "rate": 4,
        "delta": [0.3],
        "sigma2": 0.02,
        "sigma2_unit": 0.02,
    }
    draws = model._labels().apply({name: np.array([[x]], float) for name, x in values.items()})
    own = np.random.default_rng(0).exponential(0.25, (1, 64, 5))
    post = model._posterior(draws, xr.Dataset({"snapshot": (("chain", "draw"), [[0]])}), {})
    post = post._with_constants({"own_inefficiency": (("sample", "unit", "column"), own)})
    first = SMALL["firm"] == 0
    found = post.predict_draws(SMALL.assign(z=SMALL["z"] + first), kind="counterfactual", draws=1)
    reach = np.linalg.inv(np.eye(64) - 0.5 * w.row_standardized().sparse.toarray())[:, 0]
    np.testing.assert_allclose(
        found[0], SMALL["y"] + np.outer(reach, own[0, 0]).ravel() * np.expm1(0.3)
    )
    with pytest.raises(js.InputError, match="Pass weights="):
        post.predict(SMALL[:1].assign(firm=99))
    assert post.log_likelihood().shape == (1, 1, 320)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "held", "truth", "options"),
    [
        ("fit", "units", {"rho": 0, "effects": 0}, {"effects": None}),
        ("fit", "period", {"rho": 0}, {}),
        ("fit", "period", {"rho": 0, "varies": False, "effects": 0}, {"effects": None}),
        ("sample", "units", {}, {}),
        ("sample", "period", {}, {}),
    ],
)
def test_predictive_intervals_cover(call, held, truth, options):
    w, hits = js.Weights.lattice(12, 12), []
    options = options | PLACE | {"inefficiency": "half_normal", "determinants": "z"}
    options["time_varying"] = truth.get("varies", True)
    for seed in range(4 if call == "sample" else 6):
        data = draw(w, 8, seed, **truth)
        is_new = data["year"] > 3 if held == "period" else data["firm"] * 7 % 10 < 4
        old, new = data[~is_new], data[is_new]
        maps = (w.subset(old["firm"].unique()), w) if call == "sample" else (None, None)
        result = getattr(js.SpatialFrontier("y ~ x", old, weights=maps[0], **options), call)()
        table = result.predict(new, weights=maps[1])
        hits += list(new["y"].between(table["lower"].to_numpy(), table["upper"].to_numpy()))
    print(f"covered {np.mean(hits):.1%} of {len(hits):,}")
    assert 0.93 <= np.mean(hits) <= 0.97
