"""A formula means on new rows what it meant in the fit, also after saving."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import run_python

import jaxspatial as js

STORED = Path(__file__).parents[1] / "stored"


def table(n=60):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(n), "y": rng.standard_normal(n), "x": rng.uniform(1, 5, n)})
    return data.assign(g=np.resize(["b", "c", "a"], n), k=np.resize([10, 20], n), on=data["x"] > 2)


def panel(periods=6):
    rng, cells = np.random.default_rng(1), pd.MultiIndex.from_product([range(9), range(periods)])
    data = cells.to_frame(index=False, name=["id", "t"])
    return data.assign(x=rng.standard_normal(len(data)), y=rng.standard_normal(len(data)))


def plain(formula, data, **options):
    return js.SpatialRegression(formula, data, unit="id", lag=False, **options).fit()


def reloaded(result, folder):
    result.save(folder / "result.nc")
    return js.load(folder / "result.nc")


def soften(x):
    return np.sqrt(x)


@pytest.mark.parametrize(
    "terms",
    [
        "center(x) + scale(k) + g",
        "poly(x, 3) * C(k)",
        "bs(x, df=5) + C(g, contr.sum) + on",
        "cr(x, df=4) - 1",
        "I((x - x.mean()) / x.std()) + I(g == 'a') + g.map(sizes):k",
        "pd.cut(x, [0, 2, 3, 9]) + I(x**power)",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3)",
    ],
)
def test_a_single_new_row_gets_the_columns_of_its_fitted_twin(terms, tmp_path):
    data, sizes, power = table(), {"a": 1.0, "b": 4.0, "c": 2.5}, 2  # noqa: F841
    fit = plain(f"y ~ {terms}", data)
    twin = data.iloc[[7]].assign(id=100).drop(columns="y")
    for result in (fit, reloaded(fit, tmp_path)):
        assert result.predict(twin)["mean"][100] == pytest.approx(fit.fitted_values()[7], rel=1e-9)


def test_least_squares_gives_the_textbook_interval():
    from scipy.stats import t

    data = table()
    x, new = np.column_stack([np.ones(60), data["x"]]), np.array([1, 9.0])
    beta, squares = np.linalg.lstsq(x, data["y"])[:2]
    sd = np.sqrt(squares[0] / 58 * (1 + new @ np.linalg.solve(x.T @ x, new)))
    found = plain("y ~ x", data).predict(pd.DataFrame({"id": [99], "x": [9]}), prob=0.9).iloc[0]
    np.testing.assert_allclose(
        found, new @ beta * np.r_[1, 0, 1, 1] + sd * np.r_[0, 1, t.interval(0.9, 58)]
    )


def test_lags_reach_back_into_the_fitted_periods(tmp_path):
    data = panel()
    old, new = data[data["t"] < 4], data[data["t"] >= 4]
    fit = reloaded(plain("y ~ lag(x) + diff(x, 2)", old, time="t", missing="drop"), tmp_path)
    by_unit = data.groupby("id")["x"]
    expected = fit.params.iloc[:3] @ np.array([np.ones(54), by_unit.shift(), by_unit.diff(2)])
    np.testing.assert_allclose(fit.predict(new[::-1])["mean"], expected[new.index[::-1]])
    with pytest.raises(js.InputError, match=r"'lag\(x\)' has no value for \(0, 5\)"):
        fit.predict(new[new["t"] == 5])


def test_the_next_period_needs_no_column_that_is_only_lagged():
    data = panel()
    fit = plain("y ~ lag(y) + x", data[data["t"] < 5], time="t", missing="drop")
    new, last = data[data["t"] == 5].drop(columns="y"), data[data["t"] == 4]["y"]
    expected = fit.params.iloc[:3] @ np.array([np.ones(9), last, new["x"]])
    np.testing.assert_allclose(fit.predict(new)["mean"], expected)


def test_a_stored_result_asks_for_the_users_function_in_a_new_process(tmp_path):
    data = table()
    fit = plain("y ~ soften(x) + center(k)", data)
    fit.save(tmp_path / "fit.nc")
    script = f"""
import jaxspatial as js, pandas as pd
fit, new = js.load({str(tmp_path / "fit.nc")!r}), pd.DataFrame(dict(id=[99], x=[4], k=[15]))
try:
    fit.predict(new)
except js.InputError as error:
    print(error)
print(fit.predict(new, functions=dict(soften=lambda x: x**0.5))["mean"].item())
"""
    message, value = run_python("-c", script).communicate()[0].splitlines()
    assert "functions={'soften': soften}" in message
    assert float(value) == pytest.approx(fit.params.iloc[:2] @ [1, 2])
    with pytest.raises(js.InputError, match="no longer gives the columns"):
        pickle.loads(pickle.dumps(fit)).predict(functions={"soften": np.log})


@pytest.mark.parametrize(
    ("term", "name"), [("x.apply(abs)", ".apply"), ("I(x * sum([1]) + sum)", "sum")]
)
def test_a_stored_formula_that_does_more_than_compute_runs_only_if_trusted(term, name, tmp_path):
    fit = plain(f"y ~ {term}", table().assign(sum=np.arange(60)))
    stored = reloaded(fit, tmp_path)
    with pytest.raises(js.InputError, match=f"'{name}' is not known.*trust=True"):
        stored.predict()
    pd.testing.assert_frame_equal(stored.predict(trust=True), fit.predict())


@pytest.mark.parametrize("name", ["fit_regression", "regression", "ivcar", "fit_distance"])
def test_files_without_their_formula_say_so(name):
    with pytest.raises(js.InputError, match="lacks its formula's source columns"):
        js.load(STORED / f"{name}_v1.nc").predict()


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("g", {"g": "d"}, "'g' has the category 'd' for 100, which the fit did not see"),
        ("C(k)", {"k": 30}, "'C.k.' has the category 30"),
        ("C(g, levels=['a', 'b', 'c'])", {"g": "d"}, "category 'd'"),
        ("x", {"x": np.nan}, "missing in column 'x' for ids 100"),
        ("x", {"x": "tall"}, "held numbers in the fit"),
        ("log(x)", {"x": 0}, "infinite or undefined for ids 100"),
        ("bs(x, df=4)", {"x": 50}, "Cannot evaluate"),
        ("x.rank()", {"x": 2}, "depends on the other rows"),
        ("outside", {}, "takes 'outside' from the calling code"),
    ],
)
def test_rows_that_the_formula_cannot_take_are_refused(terms, change, message):
    data = table()
    outside = data["x"].to_numpy() ** 2  # noqa: F841
    with pytest.raises(js.InputError, match=message):
        plain(f"y ~ {terms}", data).predict(data[:1].assign(id=100, **change))
