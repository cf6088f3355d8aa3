"""Outcomes, limits and options as people give them."""

import numpy as np
import pytest

import jaxspatial as js
from jaxspatial.models.limited import cautions
from jaxspatial.models.limited.simulate import simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA, W = simulate(64)
EVENT, AMOUNT = DATA["event"], DATA["amount"]


def probit(y=EVENT, formula="y ~ x1", data=DATA, **options):
    return js.SpatialProbit(formula, data.assign(y=y), weights=W, unit="id", **options)


def tobit(y=AMOUNT, formula="y ~ x1", data=DATA, **options):
    return js.SpatialTobit(formula, data.assign(y=y), weights=W, unit="id", **options)


@pytest.mark.parametrize("kind", [bool, "boolean", "int8", "uint8", "Int64", "float32", object])
def test_any_spelling_of_a_binary_outcome(kind):
    np.testing.assert_array_equal(probit((EVENT > 0).astype(kind))._problem.outcome, EVENT)


def test_a_condition_is_a_binary_outcome():
    np.testing.assert_array_equal(probit(formula="I(amount > 0) ~ x1")._problem.outcome, EVENT)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (AMOUNT, "must be binary.*for ids.*SpatialTobit"),
        (EVENT + 1, r"must be binary.*I\(y == 2\)"),
        (2 * EVENT - 1, "must be binary.* is -1"),
        (EVENT.mask(DATA["id"] == 5, 9), "is 9.0 for ids 5"),
        (EVENT.map({0: "no", 1: "yes"}), "numeric column, not categories"),
        (0 * EVENT, "zero in every row|constant"),
        (0 * EVENT + 1, "constant"),
        (EVENT.mask(DATA["id"] == 5), "missing='drop'"),
    ],
)
def test_other_outcomes_are_refused(y, message):
    with pytest.raises(js.InputError, match=message):
        probit(y)


def test_a_constant_outcome_is_refused_without_an_intercept_too():
    with pytest.raises(js.InputError, match="'y' is constant: it is 1"):
        probit(1, "y ~ 0 + x1")


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (AMOUNT, {}, "pass lower=, upper= or both"),
        (AMOUNT, {"lower": 1, "upper": 1}, "less than upper"),
        (AMOUNT, {"lower": "0"}, "must be one number"),
        (AMOUNT, {"lower": np.nan}, "must be one number"),
        (AMOUNT, {"lower": 0.5}, "outside its limits.*lower=0.5.*for ids"),
        (AMOUNT, {"lower": 0, "upper": 1}, "outside its limits.*upper=1"),
        (EVENT, {"lower": 0, "upper": 1}, "Too few uncensored rows: 0.*SpatialProbit"),
        (EVENT, {"lower": 0}, "fit the uncensored rows exactly"),
        (DATA["x1"].clip(0), {"lower": 0}, "fit the uncensored rows exactly"),
        (AMOUNT, {"lower": 0, "prior_sd": 0}, "prior_sd must be"),
        (AMOUNT, {"lower": 0, "error_weights": W}, "needs error=True"),
        (AMOUNT, {"lower": 0, "durbin": ["x3"]}, "among the formula's regressors"),
    ],
)
def test_bad_limits_and_options_are_refused(y, options, message):
    with pytest.raises(js.InputError, match=message):
        tobit(y, **options)


@pytest.mark.parametrize("limit", [np.log(3), np.log(7)])
def test_a_limit_that_the_data_round_still_censors(limit):
    y = (2 * DATA["x1"] + DATA["x2"]).clip(upper=limit)
    assert (tobit(y.astype("float32"), upper=limit)._problem.side == (y == limit)).all()


def test_a_pile_short_of_the_limit_warns():
    with pytest.warns(match="tied at 1.1 and count as uncensored.*upper=1.1"):
        tobit(AMOUNT.clip(upper=1.1), lower=0, upper=1.11)


def test_separation_warns_and_names_its_terms():
    with pytest.warns(match="Separation: 'x1'"):
        probit(DATA["x1"] > 0.2)
    data = DATA.assign(flag=(EVENT == 0) & (DATA["x2"] > 1))
    with pytest.warns(match="Separation: 'flag' can predict the outcome"):
        probit(formula="y ~ x1 + flag", data=data)
    with pytest.warns(match="Separation: 'flag' can predict the censoring"):
        tobit(formula="y ~ x1 + flag", data=data, lower=0)


def test_a_default_prior_that_moves_the_answer_is_reported():
    model, noise = probit(lag=False), np.random.default_rng(0).standard_normal((1, 500, 2))
    for size, expected in ((1, 0), (20, 1)):
        draws = model._labels().apply({"beta": size * (1 + noise / 5)})
        assert len(cautions.prior_pull(model._data, draws, 10)) == expected


def test_the_default_prior_follows_the_outcomes_unit():
    assert tobit(AMOUNT * 1e9, lower=0).prior_sd == pytest.approx(1e9 * tobit(lower=0).prior_sd)


def test_the_sweeps_design_has_the_share_it_asks_for():
    assert simulate(4000, share=0.1)[0]["event"].mean() == pytest.approx(0.1, abs=0.02)
