"""Against R's spatialreg 1.2-6, spdep 1.2-7 and lme4. Only the Beijing data are not bundled."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js

PEERS = json.loads(Path(__file__).with_name("peers.json").read_text())
DATA, W = js.datasets.columbus()
CRIME = DATA.set_index("POLYID")["CRIME"]
SCALARS = {"lag": "rho_lag", "error": "rho_error", "sigma2_district": "sigma2_unit"}


def columbus(**options):
    return js.SpatialRegression(
        "CRIME ~ INC + HOVAL", DATA, weights=W, unit="POLYID", **options
    ).fit()


def assert_matches(fit, theirs):
    k = len(theirs["coef"])
    np.testing.assert_allclose(fit.params[:k], list(theirs["coef"].values()), rtol=2e-5, atol=1e-6)
    if "coef_se" in theirs:
        np.testing.assert_allclose(fit.bse[:k], list(theirs["coef_se"].values()), rtol=2e-5)
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-4)
    for name in set(theirs) - {"coef", "coef_se", "loglik"}:
        column, short = (fit.bse, name[:-3]) if name.endswith("_se") else (fit.params, name)
        assert column.get(SCALARS.get(short, short), 0) == pytest.approx(theirs[name], rel=5e-5), (
            name
        )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lag", {}),
        ("error", {"lag": False, "error": True}),
        ("lag_and_error", {"error": True}),
        ("durbin", {"durbin": True}),
        ("lag_binary_weights", {"standardize": False}),
    ],
)
def test_columbus(name, options):
    assert_matches(columbus(**options), PEERS["columbus"][name])


@pytest.mark.parametrize("name", ["lag_queen", "lag_k4", "error_k4"])
def test_counties(name):
    term, kind = name.split("_")
    data, w = js.datasets.elect80(kind)
    formula = (
        "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"
    )
    options = {"lag": term == "lag", "error": term == "error"}
    fit = js.SpatialRegression(formula, data, weights=w, unit="FIPS", **options).fit()
    assert_matches(fit, PEERS["elect80"][name])


@pytest.mark.parametrize("name", ["lag", "error"])
def test_boston_without_every_fifth_tract(name):
    data, w = js.datasets.boston()
    data = data.drop(data.index[4::5])
    formula = "np.log(CMEDV) ~ CRIM + I(RM**2) + np.log(LSTAT) + I(NOX**2) + np.log(DIS)"
    options = {"weights": w.subset(data["TRACT"]), "lag": name == "lag", "error": name == "error"}
    fit = js.SpatialRegression(formula, data, unit="TRACT", **options).fit()
    assert_matches(fit, PEERS["boston"][name])


@pytest.mark.parametrize("name", ["no_space", "lag", "error", "lag_and_error"])
def test_beijing(reference, data_folder, name):
    model = js.SpatialRegression(
        "lnprice ~ lnarea + lndcbd + dsubway + dpark",
        pd.read_csv(data_folder / "beijing_land.csv"),
        weights=data_folder / "beijing_districts.gal",
        unit="district_id",
        effects="random",
        lag="lag" in name,
        error="error" in name,
    )
    theirs = reference["beijing_land"]
    assert_matches(
        model.fit(), theirs["dense_likelihood"].get(name, theirs["random_effects_no_space"])
    )


def test_impacts_and_residual_tests():
    theirs, lag, ols = PEERS["columbus"], columbus(), columbus(lag=False)
    impacts = lag.impacts()["estimate"].unstack().loc[theirs["lag_impacts"]["terms"]]
    for kind in impacts:
        np.testing.assert_allclose(impacts[kind], theirs["lag_impacts"][kind], rtol=1e-5)
    assert js.stats.lm_tests(lag)["statistic"].item() == pytest.approx(
        theirs["lag_residual_lm_error"], rel=1e-5
    )
    assert js.stats.breusch_pagan(lag)["statistic"] == pytest.approx(
        theirs["lag_breusch_pagan_studentized"], rel=1e-5
    )
    np.testing.assert_allclose(
        js.stats.lm_tests(ols)["statistic"], list(theirs["ols_lm_tests"].values())
    )
    np.testing.assert_allclose(
        js.stats.moran_residuals(ols)[:3], list(theirs["ols_residual_moran"].values())
    )


def test_autocorrelation_statistics():
    theirs = PEERS["columbus"]
    np.testing.assert_allclose(
        js.stats.moran(CRIME, W)[:3], list(theirs["crime_moran_randomisation"].values())
    )
    np.testing.assert_allclose(
        js.stats.getis_ord(CRIME, W)[:3], list(theirs["crime_global_g_binary"].values())
    )
    np.testing.assert_allclose(
        js.stats.local_getis_ord(CRIME, W)["z"][:5], theirs["crime_local_gstar_z_binary_first5"]
    )
    np.testing.assert_allclose(
        js.stats.correlogram(CRIME, W, 4)["statistic"], theirs["crime_correlogram_I_orders_1_to_4"]
    )
