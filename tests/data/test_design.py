import numpy as np
import pandas as pd
import pytest

import jaxspatial as js
from jaxspatial.data.design import build_design

FORMULA = "CRIME ~ INC + [HOVAL ~ DISCBD]"
DATA, W = js.datasets.columbus()


def design(formula=FORMULA, data=DATA, weights=W, unit="POLYID", missing="raise"):
    return build_design(formula, data, weights, unit, missing)


def arrays(d):
    return np.hstack([d.outcome, d.exogenous, d.endogenous, d.instruments])


def with_value(column, row, value):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("formula", "exogenous", "endogenous", "instruments"),
    [
        ("CRIME ~ [HOVAL ~ X + Y]", ["Intercept"], ["HOVAL"], ["X", "Y"]),
        ("CRIME ~ [HOVAL ~ X] + INC - 1", ["INC"], ["HOVAL"], ["X"]),
        ("CRIME ~ 0 + [HOVAL ~ X]", [], ["HOVAL"], ["X"]),
        ("np.log(CRIME) ~ I(INC**2)", ["Intercept", "I(INC ** 2)"], [], []),
        (
            "CRIME ~ C(CP) + [np.log(HOVAL) + INC ~ C(EW) + X:Y] + OPEN",
            ["Intercept", "C(CP)[T.1]", "OPEN"],
            ["np.log(HOVAL)", "INC"],
            ["C(EW)[T.1]", "X:Y"],
        ),
        ("CRIME ~ C(CP, levels=[1, 0])", ["Intercept", "C(CP, levels=[1, 0])[T.0]"], [], []),
    ],
)
def test_terms(formula, exogenous, endogenous, instruments):
    d = design(formula)
    assert (list(d.exogenous), list(d.endogenous)) == (exogenous, endogenous)
    assert list(d.instruments) == instruments


def test_awkward_column_names():
    data = DATA.rename(columns={"INC": "revenu médian [k~$]", "HOVAL": "scale", "X": "C"})
    d = design("CRIME ~ np.log(`revenu médian [k~$]`) + [scale ~ C]", data)
    np.testing.assert_allclose(arrays(d), arrays(design("CRIME ~ np.log(INC) + [HOVAL ~ X]")))


@pytest.mark.parametrize(
    "spell",
    [int, float, str, "{:05d}".format, " {} ".format, "{}.0".format],
    ids=["int", "float", "text", "padded", "spaced", "decimal"],
)
def test_rows_join_by_id_however_it_is_spelled(spell):
    data = DATA.assign(POLYID=DATA["POLYID"].map(spell)).sample(frac=1, random_state=0)
    d = design(data=data)
    np.testing.assert_array_equal(arrays(d), arrays(design()))
    assert list(d.ids) == [spell(k) for k in range(1, 50)]


def test_index_and_position():
    expected, shuffled = arrays(design()), DATA.set_index("POLYID").sample(frac=1, random_state=0)
    np.testing.assert_array_equal(arrays(design(data=shuffled, unit=None)), expected)
    np.testing.assert_array_equal(arrays(design(data=shuffled)), expected)
    np.testing.assert_array_equal(arrays(design(weights=W.sparse, unit=None)), expected)
    assert list(design(weights=W.sparse, unit="NEIG").ids) == list(DATA["NEIG"])


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", "float32", "object"])
def test_numeric_column_types(dtype):
    data = DATA.astype({"INC": dtype, "POLYID": "Int64"})
    np.testing.assert_allclose(arrays(design(data=data)), arrays(design()), rtol=1e-6)


@pytest.mark.parametrize(
    "column",
    [
        DATA["CP"].astype(bool),
        DATA["CP"].astype("boolean"),
        DATA["CP"].map({0: "edge", 1: "middle"}),
        DATA["CP"].map({0: "edge", 1: "middle"}).astype("string[pyarrow]"),
        pd.Categorical(DATA["CP"], categories=[7, 0, 1]),
    ],
)
def test_two_valued_column_types(column):
    d = design("CRIME ~ CP", DATA.assign(CP=column))
    np.testing.assert_array_equal(arrays(d), arrays(design("CRIME ~ CP")))


def test_powers_of_integers_do_not_overflow():
    d = design("CRIME ~ I(big**3)", DATA.assign(big=DATA["POLYID"] * 10**8))
    assert d.exogenous.iloc[-1, 1] == pytest.approx(49e8**3)


def test_dropping_rows_subsets_the_weights_and_says_so():
    d = design(data=with_value("INC", 4, np.nan)[::-1], missing="drop")
    assert d.weights == W.subset([k for k in W.ids if k != 5])
    np.testing.assert_array_equal(arrays(d), np.delete(arrays(design()), 4, axis=0))
    assert d.notes == ("Dropped 1 rows with missing values: 5.",)


def test_gaps_in_unused_columns_do_not_matter():
    assert len(design(data=with_value("OPEN", 0, np.nan)).ids) == 49


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": with_value("INC", 4, np.nan)}, "column 'INC' for ids 5"),
        ({"data": with_value("DISCBD", 6, np.inf)}, "'DISCBD' is infinite .* ids 7"),
        ({"formula": "CRIME ~ np.log(OPEN)"}, r"'np.log\(OPEN\)' is infinite .* ids 7, 11"),
        ({"data": with_value("POLYID", 0, np.nan)}, "no id at positions 0"),
        ({"data": with_value("POLYID", 0, 99)}, "Not in the weights: 99.*without a row: 1"),
        ({"data": with_value("POLYID", 0, 2)}, "duplicate ids: 2"),
        ({"data": DATA[3:]}, r"without a row: 1, 2, 3.*weights.subset"),
        ({"unit": None}, "Pass unit="),
        ({"unit": "polyid"}, "Did you mean 'POLYID'"),
        ({"weights": W.sparse, "data": DATA[1:]}, "49 units and data has 48"),
        ({"weights": W.sparse, "data": DATA.assign(POLYID=DATA.index[::-1])}, "out of order"),
        ({"weights": W.with_ids(["01", "1.0", *range(3, 50)])}, "could mean any of"),
        ({"data": DATA.astype({"INC": str})}, "'INC' holds numbers stored as text"),
        ({"data": with_value("INC", 2, "n/a")}, "'n/a' for ids 3"),
        ({"data": DATA.assign(INC=pd.date_range("2020", periods=49))}, "'INC' has type datetime"),
        ({"data": DATA.assign(INC="one")}, "only one category"),
        ({"data": DATA.assign(INC=3.3)}, "'INC' is constant"),
        ({"data": DATA.assign(INC=0)}, "'INC' is zero in every row"),
        ({"data": DATA.assign(CRIME=["a", "b"] * 24 + ["c"])}, "one numeric column"),
        ({"data": pd.concat([DATA, DATA["INC"]], axis=1)}, "several columns called 'INC'"),
        ({"data": DATA.to_dict()}, "pandas DataFrame"),
        ({"data": DATA[:4], "weights": None}, "Too few rows"),
        ({"formula": "CRIME ~ X + INC + Y + I(X - 2*Y)"}, "collinear with 'X', 'Y'\\."),
        ({"formula": "CRIME ~ CP + I(1 - CP)"}, "collinear with 'Intercept', 'CP'"),
        ({"formula": "CRIME ~ X + [INC ~ I(2*X)]"}, r"'I\(2 \* X\)' is collinear with 'X'"),
        ({"formula": "CRIME ~ I(2*CRIME)"}, "outcome needs variation"),
        ({"formula": "CRIME ~ [INC + HOVAL ~ X]"}, "Too few instruments: 1 .* for 2"),
        ({"formula": "CRIME ~ [INC ~ ]"}, "Too few instruments: 0"),
        ({"formula": "CRIME ~ INC + [HOVAL ~ INC]"}, "'INC' has two roles"),
        ({"formula": "CRIME ~ [INC ~ X] + [HOVAL ~ Y]"}, "Put them in one"),
        ({"formula": "CRIME ~ X * [INC ~ Y]"}, "with '\\+'"),
        ({"formula": "CRIME ~ INC | X"}, "stray"),
        ({"formula": "CRIME ~ (INC"}, "Cannot read the formula"),
        ({"formula": "CRIME ~ nothing(INC)"}, "Cannot evaluate"),
        ({"formula": "CRIME ~ INCC"}, "Did you mean 'INC'"),
        ({"formula": "CRIME + X ~ INC"}, "one outcome"),
        ({"formula": "CRIME ~ 0"}, "no regressors"),
        ({"formula": "CRIME"}, "with a '~'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(js.InputError, match=message):
        design(**changes)
