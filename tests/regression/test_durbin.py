"""Which terms a Durbin model lags."""

import numpy as np
import pandas as pd
import pytest
from support import archipelago

import jaxspatial as js
from jaxspatial.data.design import redraw
from jaxspatial.models.regression.effects import holdout_errors

CRIME, COLUMBUS = js.datasets.columbus()
PANEL, LATTICE = js.SpatialFrontier.simulate(16, 3, seed=1)
PANEL = PANEL.assign(g=1 * (PANEL["x"] > 0), z=np.cos(np.arange(48.0) ** 2))
PANEL["net pay"] = np.sin(np.arange(48.0) ** 2)


def columbus(formula="CRIME ~ INC + HOVAL", data=CRIME, **options):
    settings = {"weights": COLUMBUS, "unit": "POLYID", "standardize": False, "durbin": True}
    return js.SpatialRegression(formula, data, **settings | options)


def panel(terms, durbin, data=PANEL, **options):
    settings = {"weights": LATTICE, "unit": "firm", "time": "year", "effects": "fixed"}
    return js.SpatialRegression(f"y ~ {terms}", data, durbin=durbin, **settings | options)


def lagged(fit):
    return [name[2:] for name in fit.params.index if name.startswith("W_")]


def test_binary_weights_match_spatialreg():
    fit = columbus().fit()
    assert lagged(fit) == ["Intercept", "INC", "HOVAL"]
    assert fit.params["rho_lag"] == pytest.approx(0.0719, abs=5e-5)
    assert columbus(lag=False).fit().params["W_INC"] == pytest.approx(-0.288, abs=5e-4)
    assert "W_Intercept is the row sum" in repr(fit)
    assert list(fit.impacts().index.unique("term")) == ["INC", "HOVAL"]


def test_with_islands_a_unit_inside_a_log_moves_no_impact():
    data, w = js.datasets.elect80()
    formula = "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + income"
    data["income"] = np.log(1000 * data["pc_income"])
    fit = js.SpatialRegression(formula, data, weights=w, unit="FIPS", durbin=True).fit()
    impacts = fit.impacts()["estimate"]["income"]
    np.testing.assert_allclose(impacts, [-0.1054, -0.3037, -0.4091], atol=5e-5)


@pytest.mark.filterwarnings("ignore:sigma2_unit is at its bound")
@pytest.mark.parametrize("effects", ["pooled", "random", "fixed", "two_way"])
@pytest.mark.parametrize("terms", ["x", "0 + C(g) + x"])
def test_no_result_depends_on_a_regressors_origin_or_the_scale_of_w(effects, terms):
    terms = terms.removeprefix("0 + ") if effects in ("fixed", "two_way") else terms
    options = {"effects": effects, "standardize": False}
    huge = js.Weights.from_sparse(1e9 * LATTICE.sparse, LATTICE.ids)
    one = panel(terms, ["x"], **options).fit()
    other = panel(terms, ["x"], PANEL.assign(x=PANEL["x"] + 50), weights=huge, **options).fit()
    assert one.loglik == pytest.approx(other.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(one.impacts().loc["x"], other.impacts().loc["x"], rtol=1e-4)


def test_two_way_effects_ignore_the_scale_of_standardised_weights():
    tripled = js.Weights.from_sparse(3 * LATTICE.row_standardized().sparse, LATTICE.ids)
    one = panel("x", False, effects="two_way").fit()
    other = panel("x", False, effects="two_way", weights=tripled, standardize=False).fit()
    np.testing.assert_allclose(one.params, other.params * [1, 3, 1], rtol=1e-6)


def test_the_intercept_is_lagged_only_when_that_adds_something():
    rounded = COLUMBUS.row_standardized().sparse.toarray().round(6)
    counts = CRIME.assign(
        count=CRIME["POLYID"].map(
            dict(zip(CRIME["POLYID"], rounded.astype(bool).sum(1), strict=True))
        )
    )
    for model in (
        columbus(standardize=True, durbin="INC"),
        columbus(weights=js.Weights.from_sparse(rounded, COLUMBUS.ids), durbin="INC"),
        columbus("CRIME ~ 0 + INC"),
        columbus("CRIME ~ INC + count", counts, durbin="INC"),
        columbus(durbin="0 + INC"),
    ):
        assert lagged(model.fit()) == ["INC"]


def test_a_stored_posterior_and_a_holdout_keep_the_lagged_intercept_apart(tmp_path):
    model = columbus(lag=False)
    (post := model.sample()).save(tmp_path / "post.nc")
    reach = COLUMBUS.sparse.sum() / COLUMBUS.n
    indirect = js.load(tmp_path / "post.nc").impact_draws().sel(term="HOVAL", impact="indirect")
    np.testing.assert_allclose(indirect, reach * post["beta"].sel(term="W_HOVAL"))
    fit = model.fit()
    new = redraw(model._design, CRIME.assign(INC=CRIME["INC"] + 1))
    errors = holdout_errors(model._problem, fit.params, fit.residuals().to_numpy(), new)
    shift = fit.params["INC"] + fit.params["W_INC"] * model._design.weights.sparse.sum(axis=1)
    np.testing.assert_allclose(errors, fit.residuals() - shift)


@pytest.mark.parametrize(
    ("terms", "durbin", "expected"),
    [
        ("x + I(x**2)", ["I(x**2)"], ["I(x ** 2)"]),
        ("x + I(x**2)", " {x **2} ", ["I(x ** 2)"]),
        ("x + C(g)", ["C( g )"], ["C(g)[T.1]"]),
        ("x + C(g)", ["C(g)[T.1]"], ["C(g)[T.1]"]),
        ("x + C(g, contr.sum)", ["g"], ["C(g, contr.sum)[S.0]"]),
        ("x * z", ["z : x"], ["x:z"]),
        ("x * z", "~ x*z", ["x", "z", "x:z"]),
        ("z * C(g)", ["C(g):z"], ["z:C(g)[T.1]"]),
        ("z + poly(x, 2)", ["poly(x,2)"], ["poly(x, 2)[1]", "poly(x, 2)[2]"]),
        ("x + `net pay`", ["`net pay`", "x", "x"], ["net pay", "x"]),
        ("x + `net pay`", ["net pay"], ["net pay"]),
        ("x + np.exp(`net pay`)", ["np.exp( `net pay` )"], ["np.exp(`net pay`)"]),
        ("x + Q('net pay')", ['Q("net pay")'], ["Q('net pay')"]),
    ],
)
def test_terms_in_any_spelling(terms, durbin, expected):
    assert lagged(panel(terms, durbin).fit()) == expected


@pytest.mark.parametrize("durbin", [["z"], ["x + z"], ["I(x"], [3], ["y ~ x"], [""], ["x:g"]])
def test_a_term_that_is_not_a_regressor_is_refused(durbin):
    with pytest.raises(js.InputError, match="A Durbin term must be among"):
        panel("x + g", durbin)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("effects", ["pooled", "fixed"])
def test_lags_of_time_dummies_are_skipped_with_a_note(effects):
    fit = panel("x + C(year)", True, effects=effects).fit()
    pd.testing.assert_series_equal(
        fit.params, panel("x + C(year)", ["x"], effects=effects).fit().params
    )
    assert "Skipped the redundant Durbin terms 'W_C(year)[T." in " ".join(fit.notes)


def test_other_redundant_lags_warn():
    w = archipelago(4)
    x, y = np.random.default_rng(0).standard_normal((2, w.n))
    data = pd.DataFrame({"id": w.ids, "y": y, "x": x, "near": w.row_standardized().sparse @ x})
    with pytest.warns(UserWarning, match="Skipped the redundant Durbin terms 'W_x'"):
        model = js.SpatialRegression("y ~ x + near", data, weights=w, unit="id", durbin=True)
    assert lagged(model.fit()) == ["Intercept", "near"]
