"""What is refused, what is warned of, and what is kept."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxspatial as js

DATA, W = js.datasets.nc_sids()
ASHE = DATA["NAME"] == "Ashe"  # 37009, with one death


def model(data=DATA, formula="SID74 ~ NWPROP74", **options):
    return js.CARRegression(formula, data, **{"weights": W, "unit": "FIPS"} | options)


def changed(**values):
    return DATA.assign(**{k: DATA[k].astype(float).mask(ASHE, x) for k, x in values.items()})


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"SID74": -1}, {}, "count is negative"),
        ({"SID74": 0.5}, {"family": "negative_binomial"}, "count is fractional"),
        ({"SID74": np.inf}, {}, "infinite"),
        ({"BIR74": 0}, {"exposure": "BIR74"}, "count with zero exposure"),
        ({"BIR74": -2}, {"exposure": "BIR74"}, "exposure is negative"),
        ({"BIR74": np.nan}, {"exposure": "BIR74"}, "missing in column 'exposure'"),
        ({"SID74": 2000}, {"family": "binomial", "trials": "BIR74"}, "above trials"),
        ({"BIR74": 9.5}, {"family": "binomial", "trials": "BIR74"}, "negative or fractional"),
        ({"NWPROP74": np.nan}, {}, "missing in column 'NWPROP74'"),
    ],
)
def test_bad_rows_are_named(values, options, message):
    with pytest.raises(js.InputError, match=f"{message}.*ids '37009'\\."):
        model(changed(**values), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "Pass trials="),
        ({"family": "binomial", "exposure": "BIR74"}, "exposure= is for counts"),
        ({"trials": "BIR74"}, "needs family='binomial'"),
        ({"offset": "BIR74"}, "For a population, use exposure="),
        ({"exposure": "NAME"}, "must be numbers"),
        ({"exposure": [1, 2]}, "a number for each"),
        ({"spatial": "besag"}, "spatial must be one of"),
        ({"weights": None}, "needs weights"),
        ({"weights": W.subset(W.ids[1:])}, "Not in the weights: '37009'"),
        ({"priors": {"rho": (1, 1)}}, "do not have"),
        ({"priors": {"sigma": -1}}, "finite positive"),
        ({"priors": {"sigma": ("half_t", 3)}}, r"\('half_t', df, scale\)"),
        ({"priors": {"beta_sd": {"NWPROP": 1}}}, "Did you mean 'NWPROP74'"),
        ({"formula": "SID74 ~ [NWPROP74 ~ lon]"}, "IVCAR does"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(js.InputError, match=message):
        model(**options)


def test_a_logged_exposure_and_an_unlogged_offset():
    with pytest.warns(match="already logged"):
        model(DATA.assign(births=np.log(DATA["BIR74"])), exposure="births")
    with pytest.warns(match="not to be logged"):
        model(offset="EXP74")


@pytest.mark.parametrize(
    ("formula", "family", "term"),
    [("SID74 ~ lon + none", "poisson", "none"), ("I(lon > -80) ~ lon", "binomial", "lon")],
)
def test_separation(formula, family, term):
    data = DATA.assign(none=1.0 * ((DATA["SID74"] == 0) & (DATA["lon"] < -80)))
    with pytest.warns(match=f"Separation: '{term}' can"):
        model(data, formula, family=family)


def test_sound_data_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for exposure in ("EXP74", "BIR74", DATA["BIR74"] / 1000, DATA["BIR74"].to_numpy() / 1e6):
            model(exposure=exposure)
        model(offset=np.log(DATA["BIR74"]))
        model(formula="I(SID74 > 3) ~ NWPROP74", family="binomial")
        model(changed(SID74=0, BIR74=0), exposure="BIR74")


def test_rows_that_share_their_regressors_can_be_split(x64):
    whole = model(exposure="EXP74", priors={"beta_sd": 3})
    first = DATA.assign(SID74=DATA["SID74"] // 3, EXP74=DATA["EXP74"] / 4)
    rest = DATA.assign(SID74=DATA["SID74"] - first["SID74"], EXP74=DATA["EXP74"] * 0.75)
    split = model(pd.concat([rest, first]), exposure="EXP74", priors={"beta_sd": 3})
    at = [whole.initial_position(seed) for seed in range(3)]
    difference = jax.jit(lambda x: whole.logdensity(x) - split.logdensity(x))
    assert np.ptp([difference(x) for x in at]) < 1e-4


def test_default_priors_follow_the_units_of_the_data():
    one = model(family="gaussian").priors
    other = model(formula="I(1e6 * SID74) ~ I(NWPROP74 / 100)", family="gaussian").priors
    assert other.sigma[1] == pytest.approx(1e6 * one.sigma[1])
    assert [*other.beta_sd.values()] == pytest.approx([1e8 * one.beta_sd["NWPROP74"]])
