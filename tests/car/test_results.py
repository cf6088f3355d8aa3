"""Results by id, against the same sums by hand."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxspatial as js

DATA, W = js.datasets.nc_sids(polygons=True)
HIDDEN, ABSENT = "37155", "37007"  # Robeson and Anson, where the risk is high
SAMPLE = "chain", "draw"


@cache
def posterior(effect_draws=1000):
    data = DATA.assign(SID74=DATA["SID74"].mask(DATA["FIPS"] == HIDDEN))
    data = data[data["FIPS"] != ABSENT].sample(frac=1, random_state=0)
    options = {"exposure": "EXP74", "effect_draws": effect_draws}
    return js.CARRegression("SID74 ~ NWPROP74", data, weights=W, unit="FIPS", **options).sample()


@pytest.mark.slow
def test_risks_counts_and_exceedance_follow_from_the_effects():
    post, county = posterior(), DATA.set_index("FIPS").loc[HIDDEN]
    effect = post.spatial_effects().sel(unit=HIDDEN)
    beta = post["beta"].sel(draw=effect["draw"]).to_numpy()
    risk = np.exp(beta @ [1, county["NWPROP74"]] + effect)
    assert risk.shape == (4, 250)
    np.testing.assert_allclose(post.relative_risk().sel(unit=HIDDEN), risk)
    np.testing.assert_allclose(post.fitted_values().sel(unit=HIDDEN), risk * county["EXP74"])
    assert post.exceedance(1.5)[HIDDEN] == (risk > 1.5).mean()
    left = post.relative_risk(relative_to="regressors").sel(unit=HIDDEN)
    np.testing.assert_allclose(left, np.exp(effect))
    ratio = np.exp(post["beta"].sel(term="NWPROP74")).mean()
    assert post.rate_ratios().loc["NWPROP74", "mean"] == pytest.approx(ratio)
    np.testing.assert_array_equal(post.spatial_share(), post["phi"])


def test_units_without_an_outcome_are_predicted():
    post = posterior()
    predicted = post.predict().loc[HIDDEN]
    assert predicted["lower"] < 31 < predicted["upper"]
    spread = post.spatial_effects().std(SAMPLE)
    assert spread.sel(unit=ABSENT) > spread.median()
    assert 0 < post.exceedance()[ABSENT] < 1
    assert "1 units have no rows" in repr(post) and "1 rows have no outcome" in repr(post)


def test_the_kept_effects_are_those_of_their_draws():
    few, every = posterior().spatial_effects(), posterior(4000).spatial_effects()
    np.testing.assert_array_equal(few, every.sel(draw=few["draw"]))
    spread = every.std("unit").to_numpy().ravel()
    sigma = posterior()["sigma"].to_numpy().ravel()
    same, before, after = (np.corrcoef(spread, np.roll(sigma, k))[0, 1] for k in (0, 1, -1))
    assert same > 0.2 + max(before, after)


def test_saving_and_restricting(tmp_path):
    post = posterior()
    post.save(tmp_path / "post.nc")
    assert js.load(tmp_path / "post.nc").predict().to_dict() == post.predict().to_dict()
    effects, high = post.spatial_effects(), post["phi"] > 0.5
    kept = effects.to_numpy()[high.sel(draw=effects["draw"]).to_numpy()]
    np.testing.assert_array_equal(post.restrict(high).spatial_effects()[0], kept)


def test_the_checks_pass_a_fair_model_and_catch_one_without_room_for_effects():
    assert posterior().predictive_checks()["p_value"].between(0.02, 0.98).all()
    data = DATA.assign(SID74=DATA["SID74"] * 3 * (DATA["lon"] > -80))
    options = {"exposure": "EXP74", "priors": {"sigma": 1e-3}}
    model = js.CARRegression("SID74 ~ NWPROP74", data, weights=W, unit="FIPS", **options)
    assert (model.sample().predictive_checks()["p_value"] < 0.01).all()


def test_maps_colour_each_polygon_by_its_id():
    post, places = posterior(), DATA[DATA.geom_type == "Polygon"].iloc[::-1]
    with pytest.raises(js.InputError, match="no place for ids"):
        js.plots.risk_map(post, places, unit="FIPS")
    risk = post.relative_risk().median(SAMPLE).to_series()
    for draw, values in [(js.plots.risk_map, risk), (js.plots.exceedance_map, post.exceedance())]:
        shown = draw(post, DATA.iloc[::-1], unit="FIPS").axes[0].collections[0].get_array()
        np.testing.assert_allclose(pd.unique(np.asarray(shown)), values.unique())
    plt.close("all")


@pytest.mark.slow
def test_several_rows_to_a_unit_are_pooled():
    rows = pd.concat(
        [
            DATA.assign(deaths=DATA[f"SID{year}"], births=DATA[f"BIR{year}"], late=year == 79)
            for year in (74, 79)
        ],
        ignore_index=True,
    )
    options = {"family": "binomial", "trials": "births", "spatial": "leroux"}
    post = js.CARRegression("deaths ~ late", rows, weights=W, unit="FIPS", **options).sample()
    fitted, own = post.fitted_values(), rows[rows["FIPS"] == HIDDEN]
    effect = post.spatial_effects().sel(unit=HIDDEN)
    late = expit(post["beta"].sum("term").sel(draw=effect["draw"]) + effect)
    np.testing.assert_allclose(fitted.sel(row=own.index[1]), late * own["births"].iloc[1])
    pooled = fitted.sel(row=own.index).sum("row") / own["births"].sum()
    overall = rows["deaths"].sum() / rows["births"].sum()
    np.testing.assert_allclose(post.relative_risk().sel(unit=HIDDEN), pooled / overall)
    assert post.predict().loc[HIDDEN].index.tolist() == own.index.tolist()
