"""Lags and differences in panels, against a lookup of each unit's other years."""

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js
from jaxspatial.data.design import build_design

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FULL, W = js.SpatialFrontier.simulate(16, 6, seed=1)
FULL["t"] = FULL["year"] - FULL["year"].min()
GAPPY = FULL.sample(frac=0.85, random_state=0)


def design(terms, data=GAPPY, missing="drop", time="t"):
    return build_design(f"y ~ {terms}", data, None, "firm", missing, time=time)


def back(k, data=GAPPY):
    x = data.set_index(["firm", "t"])["x"].sort_index()
    return pd.Series([x.get((firm, t - k), np.nan) for firm, t in x.index], x.index)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x)", lambda: back(1)),
        ("lag(x, 2)", lambda: back(2)),
        ("lead(x)", lambda: back(-1)),
        ("x.shift(periods=-2)", lambda: back(-2)),
        ("x.shift(fill_value=0)", lambda: back(1).fillna(0)),
        ("diff(x)", lambda: back(0) - back(1)),
        ("I(x.diff().fillna(0))", lambda: (back(0) - back(1)).fillna(0)),
        ("x.groupby(firm).diff()", lambda: back(0) - back(1)),
        ("np.diff(x, 2)", lambda: back(0) - 2 * back(1) + back(2)),
        ("np.exp(x).pct_change()", lambda: np.expm1(back(0) - back(1))),
        ("lag(diff(x))", lambda: back(1) - back(2)),
        ("center(lag(x))", lambda: back(1) - back(1).mean()),
        ("I(lag(x) > 0)", lambda: np.heaviside(back(1), 0)),
        ("C(lag(x > 0))", lambda: np.heaviside(back(1), 0)),
        ("x.cumsum()", lambda: back(0).groupby("firm").cumsum()),
        ("np.cumsum(x)", lambda: back(0).groupby("firm").cumsum()),
    ],
)
def test_operations_stay_within_a_unit_and_respect_gaps(term, expected):
    found, expected = design(term), expected().dropna()
    assert found.layout.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found.exogenous.iloc[:, 1], expected, atol=1e-12)


@pytest.mark.parametrize(
    "times",
    [
        range(1990, 2020, 5),
        [201910, 201911, 201912, 202001, 202002, 202003],
        2000 + np.arange(6) / 12,
        pd.date_range("2020-01-31", periods=6, freq="ME"),
        pd.date_range("2019-01-01", periods=6, freq="YS"),
        pd.date_range("2020-03-01", periods=6, freq="W", tz="Europe/Paris"),
        pd.period_range("2020Q3", periods=6, freq="Q"),
        ["2020Q3", "2020Q4", "2021Q1", "2021Q2", "2021Q3", "2021Q4"],
        ["2020m8", "2020m9", "2020m10", "2020m11", "2020m12", "2021m1"],
        ["8", "9.0", "10", "11", "12", "13"],
        pd.Categorical(list("fedcba"), list("fedcba"), ordered=True),
    ],
)
def test_a_period_that_no_unit_has_is_a_gap_however_time_is_written(times):
    data = FULL[FULL["t"] != 2].sample(frac=1, random_state=0)
    found = design("lag(x)", data.assign(when=pd.Index(times)[data["t"]]), time="when")
    np.testing.assert_allclose(sorted(found.exogenous["lag(x)"]), sorted(back(1, data).dropna()))


def test_rows_are_dropped_only_when_asked_and_still_lend_their_values():
    with pytest.raises(js.InputError, match=r"'lag\(x\)' has no value .*missing='drop'"):
        design("lag(x)", missing="raise")
    found = design("lag(x)", FULL.assign(y=FULL["y"].mask(FULL["t"] == 1)))
    np.testing.assert_allclose(found.exogenous["lag(x)"], back(1, FULL).loc[:, 2:])


def test_a_spatial_panel_gets_the_coefficient_of_a_difference_made_by_hand():
    data = FULL.sort_values(["firm", "year"])
    data = data.assign(dx=data.groupby("firm")["x"].diff()).sample(frac=1, random_state=0)
    options = {"weights": W, "unit": "firm", "time": "year", "missing": "drop"}
    ours, by_hand = (
        js.SpatialRegression(f"y ~ x + {term}", data, **options).fit()
        for term in ("x.diff()", "dx")
    )
    np.testing.assert_allclose(ours.params, by_hand.params)
    assert "Lags stay within a unit and follow 'year'" in repr(ours)


def previous(x):
    return x.shift().fillna(0)


@pytest.mark.parametrize(
    "term",
    [
        "previous(x)",
        "np.roll(x, 1)",
        "np.diff(x, prepend=0)",
        "x.rolling(2, min_periods=1).mean()",
        "lag(x.expanding().mean())",
        "x.groupby(t).cumsum()",
        "I(x - x.iloc[0])",
    ],
)
def test_other_calls_that_depend_on_row_order_warn(term):
    with pytest.warns(match="depends on the order of the rows"):
        design(term)


def test_lags_without_a_clear_order_of_time_warn():
    with pytest.warns(match="There are no periods"):
        found = build_design("y ~ lag(x)", GAPPY.reset_index(), None, "index", "drop")
    np.testing.assert_array_equal(found.exogenous["lag(x)"], GAPPY["x"][:-1])
    with pytest.warns(match="check that each follows"):
        design("lag(x)", FULL.assign(t="wave " + FULL["t"].astype(str)))
