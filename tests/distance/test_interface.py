"""What a user passes in and gets back."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import archipelago

import jaxspatial as js
from jaxspatial.models.distance.simulate import simulate

W = archipelago(weighted=True)
DATA = simulate(W, 4)[0]


def model(data=DATA, formula="y ~ x1 + x2", weights=W, **options):
    return js.MinimumDistancePanel(
        formula, data, weights=weights, unit="id", time="time", **options
    )


@pytest.fixture(scope="module")
def fit():
    return model().fit()


def test_the_result(fit):
    assert list(fit.params.index) == [*(f"Intercept[{t}]" for t in range(4)), "x1", "x2", "rho_lag"]
    assert list(model().fit("equal").params.index) == ["Intercept", "x1", "x2", "rho_lag"]
    assert isinstance(fit, js.Fit) and fit.loglik is None and fit.nobs == len(DATA)
    for text in (repr(fit), fit._repr_html_()):
        assert all(part in text for part in ("common slopes", "chi-squared(9)", "islands: 3"))
    table = fit.by_period()
    table.iloc[:] = 0
    assert (fit.by_period() != 0).all(axis=None)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).by_period(), fit.by_period())


def test_a_second_fit_compiles_nothing(fit, compilations):
    other = model(simulate(W, 4, seed=1)[0]).fit("equal")
    assert other.params["x1"] != fit.params["x1"] and compilations == []


@pytest.mark.parametrize(
    "times, label",
    [
        ([2001, 1990, 1995, 2020], "2001"),
        (pd.date_range("2020-01-01", periods=4, freq="QS"), "2020-01-01"),
        (pd.period_range("2020Q1", periods=4, freq="Q"), "2020Q1"),
        (["spring", "summer", "$autumn$", "winter"], "spring"),
    ],
)
def test_row_order_and_the_kind_of_time_change_nothing(fit, times, label):
    data = DATA.assign(time=pd.Index(times)[DATA["time"]]).sample(frac=1, random_state=0)
    other = model(data, weights=W.subset(W.ids[::-1])).fit()
    np.testing.assert_allclose(other.summary().iloc[4:], fit.summary().iloc[4:], atol=1e-7)
    assert other.params[f"Intercept[{label}]"] == pytest.approx(fit.params["Intercept[0]"])
    np.testing.assert_allclose(other.by_period().loc[list(times)], fit.by_period(), atol=1e-6)
    assert model(data).fit({("x1", times[0]): 2}).params[f"x1[{label}]"] == pytest.approx(2)
    figure = js.plots.coefficient_paths(other, "x1")
    figure.canvas.draw()
    pooled, path = figure.axes[0].lines[:2]
    np.testing.assert_allclose(pooled.get_ydata(), other.params["x1"])
    np.testing.assert_allclose(path.get_ydata().astype(float), other.by_period()["estimate", "x1"])
    plt.close(figure)


@pytest.mark.parametrize("covariance", ["closed_form", "outer_product"])
@pytest.mark.parametrize("restriction", ["common_slopes", "equal"])
def test_units_and_means_change_only_their_coefficients(restriction, covariance):
    w = js.Weights.lattice(5, 9)
    data = simulate(w, 4)[0]
    moved = data.assign(x1=1e9 * data["x1"], x2=1e-7 * (data["x2"] + 1e7), y=1e4 * (data.y + 1e5))
    one, other = (
        model(table, weights=w).fit(restriction, covariance=covariance) for table in (data, moved)
    )
    scale = [1e-5, 1e11, 1]
    np.testing.assert_allclose(other.params[-3:], one.params[-3:] * scale, rtol=1e-6)
    np.testing.assert_allclose(other.bse[-3:], one.bse[-3:] * scale, rtol=1e-6)
    np.testing.assert_allclose(other.specification_test(), one.specification_test(), rtol=1e-5)


def test_one_restriction_written_three_ways(fit):
    named = model().fit(["x1", "x2", "rho_lag"])
    pd.testing.assert_frame_equal(named.summary(), fit.summary())
    rules = [
        ({f"{name}[{t}]": 1, (name, (t + 1) % 4): -1}, 0)  # a cycle, so one of four is redundant
        for name in ("x1", "x2", "rho_lag")
        for t in range(4)
    ]
    spelled = model().fit(rules)
    np.testing.assert_allclose(spelled.specification_test(), fit.specification_test())
    np.testing.assert_allclose(spelled.elasticities(), fit.elasticities(), atol=1e-9)


def test_an_equation_without_periods_holds_in_each():
    rule = ({"x1": 1, "x2": 2}, 0.1)
    each = model().fit(rule)
    sums = [each.params[f"x1[{t}]"] + 2 * each.params[f"x2[{t}]"] for t in range(4)]
    assert sums == pytest.approx([0.1] * 4) and each.specification_test()["df"] == 4
    both = model().fit(["common_slopes", rule, {"rho_lag": 0.4}])
    assert both.specification_test()["df"] == 9 + 2
    assert both.bse["x1"] == pytest.approx(2 * both.bse["x2"])
    assert (both.params["rho_lag"], both.bse["rho_lag"]) == (pytest.approx(0.4), 0)
    known = model().fit(["equal", {"Intercept": 1, "x1": 1, "x2": -0.5, "rho_lag": 0.4}])
    assert known.specification_test()["df"] == 16 and known.specification_test()["p_value"] > 0.001


def test_models_without_an_intercept_or_a_regressor():
    assert list(model(formula="y ~ 0 + x1").fit().params.index) == ["x1", "rho_lag"]
    table = model(formula="y ~ 1").fit().by_period()["p_value"]
    assert table["breusch_pagan"].isna().all() and table["lm_error"].notna().all()


def test_elasticities_in_levels(fit):
    matrix = W.row_standardized().sparse.toarray()
    rows = DATA[DATA["time"] == 2]
    ratios = np.array([rows["x1"].mean(), rows["x2"].mean(), (matrix @ rows["y"]).mean()])
    ratios /= rows["y"].mean()
    table = fit.elasticities().loc[2]
    assert list(table.index) == ["x1", "x2", "rho_lag"]
    np.testing.assert_allclose(table["estimate"], fit.params[-3:] * ratios)
    np.testing.assert_allclose(table["se"], fit.bse[-3:] * abs(ratios))

    inverse = np.linalg.inv(np.eye(W.n) - fit.params["rho_lag"] * matrix)
    multiplier, slope = inverse.sum() / W.n, (inverse @ matrix @ inverse).sum() / W.n
    gradient = ratios[0] * np.array([multiplier, fit.params["x1"] * slope])
    cov = fit.cov.loc[["x1", "rho_lag"], ["x1", "rho_lag"]]
    total = fit.elasticities(total=True).loc[2, "x1"]
    assert total["estimate"] == pytest.approx(fit.params["x1"] * ratios[0] * multiplier, rel=1e-5)
    assert total["se"] == pytest.approx(np.sqrt(gradient @ cov @ gradient), rel=1e-4)


def test_elasticities_see_through_logarithms():
    data = DATA.assign(q=np.exp(DATA["y"]), **{"the price": np.exp(DATA["x1"])})
    means = data.groupby("time")[["x2", "y"]].mean()
    fit = model(data, "np.log(q) ~ np.log(`the price`) + x2").fit()
    table, (price, other) = fit.elasticities()["estimate"].unstack(), fit.params.index[4:6]
    np.testing.assert_allclose(table[price], fit.params[price])
    np.testing.assert_allclose(table[other], fit.params[other] * means["x2"])
    base_ten = model(data, "log10(q) ~ np.log2(`the price`) + x2").fit()
    np.testing.assert_allclose(base_ten.elasticities(), fit.elasticities(), atol=1e-7)
    level = model(data, "y ~ np.log(`the price`) + x2").fit().elasticities()["estimate"].unstack()
    np.testing.assert_allclose(level[price], fit.params[price] / means["y"])


def test_warnings():
    with pytest.warns(UserWarning, match="self-links"):
        looped = model(weights=js.Weights(W.sparse + 0.1 * np.eye(W.n), W.ids)).fit()
    assert looped.by_period()["statistic", "lm_error"].isna().all()
    with pytest.warns(UserWarning, match="restricted rho_lag reaches a bound.* in 0, 1, 2, 3"):
        explosive = model().fit({"rho_lag": 1.2})
    with pytest.raises(js.InputError, match="no finite total"):
        explosive.elasticities(total=True)


def in_period(time, column, values):
    return DATA.assign(**{column: DATA[column].mask(DATA["time"] == time, values)})


COPIED = pd.concat([DATA, DATA[DATA["time"] == 0].assign(time=4)])
CENTRED = DATA.assign(y=DATA["y"] - DATA.groupby("time")["y"].transform("mean"))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: model(DATA.drop(index=[5, 10])), r"\('u1', 1\), \('u2', 2\)"),
        (lambda: model(DATA.assign(y=DATA["y"].drop(5)), missing="drop"), r"\('u1', 1\)"),
        (lambda: model(pd.concat([DATA, DATA[:1]])), "repeated"),
        (lambda: model(in_period(2, "x2", 7.0)), r"Constant within a period: 'x2' \(in 2\)"),
        (lambda: model(formula="y ~ x1 + time"), r"'time' \(in every period\)"),
        (lambda: model(in_period(3, "x2", 2 * DATA["x1"])), "'x2' is collinear.*period 3"),
        (lambda: model(in_period(1, "y", 5.0)), "'y' is constant.*period 1"),
        (lambda: model(DATA[DATA["time"] == 0]), "only one period"),
        (lambda: model(DATA.assign(rho_lag=DATA["x2"]), "y ~ rho_lag"), "name of a parameter"),
        (lambda: model(formula="y ~ [x1 ~ x2]"), "IVCAR"),
        (lambda: model(weights=None), "needs weights="),
        (lambda: model(simulate(W, 40)[0]).fit(), "45 units are too few.*46 are needed"),
        (lambda: model(COPIED).fit(), "singular covariance.*copy"),
        (lambda: model().fit("slopes"), "'slopes' is not among.*'common_slopes'"),
        (lambda: model().fit({"x1[9]": 0}), r"'x1\[9\]', which is not a coefficient"),
        (lambda: model().fit({"x1": np.nan}), "finite numbers"),
        (lambda: model().fit(np.eye(3)), "holds a ndarray"),
        (lambda: model().fit(["x1", {"x1[0]": 1, "x1[1]": 2}]), "contradict"),
        (lambda: model().fit(covariance="robust"), "covariance must be one of"),
        (lambda: model().fit(None).specification_test(), "restricts nothing"),
        (lambda: model(CENTRED).fit().elasticities(), "mean of zero"),
        (lambda: js.plots.coefficient_paths(model()), "Expected the result"),
        (lambda: js.plots.coefficient_paths(model().fit(), "x3"), "A term must be one of"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
