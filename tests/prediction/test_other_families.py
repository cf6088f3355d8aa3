"""Predictions of CAR regressions, IVCAR's comparators and minimum distance."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stress.dense_prediction import conditional, intrinsic_covariance
from support import z_limit

import jaxspatial as js
from jaxspatial.models.distance.simulate import simulate

STORED = Path(__file__).parents[1] / "stored"
NEW = [3, 14, 15, 40]

pytestmark = pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")


def split(data, w):
    old, new = data[~data["id"].isin(NEW)], data[data["id"].isin(NEW)]
    order = [*old["id"].unique(), *NEW]
    return old, new, w.subset(order[:-4]), w.subset(order).sparse.toarray()


def new_effects(post, spatial, scale, links, draw, b):
    """The mean and variance of the last four units' effects, given the others' b."""
    sigma2, degrees = float(draw["sigma"]) ** 2, np.diag(links.sum(axis=1))
    if spatial == "bym2":
        phi = float(draw["phi"])
        cov = phi * sigma2 * intrinsic_covariance(scale * links[:-4, :-4])
        gain = cov @ np.linalg.inv(cov + (1 - phi) * sigma2 * np.eye(len(b)))
        b, cov = gain @ b, cov - gain @ cov
        q, own = scale * (degrees - links) / phi / sigma2, (1 - phi) * sigma2
    else:
        rho, cov, own = float(draw["rho"]), np.zeros((len(b), len(b))), 0
        ridge = degrees if spatial == "proper" else np.eye(len(links))
        q = (rho * (degrees - links) + (1 - rho) * ridge) / sigma2
    inverse = np.linalg.inv(q[-4:, -4:])
    pull = -inverse @ q[-4:, :-4]
    return pull @ b, np.diag(inverse + pull @ cov @ pull.T) + own


def counts(spatial):
    data, w = js.CARRegression.simulate(64, mean=30)
    old, new, w_old, links = split(data, w)
    options = {"unit": "id", "exposure": "size", "spatial": spatial, "effect_draws": 100}
    return js.CARRegression("y ~ x", old, weights=w_old, **options), old, new, w, links


@pytest.mark.parametrize(
    "spatial", ["bym2", *(pytest.param(s, marks=pytest.mark.slow) for s in ("leroux", "proper"))]
)
def test_new_units_counts_have_the_moments_of_the_dense_prior(spatial):
    (model, old, new, w, links), means, squares = counts(spatial), [], []
    if spatial == "bym2":
        post = js.load(STORED / "car_with_formula_v1.nc")
    else:
        post = model.sample(100, warmup=200)
    effects = post.spatial_effects().stack(sample=("chain", "draw")).T
    for b in effects:
        draw = post.draws.sel(chain=b["chain"], draw=b["draw"])
        mean, variance = new_effects(post, spatial, model.scaling_factors[0], links, draw, b.values)
        eta = np.log(new["size"]) + draw["beta"].values @ [np.ones(4), new["x"]] + mean
        means.append(np.exp(eta + variance / 2))
        squares.append(means[-1] + np.exp(2 * eta + 2 * variance))
    mean = np.mean(means, axis=0)
    sd, found = np.sqrt(np.mean(squares, axis=0) - mean**2), post.predict(new, weights=7 * w.sparse)
    assert (np.abs(found["mean"] - mean) < z_limit(12) * sd / np.sqrt(1000)).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.12)
    assert (found[["lower", "upper"]] % 1 == 0).all(axis=None)

    fitted = post.fitted_values().mean(("chain", "draw"))
    np.testing.assert_allclose(post.predict()["mean"], fitted)
    np.testing.assert_allclose(post.predict(old, exposure=2 * old["size"])["mean"], 2 * fitted)
    assert post.predict(pd.concat([new, new], ignore_index=True), weights=w).index.nlevels == 2
    for rows, more, message in [
        (new.drop(columns="size"), {}, "no column 'size'"),
        (new, {"exposure": -1}, "exposure is negative"),
        (new, {"trials": 5}, "takes no 'trials'"),
    ]:
        with pytest.raises(js.InputError, match=message):
            post.predict(rows, weights=w, **more)


def test_maximum_likelihood_car_gives_the_best_linear_predictor():
    data, w = js.IVCAR.simulate(144)
    old, new, w_old, links = split(data, w)
    fit = js.IVCAR("y ~ x", old, weights=w_old, unit="id").fit()
    p, centre = fit.params, np.eye(144) - (np.arange(144) < 140) / 140
    cov = p["sigma2_spatial"] * centre @ intrinsic_covariance(links) @ centre.T
    both = pd.concat([old, new])
    trend = p["Intercept"] + p["x"] * both["x"].to_numpy()
    mean, cov = conditional(trend, cov + p["sigma2"] * np.eye(144), np.zeros((144, 0)), old["y"])
    found = fit.predict(new, weights=w)
    np.testing.assert_allclose(found["mean"], mean[140:])
    np.testing.assert_allclose(found["sd"], 1.03 * np.sqrt(np.diag(cov)[140:]), rtol=0.03)


def test_new_units_apart_from_the_fitted_ones_get_the_prior():
    data, w = js.IVCAR.simulate(144)
    fit = js.IVCAR("y ~ x", data, weights=w, unit="id").fit()
    links = np.zeros((148, 148))
    links[:144, :144] = w.sparse.toarray()
    links[[144, 145, 145, 146], [145, 144, 146, 145]] = 1
    new, wide = pd.DataFrame({"id": range(144, 148), "x": 0.0}), js.Weights(links, range(148))
    found, p = fit.predict(new, weights=wide), fit.params
    prior = p["sigma2_spatial"] * np.diag(intrinsic_covariance(links[144:, 144:]))
    np.testing.assert_allclose(found["mean"], p["Intercept"])
    expected = (prior + p["sigma2"] + fit.bse["Intercept"] ** 2) * 144 / 142
    np.testing.assert_allclose(found["sd"] ** 2, expected)


def test_a_stored_two_stage_fit_predicts_from_its_structural_equation():
    fit = js.load(STORED / "fit_ivcar_v1.nc")
    assert type(fit) is js.IVCARFit
    found = fit.predict(pd.DataFrame({"POLYID": [99], "INC": np.e, "HOVAL": 30})).iloc[0]
    x = np.array([1, 1, 30])
    assert found["mean"] == pytest.approx(fit.params[:3] @ x)
    assert found["sd"] ** 2 == pytest.approx(fit.params["sigma2"] + x @ fit.cov.values[:3, :3] @ x)


@pytest.mark.parametrize("restriction", ["common_slopes", None])
def test_minimum_distance_conditions_each_period_on_its_own_outcomes(restriction):
    w = js.Weights.lattice(10, 10)
    data, _ = simulate(w, 3, 1, correlation=0.8)
    old, new, w_old, links = split(data, w)
    model = js.MinimumDistancePanel("y ~ x1", old, weights=w_old, unit="id", time="time")
    fit, matrix = model.fit(restriction), links / links.sum(axis=1, keepdims=True)
    found, both = fit.predict(new, weights=w)["mean"], pd.concat([old, new])
    for t, rows in both.groupby("time"):
        names = ("Intercept", "x1", "rho_lag")
        level, slope, rho = (fit.params.get(f"{k}[{t}]", fit.params.get(k)) for k in names)
        spill = np.linalg.inv(np.eye(100) - rho * matrix)
        mean = spill @ (level + slope * rows["x1"].to_numpy())
        mean, _ = conditional(mean, spill @ spill.T, np.zeros((100, 0)), rows["y"].to_numpy()[:96])
        np.testing.assert_allclose(found.xs(t, level="time"), mean[96:])
    draws = fit.predict_draws(new, weights=w)
    assert np.corrcoef(draws.loc[(3, 0)], draws.loc[(3, 1)])[0, 1] == pytest.approx(0.8, abs=0.15)
    with pytest.warns(UserWarning, match="The fit has no 'Intercept'.* for the periods 3"):
        later = fit.predict(old[old["time"] == 2].assign(time=3))
    assert np.abs(later - fit.predict(old[old["time"] == 2]).to_numpy())["mean"].max() < 1
