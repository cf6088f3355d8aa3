"""Impacts by variable, against finite differences of the dense reduced form."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import jaxspatial as js

TERMS = "INC * log(HOVAL) + I(INC**2) + bs(X, df=4) + side * INC + core:X"


def columbus():
    data, w = js.datasets.columbus()
    side = np.resize(["north", "east", "west"], 49)
    return data.assign(side=side, core=1 * (data["INC"] > 12), X=np.cos(np.arange(49.0))), w


def brute_force(data, matrix, p, name, low, high):
    """Move one unit at a time from its `low` value to its `high` one."""
    spec = model_matrix(TERMS, data).model_spec
    designs = [spec.get_model_matrix(data.assign(**{name: values})) for values in (low, high)]
    change, effects = designs[1] - designs[0], np.empty((49, 49))
    own, lagged = (p.reindex(prefix + change.columns, fill_value=0) for prefix in ("", "W_"))
    for unit in range(49):
        moved = change.to_numpy() * (np.arange(49) == unit)[:, None]
        trend = moved @ own.to_numpy() + matrix @ moved @ lagged.to_numpy()
        effects[:, unit] = np.linalg.solve(np.eye(49) - p.get("rho_lag", 0) * matrix, trend)
    return effects


def averages(effects):
    return np.array([np.trace(effects), effects.sum() - np.trace(effects), effects.sum()]) / 49


@pytest.mark.parametrize("lag", [True, False])
def test_derivatives_and_contrasts_agree_with_brute_force(lag, tmp_path):
    data, w = columbus()
    options = {"weights": w, "unit": "POLYID", "durbin": ["INC", "I(INC**2)", "side"], "lag": lag}
    js.SpatialRegression(f"CRIME ~ {TERMS}", data, **options).fit().save(tmp_path / "fit.nc")
    fit, matrix = js.load(tmp_path / "fit.nc"), w.row_standardized().sparse.toarray()
    found = fit.impacts(by="variable")["estimate"]
    assert set(found.index.unique(0)) == {
        "INC",
        "HOVAL",
        "X",
        "side[T.north]",
        "side[T.west]",
        "core",
    }
    for name in ("INC", "HOVAL", "X"):
        x = data[name]
        low, high = ((x + step).clip(x.min(), x.max()) for step in (-1e-6, 1e-6))
        effects = brute_force(data, matrix, fit.params, name, low, high) / (high - low).to_numpy()
        np.testing.assert_allclose(found[name], averages(effects), rtol=1e-5, atol=1e-7)
    for label, *levels in (("side[T.west]", "side", "east", "west"), ("core", "core", 0, 1)):
        expected = averages(brute_force(data, matrix, fit.params, *levels))
        np.testing.assert_allclose(found[label], expected, atol=1e-9)


def test_plain_terms_give_the_impacts_by_term():
    data, w = columbus()
    formula = "CRIME ~ INC + C(side, Treatment('west'))"
    fit = js.SpatialRegression(formula, data, weights=w, unit="POLYID", durbin=True).fit()
    found = fit.impacts(by="variable")
    np.testing.assert_allclose(found, fit.impacts(), rtol=1e-6)
    assert list(found.index.unique(0)) == ["INC", "side[T.east]", "side[T.north]"]


def test_each_draw_has_its_own_impacts_and_the_spread_matches_the_fits():
    data, w = columbus()
    model = js.SpatialRegression("CRIME ~ log(INC)", data, weights=w, unit="POLYID")
    post, matrix = model.sample(), w.row_standardized().sparse.toarray()
    draw = post.draws.isel(chain=1, draw=5)
    spill = np.linalg.inv(np.eye(49) - float(draw["rho_lag"]) * matrix)
    expected = averages(spill * float(draw["beta"][1]) / data["INC"].to_numpy())
    np.testing.assert_allclose(post.impact_draws(by="variable")[1, 5, 0], expected, rtol=1e-6)
    spreads = post.impacts(by="variable")["sd"], model.fit().impacts(by="variable")["se"]
    assert spreads[0]["INC", "direct"] == pytest.approx(spreads[1]["INC", "direct"], rel=0.15)


def test_a_lasting_change_moves_the_lags_too():
    data, w = js.SpatialFrontier.simulate(36, 5)
    options = {"weights": w, "unit": "firm", "time": "year", "effects": "fixed", "missing": "drop"}
    fit = js.SpatialRegression("y ~ x + lag(x) + C(year)", data, **options).fit()
    by_term, found = fit.impacts()["estimate"], fit.impacts(by="variable")["estimate"]
    assert list(found.index.unique(0)) == ["x"]
    pd.testing.assert_series_equal(found["x"], by_term["x"] + by_term["lag(x)"])


def test_a_step_is_left_out_with_a_warning():
    data, w = columbus()
    data["INC"] = data["INC"].round()
    fit = js.SpatialRegression("CRIME ~ INC + I(INC > 12)", data, weights=w, unit="POLYID").fit()
    with pytest.warns(UserWarning, match="has a step in 'INC'"):
        found = fit.impacts(by="variable")
    np.testing.assert_allclose(found.loc["INC"], fit.impacts().loc["INC"], rtol=1e-6)


def test_without_spillovers_every_row_of_uneven_units_counts_alike():
    data, _ = js.datasets.boston()
    options = {"unit": "TOWN", "effects": "pooled", "lag": False}
    fit = js.SpatialRegression("CMEDV ~ log(LSTAT)", data, **options).fit(cov="cluster")
    expected = np.mean(fit.params["log(LSTAT)"] / data["LSTAT"])
    assert fit.impacts(by="variable")["estimate"]["LSTAT", "total"] == pytest.approx(expected)
