"""Data as people have it, in every model: the clean data's answer, or an error naming the cause."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import shapely
from scipy import sparse
from support import archipelago

import jaxspatial as js
from jaxspatial.cases.registry import Gathered

pytestmark = pytest.mark.filterwarnings("ignore:.*(bound|skewed)", "ignore:The chains may not")

GRAPH = archipelago(5)  # an island first, four components, and two more islands
NUMBERS = 990 + 7 * np.arange(GRAPH.n)  # 997 sorts after 1004 as text
W = GRAPH.with_ids([f"{number:05}" for number in NUMBERS])


def make_panel():
    rng, shape = np.random.default_rng(0), (W.n, 3)
    a, z, e = rng.integers(-64, 65, (3, *shape)) / 32  # exact in float32
    x, flag = 2 * z + e, rng.random(shape) < 0.5
    y = 1 + a - x + flag + e + rng.exponential(2, shape) + rng.standard_normal((W.n, 1))
    columns = {"y": y, "a": a, "x": x, "z": z, "flag": 1.0 * flag}
    index = pd.MultiIndex.from_product([W.ids, [8, 9, 10]], names=["id", "year"])
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).reset_index()


PANEL = make_panel()


def first_year(data):
    if not isinstance(data, pd.DataFrame):
        return data.filter(np.asarray(PANEL["year"] == 8))
    return data[data["year"].astype(str).str.strip() == "8"]


def short_run(model):
    """The same seed and equal inputs give equal draws, so a few of them compare two models."""
    return model.sample(4, warmup=0, chains=2, thin=1)["beta"].mean(("chain", "draw")).to_series()


USAGES = Gathered(lambda family: family.usages)
every_model = pytest.mark.parametrize("name", USAGES)


def estimate(name, data=PANEL, terms="a + flag", weights=W, **options):
    usage = USAGES[name]
    formula, rows = (
        usage.formula.format(terms=terms),
        first_year(data) if usage.one_period else data,
    )
    model = usage.model(formula, rows, weights=weights, unit="id", **usage.options, **options)
    result = short_run(model) if usage.call == "sample" else model.fit().params
    return result[~result.index.str.startswith("Intercept")].to_numpy()


@cache
def clean(name):
    return estimate(name)


def sometimes(column, change):
    """Every other row is changed, so that one unit has both spellings."""
    return column.astype(object).where(np.arange(len(column)) % 2 == 0, change(column))


IDS = PANEL["id"]
HARMLESS = {
    "rows shuffled": PANEL.sample(frac=1, random_state=0),
    "a repeated index": PANEL.set_axis(PANEL["year"].to_numpy()),
    "ids in the index": PANEL.set_index("id"),
    "integer ids": PANEL.assign(id=IDS.astype(int)),
    "float ids": PANEL.assign(id=IDS.astype(float)),
    "ids sorted as text": PANEL.assign(id=IDS.str.lstrip("0")).sort_values("id"),
    "ids spelled two ways": PANEL.assign(id=sometimes(IDS, lambda ids: ids.astype(float))),
    "stray spaces in ids": PANEL.assign(id=sometimes(IDS, lambda ids: " " + ids + "\xa0")),
    "times as text": PANEL.assign(year=sometimes(PANEL["year"], lambda t: t.astype(str) + " ")),
    "categorical": PANEL.astype({"id": "category", "year": "category", "flag": "category"}),
    "boolean": PANEL.astype({"flag": bool}),
    "text categories": PANEL.assign(
        flag=sometimes(PANEL["flag"].map({0: "no", 1: "yes"}), lambda words: words + " ")
    ),
    "nullable": PANEL.astype({"flag": bool}).convert_dtypes(),
    "Arrow": PANEL.astype({"flag": bool}).convert_dtypes(dtype_backend="pyarrow"),
    "float32": PANEL.astype(dict.fromkeys(["a", "x", "z"], "float32")),
    "polars": pl.from_pandas(PANEL).cast({"id": pl.Categorical, "flag": pl.Boolean}),
    "an Arrow table": pa.table(dict(PANEL.items())),
    "GeoDataFrame": geopandas.GeoDataFrame(PANEL, geometry=shapely.points(PANEL[["a", "x"]])),
}


@every_model
@pytest.mark.parametrize("case", HARMLESS)
def test_these_change_nothing(name, case):
    np.testing.assert_allclose(estimate(name, HARMLESS[case]), clean(name), rtol=1e-5, atol=1e-8)


@every_model
def test_names_with_spaces_and_accents(name):
    data = PANEL.rename(columns={"a": "prix (€) réel", "flag": "año"})
    np.testing.assert_allclose(estimate(name, data, "`prix (€) réel` + I(año)"), clean(name))


@every_model
@pytest.mark.parametrize("level", [0, 1e7])
def test_scales_and_a_large_mean(name, level):
    data = PANEL.assign(a=PANEL["a"] * 1e-6, flag=(PANEL["flag"] + level) * 1e9)
    ours = estimate(name, data) * np.r_[1e-6, 1e9, np.ones(len(clean(name)) - 2)]
    np.testing.assert_allclose(ours, clean(name), rtol=1e-4, atol=1e-7)


@every_model
def test_a_subset_of_regions_and_missing_values(name):
    gone = IDS.isin(W.ids[[0, 7]])
    if USAGES[name].keeps_units:
        subset = estimate(name, PANEL[~gone])
    else:
        message = r"without a row: '00990', '01039'.*weights\.subset"
        with pytest.raises(js.InputError, match=message):
            estimate(name, PANEL[~gone])
        subset = estimate(name, PANEL[~gone], weights=W.subset(IDS[~gone].unique()))
    gaps = PANEL.assign(a=PANEL["a"].astype("Float64").mask(gone))
    with pytest.raises(js.InputError, match=r"missing in column 'a'.*00990.*missing='drop'"):
        estimate(name, gaps)
    np.testing.assert_allclose(estimate(name, gaps, missing="drop"), subset)


@every_model
@pytest.mark.parametrize(
    ("data", "terms", "message"),
    [
        (PANEL.astype({"a": str}), "a", "'a' holds numbers stored as text"),
        (PANEL.assign(a=PANEL["a"].astype(str).str.replace(".", ",")), "a", "stored as text"),
        (PANEL.assign(other=1 - PANEL["flag"]), "flag + other", "'other' is collinear with"),
    ],
    ids=["text", "decimal commas", "all the dummies"],
)
def test_these_are_refused(name, data, terms, message):
    with pytest.raises(js.InputError, match=message):
        estimate(name, data, terms)


@every_model
def test_an_id_that_could_be_two_units(name):
    with pytest.raises(js.InputError, match="could mean any of '00990', '990'"):
        data = PANEL.assign(id=IDS.astype(int))
        estimate(name, data, weights=W.with_ids([*W.ids[:-1], "990"]))


@every_model
def test_self_links(name):
    looped = js.Weights(W.sparse + sparse.eye_array(W.n), W.ids)
    expect = (
        pytest.raises(js.InputError, match="without_self_links")
        if USAGES[name].refuses_self_links
        else pytest.warns(match="without_self_links")
    )
    with expect:
        estimate(name, weights=looped)


@every_model
def test_nearest_neighbours_and_standardised_weights(name):
    nearest = js.Weights.knn(np.random.default_rng(0).random((W.n, 2)), 3, ids=W.ids)
    if USAGES[name].weights == "symmetric":
        for weights, advice in ((nearest, "Symmetrise them"), (W.row_standardized(), "binary")):
            with pytest.raises(js.InputError, match=advice):
                estimate(name, weights=weights)
    elif USAGES[name].weights == "ordered":
        np.testing.assert_allclose(estimate(name, weights=W.row_standardized()), clean(name), 1e-5)
    else:
        reordered = nearest.row_standardized().subset(W.ids[::-1])
        np.testing.assert_allclose(
            estimate(name, weights=reordered), estimate(name, weights=nearest), 1e-5
        )


@pytest.mark.parametrize("name", [n for n in USAGES if USAGES[n].without_weights is not None])
def test_ids_of_a_panel_without_weights(name):
    def fit(data):
        return estimate(name, data, weights=None, **USAGES[name].without_weights)

    np.testing.assert_allclose(fit(HARMLESS["stray spaces in ids"]), fit(PANEL))
    with pytest.raises(js.InputError, match="read alike"):
        fit(HARMLESS["ids spelled two ways"])
