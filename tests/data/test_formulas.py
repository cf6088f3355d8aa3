"""Formulas as people type them, against columns made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js
from jaxspatial.data.design import build_design, redraw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN, W = js.datasets.columbus()
DATA = CLEAN.sample(frac=1, random_state=0)  # so that the table's order is not the weights'
THRESHOLD = 12


def design(formula, data=DATA, missing="raise"):
    return build_design(formula, data, W, "POLYID", missing)


def last(formula, data=DATA):
    return design(formula, data).exogenous.iloc[:, -1].to_numpy()


def cube(x):
    return x**3


def test_the_callers_functions_and_variables():
    cut, lookup = 15, {0: 2.0, 1: 7.0}  # noqa: F841

    def square(x):
        return x**2

    income = CLEAN["INC"]
    for term, expected in {
        "square(INC)": income**2,
        "cube(center(INC))": (income - income.mean()) ** 3,
        "I(INC > cut)": income > 15,
        "I(INC > THRESHOLD)": income > 12,
        "INC.apply(lambda v: max(v, cut))": income.clip(15),
        "I([v * cut for v in INC])": 15 * income,
        "CP.map(lookup)": 2 + 5 * CLEAN["CP"],
        "C(pd.qcut(INC, 3))": income > income.quantile(2 / 3),
        "pd.cut(INC, [-9, 0, cut, 99])": income > 15,
        "np.where(INC > cut, 'rich', 'poor')": income > 15,
        "INC.groupby(CP).transform('mean')": income.groupby(CLEAN["CP"]).transform("mean"),
    }.items():
        np.testing.assert_allclose(last(f"CRIME ~ {term}"), expected, err_msg=term)
    assert design("CRIME ~ I(INC > cut)").notes == (
        "The formula takes cut = 15 from the calling code.",
    )


def test_a_column_wins_over_a_variable_and_built_in_functions_over_both():
    INC, C, I, log, scale = 0, np.eye(2), np.eye(3), object(), 10  # noqa: E741, F841
    data = DATA.assign(np=DATA["X"], exp=DATA["Y"])
    found = design("CRIME ~ C(CP) + I(INC / scale) + log(INC) + np.log(np) + exp(exp / 9)", data)
    expected = CLEAN.eval("[CP, INC / 10, log(INC), log(X), exp(Y / 9)]")
    np.testing.assert_allclose(found.exogenous.iloc[:, 1:].T, np.array(expected, dtype=float))

    def center(x):
        return x - x.median()

    with pytest.warns(match=r"center\(...\) is the built-in"):
        design("CRIME ~ center(INC)")


def test_the_callers_columns_follow_their_rows():
    array, series, table = DATA["X"].to_numpy(), DATA["X"], DATA  # noqa: F841
    for term in ("array", "series", "table.X", "table['X']", "I(array + 0 * INC)"):
        np.testing.assert_array_equal(last(f"CRIME ~ {term}"), CLEAN["X"])
    gap = DATA.assign(INC=DATA["INC"].mask(DATA["POLYID"] == 1))
    dropped = design("CRIME ~ INC + array", gap, "drop")
    np.testing.assert_array_equal(dropped.exogenous["array"], CLEAN["X"][1:])
    assert "'array' is not a column of data" in dropped.notes[-1]
    with pytest.warns(match="meets the rows by index"):
        np.testing.assert_array_equal(last("CRIME ~ CLEAN.X"), CLEAN["X"])


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        ("yield", "`yield`"),
        ("yield", "yield"),
        ("class", "class"),
        ("lambda", "lambda"),
        ("in", "in"),
        ("None", "`None`"),
        ("yield", "Q('yield')"),
        ("farm.size", "farm.size"),
        ("µg", "µg"),
        ("it's (net)", "`it's (net)`"),
        ("2019", "`2019`"),
    ],
)
def test_awkward_names(name, typed):
    found = design(
        f"np.log({typed}) ~ I({typed} ** 2):X + {typed}", DATA.assign(**{name: DATA.INC})
    )
    np.testing.assert_allclose(found.outcome.iloc[:, 0], np.log(CLEAN["INC"]))
    np.testing.assert_allclose(found.exogenous.sum(axis=1), CLEAN.eval("1 + INC + INC**2 * X"))


def test_any_term_inside_the_brackets():
    data = DATA.assign(g=DATA["EW"].map({0: "a~[", 1: "b)]"}))
    found = design(
        "CRIME ~ I(~(INC > 15)) + [INC.clip(*[5, 25]) + HOVAL:X ~ C(CP, levels=[1, 0]) * Y"
        " + I(g == 'a~[') + {~(X > 40)}]",
        data,
    )
    expected = [CLEAN["INC"].clip(5, 25), CLEAN["HOVAL"] * CLEAN["X"]]
    np.testing.assert_allclose(found.endogenous.T, expected)
    edge, y = 1 - CLEAN["CP"], CLEAN["Y"]
    expected = [edge, y, 1 - CLEAN["EW"], CLEAN["X"] <= 40, edge * y]
    np.testing.assert_allclose(found.instruments.T, np.array(expected, dtype=float))


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("INC + INC**2", r"I\(INC\*\*2\)"),
        ("INC^2", r"I\(INC\*\*2\)"),
        ("np.log(INC) ** 2", r"I\(np.log\(INC\)\*\*2\)"),
        ("(INC)**3", "For the power"),
        ("INC + INC:INC", r"I\(INC\*INC\)"),
        ("INC * INC", "For the product"),
        ("INC + INC", "twice"),
        ("1/INC", r"I\(1/INC\)"),
        ("INC - HOVAL", "For a difference"),
        ("[INC ~ X + X**2]", r"I\(X\*\*2\)"),
    ],
)
def test_a_term_that_adds_no_column_warns(terms, advice):
    with pytest.warns(match=f"adds no column.*{advice}"):
        found = design(f"CRIME ~ {terms}")
    assert len(found.x_names) == 2 and "adds no column" in found.notes[0]


@pytest.mark.parametrize("terms", ["(INC + X)**2", "INC * X - INC:X", "INC * X + INC", "-1 + INC"])
def test_operators_that_do_their_job_are_quiet(terms):
    assert design(f"CRIME ~ {terms}").notes == ()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(INC^2)", r"write \*\* and not \^"),
        ("C(pd.cut(INC, [5, 10, 20]))", "gives no category for ids"),
        ("I(INC > nowhere)", "no column 'nowhere'"),
        ("THRESHOLD", "no column 'THRESHOLD'"),
        ("np.unique(INC > 9)", "gives 2 values for 49 rows"),
        ("I(INC +)", "not valid Python"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(js.InputError, match=message):
        design(f"CRIME ~ {terms}")


def test_a_ratio_outside_i_warns():
    with pytest.warns(match=r"means HOVAL \+ HOVAL:INC"):
        design("CRIME ~ HOVAL/INC")
    assert design("CRIME ~ C(CP)/INC").notes == ()


def test_dates_and_text_that_the_formula_converts():
    days = pd.to_timedelta(DATA["POLYID"], "D")
    data = DATA.assign(
        sold=pd.Timestamp("2019-12-31") + days, text=DATA["INC"].map("{:.6f}".format)
    )
    for term, expected in {
        "C(sold.dt.month)": CLEAN["POLYID"] > 31,
        "sold.dt.dayofyear": CLEAN["POLYID"],
        "I(sold > '2020-01-10')": CLEAN["POLYID"] > 10,
        "pd.to_numeric(text)": CLEAN["INC"],
        "text.str.replace(',', '').astype(float)": CLEAN["INC"],
    }.items():
        np.testing.assert_allclose(last(f"CRIME ~ {term}", data), expected, 1e-6, err_msg=term)
    with pytest.raises(js.InputError, match="gives times"):
        design("CRIME ~ I(sold)", data)


def test_summaries_keep_their_fitted_values_even_after_pickling():
    fitted = pickle.loads(pickle.dumps(design("CRIME ~ C(CP) + I(INC - INC.mean()) + scale(X)")))
    moved = redraw(fitted, DATA.assign(INC=DATA["INC"] + 1, X=DATA["X"] + DATA["X"].std()))
    np.testing.assert_allclose(moved.exogenous - fitted.exogenous, [[0, 0, 1, 1]] * 49)


def test_names_reach_the_fits_of_a_sweep(tmp_path):
    def simulate(seed):
        def twice(x):
            return 2 * x

        x, e = np.random.default_rng(seed).standard_normal((2, 30))
        data = pd.DataFrame({"x": x, "y": 6 * x + 1e-6 * e})
        arguments = {"formula": "y ~ twice(x)", "lag": False}
        return js.sweep.Sample(data, {"twice(x)": 3, "I(factor * x)": 2}, arguments, data)

    factor = 3
    plain = {"model": "SpatialRegression", "fit": {}}
    estimators = {"design's": plain, "spec's": plain | {"formula": "y ~ I(factor * x)"}}
    spec = {"replications": 2, "designs": {"d": simulate}, "estimators": estimators}
    table = js.sweep.run(spec, tmp_path, progress=False).replications()
    assert set(table["status"]) == {"ok"}
    scored = table[table["parameter"].isin(["twice(x)", "I(factor * x)"])]
    assert scored["estimate"].round(4).value_counts().to_dict() == {3: 2, 2: 2}
    factor = 4  # noqa: F841
    with pytest.raises(js.InputError, match="formula_names"):
        js.sweep.run(spec, tmp_path, progress=False)


@pytest.mark.parametrize(
    "column",
    [
        DATA["INC"].map("{:,.2f} kr".format),
        (1000 * DATA["INC"]).map("({:,.0f})".format),
        DATA["INC"].map("{:.1f}".format).str.replace(".", ",").astype("category"),
        DATA["INC"].round().astype(int).astype(str).where(DATA["INC"] > 15, "n/a"),
    ],
    ids=["unit", "brackets", "categorical", "mostly unknown"],
)
def test_amounts_that_become_categories_warn(column):
    data = pd.concat([DATA.assign(amount=column)] * 2, ignore_index=True).assign(CRIME=range(98))
    with pytest.warns(match="looks like numbers stored as text"):
        build_design("CRIME ~ amount", data, None, None, "raise")
    build_design("CRIME ~ C(amount)", data, None, None, "raise")


def test_one_category_in_two_spellings_warns():
    with pytest.warns(match="'1', '1.0' read alike"):
        design("CRIME ~ C(g)", DATA.assign(g=np.resize(["1", "1.0", "2"], 49)))


@pytest.mark.parametrize("labels", [["Q1", "Q2", "Q3"], ["0-17", "18-64", "65+"], ["1st", "2nd"]])
def test_ordinary_labels_are_quiet(labels):
    assert design("CRIME ~ g", DATA.assign(g=np.resize(labels, 49))).notes == ()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_collinearity_is_found_on_any_scale_and_beside_a_large_mean(scale):
    data = DATA.assign(a=DATA["INC"] * scale, b=(DATA["INC"] + 1e12) / scale)
    assert len(design("CRIME ~ X + b", data).x_names) == 3
    for terms in ("a + b", "b + a"):
        with pytest.raises(js.InputError, match="is collinear with"):
            design(f"CRIME ~ X + {terms}", data)
