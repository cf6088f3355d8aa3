"""Position against identity: which reading a result used, and when the other would differ."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import WSP

import jaxspatial as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*skewed")

DATA, W = js.datasets.columbus()
SORTED = DATA.sort_values("CRIME")
RHO = 0.4038897  # spatialreg's lagsarlm


def numbered(table):
    """libpysal's default: units numbered by their position in this table."""
    return WSP(W.subset(table["POLYID"]).sparse.tocsr()).to_W(silence_warnings=True)


def fit(data, weights, **options):
    return js.SpatialRegression("CRIME ~ INC + HOVAL", data, weights=weights, **options).fit()


def rho(*arguments, **options):
    return fit(*arguments, **options).params["rho_lag"]


def test_row_numbers_on_a_sorted_table():
    with pytest.warns(match="could be mere row numbers.*join='position'"):
        assert "by id" in repr(fit(SORTED, numbered(SORTED)))
    assert rho(SORTED, numbered(SORTED), join="position") == pytest.approx(RHO, abs=1e-6)
    assert rho(SORTED, numbered(DATA), join="id") == pytest.approx(RHO, abs=1e-6)
    assert "Position gives the same" in fit(DATA, numbered(DATA)).notes[0]


def test_a_bare_matrix_beside_a_column_of_ids():
    assert "by position" in fit(DATA, W.sparse, unit="POLYID").notes[0]
    named = SORTED.assign(name=SORTED["POLYID"].map("c{:02}".format)).reset_index(drop=True)
    for unit in ("POLYID", "name"):
        with pytest.warns(match=f"by position. But column '{unit}' is not in ascending order"):
            fit(named, W.sparse, unit=unit)
    assert rho(SORTED, W.sparse, unit="POLYID", join="id") == pytest.approx(RHO, abs=1e-6)
    with pytest.raises(js.InputError, match="does not number their 49 units"):
        fit(named, W.sparse, unit="name", join="id")


def test_an_index_that_was_reset():
    weights = W.subset(SORTED["POLYID"]).with_ids(SORTED.index)
    assert rho(SORTED, weights) == pytest.approx(RHO, abs=1e-6)
    with pytest.warns(match="The index could be mere row numbers"):
        fit(SORTED.reset_index(drop=True), weights)


def test_real_ids_need_no_remark():
    assert not any("meet" in note for note in fit(SORTED, W, unit="POLYID").notes)
    assert js.stats.moran(SORTED.set_index("POLYID")["CRIME"], W).attrs == {}


def test_second_weights_are_joined_as_the_first_are():
    def error(weights, second, **options):
        return fit(SORTED, weights, lag=False, error=True, error_weights=second, **options)

    expected = error(W, W, unit="POLYID").params
    np.testing.assert_allclose(error(W, W.sparse, unit="POLYID", join="id").params, expected)
    both = numbered(SORTED), numbered(SORTED)
    np.testing.assert_allclose(error(*both, join="position").params, expected, rtol=1e-6)
    with pytest.warns(match="Rows meet error_weights"):
        error(W, W.sparse, unit="POLYID")


@pytest.mark.parametrize(
    "name", ["moran", "getis_ord", "correlogram", "local_moran", "local_getis_ord"]
)
def test_statistics(name):
    test, weights = getattr(js.stats, name), numbered(SORTED)
    with pytest.warns(match="could be mere row numbers") as warned:
        assert "by id" in test(SORTED["CRIME"], weights).attrs["notes"][0]
    assert len(warned) == 1
    bare = test(SORTED["CRIME"].to_numpy(), weights)
    assert "by position" in bare.attrs["notes"][0]
    np.testing.assert_allclose(test(SORTED["CRIME"], weights, join="position")["z"], bare["z"])


def test_values_labelled_in_other_ways_join_by_id():
    values = SORTED.set_index("POLYID")["CRIME"]
    for other in (values.to_dict(), values.to_xarray()):
        assert js.stats.moran(other, W)["statistic"] == pytest.approx(0.4857709)


def test_maps():
    def colours(values, places, **options):
        dots = js.plots.map(values, places, x="X", y="Y", **options).axes[0].collections[0]
        return dots.get_array()[np.argsort(dots.get_offsets()[:, 0])]

    values, expected = pd.Series(SORTED["CRIME"].to_numpy()), colours(DATA["CRIME"], DATA)
    with pytest.warns(match="position would give another map"):
        colours(values, SORTED)
    np.testing.assert_array_equal(colours(values, SORTED, join="position"), expected)
    with pytest.warns(match="Pass unit='POLYID'"):
        colours(DATA.set_index("POLYID")["CRIME"][:-1], DATA)


def test_welfare_inputs():
    tariffs = js.welfare.BlockTariff(1.0), js.welfare.BlockTariff(1.1)
    demand = js.welfare.LogLinearDemand(pd.Series([1.0, 2, 3], [2, 0, 1]), -0.5)
    income = pd.Series([100.0, 200, 300])
    with pytest.warns(match="could be mere row numbers"):
        js.welfare.incidence(demand, *tariffs, income)
    js.welfare.incidence(demand, *tariffs, income.rename_axis("id"))
    with pytest.warns(match="could separate thousands"):
        js.welfare.incidence(demand, *tariffs, pd.Series(["120.250"] * 3, [2, 0, 1]))


PANEL, GRID = js.SpatialFrontier.simulate(25, 3, seed=1)
PANEL = PANEL.sample(frac=1, random_state=0)
NAMED = {"unit": "firm", "time": "year"}
INDEXED = PANEL.set_index(["firm", "year"])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (INDEXED, {}),
        (INDEXED, {"time": "year"}),
        (INDEXED.swaplevel(), {}),
        (INDEXED.rename_axis([None, None]), {}),
        (PANEL.set_index(["firm", "year"], drop=False), {}),
    ],
    ids=["plain", "time given", "time first", "unnamed", "also columns"],
)
def test_an_entity_and_time_index(data, options):
    for model, more in (
        (js.SpatialRegression, {"effects": "two_way"}),
        (js.MinimumDistancePanel, {}),
    ):
        found = model("y ~ x", data, weights=GRID, **options, **more).fit()
        expected = model("y ~ x", PANEL, weights=GRID, **NAMED, **more).fit()
        np.testing.assert_allclose(found.params, expected.params)
        assert "The index gives the units" in found.notes[0]
    assert "25 units and 75 rows" in repr(js.SpatialFrontier("y ~ x", data, **options))


def test_two_levels_that_may_not_be_a_panel():
    places = DATA.set_index([DATA["EW"].map({0: "west", 1: "east"}), "POLYID"])
    assert rho(places, W) == pytest.approx(RHO, abs=1e-6)
    with pytest.warns(match="each row was taken as its own unit"):
        js.SpatialFrontier("np.log(HOVAL) ~ INC", places)
    parcels = PANEL.set_index(["firm", pd.RangeIndex(len(PANEL), name="parcel")])
    found, expected = (
        js.SpatialRegression("y ~ x", data, weights=GRID, effects="pooled", unit=unit).fit()
        for data, unit in ((parcels, None), (PANEL, "firm"))
    )
    np.testing.assert_allclose(found.params, expected.params)
    with pytest.warns(match="though the index has the level 'year'"):
        js.SpatialRegression("y ~ x", INDEXED, weights=GRID, unit="firm", effects="random")


def test_a_panel_with_a_bare_matrix():
    def estimates(data, weights, **options):
        return js.SpatialRegression("y ~ x", data, weights=weights, **NAMED, **options).fit().params

    expected, matrix = estimates(PANEL, GRID), GRID.subset(PANEL["firm"].unique()).sparse
    np.testing.assert_allclose(estimates(PANEL, GRID.sparse, join="id"), expected)
    np.testing.assert_allclose(estimates(PANEL, matrix, join="position"), expected, rtol=1e-6)
    with pytest.warns(match="could be mere row numbers"):
        estimates(PANEL, matrix)


def test_one_period_in_two_spellings():
    years = PANEL["year"].astype(str) + np.resize(["", ".0"], len(PANEL))
    model = js.SpatialRegression("y ~ x", PANEL.assign(year=years), weights=GRID, **NAMED)
    assert model.fit().residuals().index.unique("year").tolist() == sorted(set(PANEL["year"]))
