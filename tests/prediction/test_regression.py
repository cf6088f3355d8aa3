"""Predictions of spatial regressions. The stress suite compares every form with dense kriging."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from stress.dense_prediction import Regression

import jaxspatial as js

BOSTON = "log(CMEDV) ~ CRIM + I(RM**2) + log(LSTAT) + I(NOX**2) + log(DIS)"


@cache
def columbus(**options):
    data, w = js.datasets.columbus()
    old, new = data[data["POLYID"] % 6 > 0], data[data["POLYID"] % 6 == 0]
    place = {"weights": w.subset(old["POLYID"]), "unit": "POLYID"}
    return js.SpatialRegression("CRIME ~ INC", old, **place, **options), old, new, w


def panel(units=36, periods=5, **options):
    rng, w = np.random.default_rng(0), js.Weights.lattice(6, units // 6)
    x = rng.standard_normal((units, periods))
    effects = 3 + rng.standard_normal((units, 1)) + rng.standard_normal(periods)
    matrix = w.row_standardized().sparse.toarray()
    y = np.linalg.solve(np.eye(units) - 0.4 * matrix, x + effects + rng.standard_normal(x.shape))
    cells = pd.MultiIndex.from_product([range(units), range(periods)], names=["id", "t"])
    return cells.to_frame(index=False).assign(x=x.ravel(), y=y.ravel(), **options), w, matrix


@pytest.mark.parametrize(
    ("column", "kind", "options"),
    [
        ("lag_BP", "conditional", {}),
        ("lag_TC", "unconditional", {}),
        ("lag_trend", "trend", {}),
        ("error_trend", "unconditional", {"lag": False, "error": True}),
    ],
)
def test_boston_agrees_with_spatialreg(data_folder, column, kind, options):
    folder = data_folder / "casebook"
    data, w = pd.read_csv(folder / "boston.csv"), js.Weights.read(folder / "boston.gal")
    old, new = data[data["test"] == 0], data[data["test"] == 1]
    fit = js.SpatialRegression(BOSTON, old, weights=w.subset(old["id"]), unit="id", **options).fit()
    expected = pd.read_csv(folder / "boston_predictions.csv", index_col="id")[column]
    found = fit.predict(new, weights=w, kind=kind)["mean"]
    np.testing.assert_allclose(found[expected.index], expected, rtol=0, atol=1e-6)


def test_a_change_everywhere_moves_the_mean_by_the_total_impact():
    model, old, _, _ = columbus(durbin=True)
    fit, richer = model.fit(), old.assign(INC=old["INC"] + 1)
    total = fit.impacts().loc[("INC", "total")]
    assert (fit.predict(richer) - fit.predict(old))["mean"].mean() == pytest.approx(
        total["estimate"]
    )
    moved = fit.predict(richer, kind="counterfactual")
    assert (moved["mean"] - old["CRIME"].to_numpy()).mean() == pytest.approx(total["estimate"])
    assert moved["sd"].median() == pytest.approx(total["se"], rel=0.1)


def test_a_counterfactual_on_another_map_keeps_the_errors():
    model, old, _, w = columbus()
    fit, other = model.fit(), w.subset(old["POLYID"]).higher_order(2, cumulative=True)
    matrix, p = other.row_standardized().sparse.toarray(), fit.params
    trend = p["Intercept"] + p["INC"] * old["INC"].to_numpy() + fit.residuals()[old["POLYID"]]
    expected = np.linalg.solve(np.eye(len(old)) - p["rho_lag"] * matrix, trend)
    found = fit.predict(old, weights=other, kind="counterfactual")["mean"]
    np.testing.assert_allclose(found, expected)


def test_draws_are_joint():
    data, w, matrix = panel(periods=3)
    old, rows = data[data["t"] < 2], data.sort_values("t", kind="stable")
    options = {"weights": w, "unit": "id", "time": "t", "error": True, "effects": "random"}
    fit = js.SpatialRegression("y ~ x", old, **options).fit()
    oracle = Regression(rows, rows, rows["y"].to_numpy()[:72], (matrix, matrix), "random")
    cov = oracle.moments(fit.params, "conditional")[1][72:, 72:]
    draws = fit.predict_draws(rows[72:], draws=4000).to_numpy()
    signs = np.resize([1, -1], 36)
    assert np.var(signs @ draws) == pytest.approx(signs @ cov @ signs, rel=0.2)
    assert np.var(draws.sum(axis=0)) > cov.sum() > 1.5 * np.trace(cov)


def test_a_posterior_predicts_the_same_after_saving_and_deriving(tmp_path):
    model, _, new, w = columbus()
    post = model.sample()
    expected = post.predict(new, weights=w)
    post.derive(lambda draws: 2 * draws["sigma2"]).save(tmp_path / "post.nc")
    js.load(tmp_path / "post.nc").save(tmp_path / "again.nc")
    pd.testing.assert_frame_equal(js.load(tmp_path / "again.nc").predict(new, weights=w), expected)
    np.testing.assert_allclose(expected["sd"], model.fit().predict(new, weights=w)["sd"], rtol=0.1)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_new_periods_fixed_effect_is_like_the_others(standardize):
    data, w, matrix = panel()
    matrix = matrix if standardize else w.sparse.toarray()
    options = {"weights": w, "unit": "id", "time": "t", "standardize": standardize}
    fit = js.SpatialRegression("y ~ x", data, **options, effects="two_way").fit()
    y, x = (data[name].to_numpy().reshape(36, 5) for name in "yx")
    system = np.eye(36) - fit.params["rho_lag"] * matrix
    left = system @ y - fit.params["x"] * x
    expected = np.linalg.solve(system, left.mean(axis=1) + fit.params["x"] * x[:, 0])
    with pytest.warns(UserWarning, match="no fixed effect for the periods 5"):
        found = fit.predict(data[data["t"] == 0].assign(t=5))
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-6)
    assert (found["sd"] > fit.predict(data[data["t"] == 0])["sd"].to_numpy()).all()


def test_a_new_units_fixed_effect_is_like_the_others():
    data, _, _ = panel()
    data["y"] += data["id"] / 4
    fit = js.SpatialRegression("y ~ x", data, unit="id", time="t", lag=False, effects="fixed").fit()
    effects = fit.district_effects()["estimate"]
    with pytest.warns(UserWarning, match="no fixed effect for the units 99"):
        found = fit.predict(pd.DataFrame({"id": [99], "t": 0, "x": 0})).iloc[0]
    assert found["mean"] == pytest.approx(effects.mean())
    assert found["sd"] ** 2 == pytest.approx(effects.var() + 0.8 * fit.params["sigma2"], rel=0.05)


def test_a_rows_weight_divides_its_variance():
    data, _, _ = panel(size=np.resize([1, 4, 9], 180))
    place = {"unit": "id", "time": "t", "lag": False, "row_weights": "size"}
    fit, new = js.SpatialRegression("y ~ x", data, **place).fit(), data[:2].assign(id=99, x=0)
    variances = fit.predict(new, row_weights="size")["sd"].to_numpy() ** 2
    at_weight_one = fit.params["sigma2"] * data["size"].mean() * 180 / 178
    assert variances @ [1, -1] == pytest.approx((1 - 1 / 4) * at_weight_one)


def test_separate_error_weights_must_be_widened_too():
    data, w = js.datasets.columbus()
    old, new, far = data[:43], data[43:], w.higher_order(2)
    maps = {"weights": w.subset(old["POLYID"]), "error_weights": far.subset(old["POLYID"])}
    fit = js.SpatialRegression("CRIME ~ INC", old, **maps, unit="POLYID", error=True).fit()
    with pytest.raises(js.InputError, match="Pass error_weights= with one map"):
        fit.predict(new, weights=w)
    p, eye = fit.params, np.eye(49)
    lag, error = (x.subset(data["POLYID"]).row_standardized().sparse.toarray() for x in (w, far))
    system = eye - p["rho_lag"] * lag
    root = (eye - p["rho_error"] * error) @ system
    q, mean = root.T @ root, np.linalg.solve(system, p["Intercept"] + p["INC"] * data["INC"])
    expected = mean[43:] - np.linalg.solve(q[43:, 43:], q[43:, :43] @ (old["CRIME"] - mean[:43]))
    np.testing.assert_allclose(fit.predict(new, weights=w, error_weights=far)["mean"], expected)


def test_rows_and_maps_that_do_not_meet_are_refused():
    model, old, new, w = columbus()
    fit, ids = model.fit(), w.ids
    for rows, weights, message in [
        (new, None, "The fit has no units 6, 12.*Pass weights="),
        (new, w.subset(ids[ids != 12]), "new units 12 are not in weights"),
        (new, w.subset(ids[ids != 5]), "weights lacks the fitted units 5"),
        (new[1:], w, "units 6 are on the map but have no row"),
        (pd.concat([new, new[:1]]), w, "repeat 6"),
        (new.drop(columns="POLYID"), w, "need the column 'POLYID'"),
        (new.drop(columns="INC"), w, "no column 'INC'"),
        (new, w.sparse, "weights has no ids"),
    ]:
        with pytest.raises(js.InputError, match=message):
            fit.predict(rows, weights=weights)
    with pytest.warns(UserWarning, match="Check that its ids mean the same units"):
        fit.predict(new, weights=w.with_ids(np.random.default_rng(0).permutation(ids)))
    with pytest.raises(TypeError, match="no argument 'exposure'"):
        fit.predict(old, exposure=1)


def test_a_subclass_does_not_inherit_the_gaussian_formulas():
    class Other(js.SpatialFit):
        pass

    fit = columbus()[0].fit()
    fit.__class__ = Other
    with pytest.raises(js.InputError, match="cannot predict"):
        fit.predict()
