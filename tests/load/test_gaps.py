"""Hourly data, missing values, exclusions by region and net loads, against regressions by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import jaxspatial as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ZONES = {"east": "Australia/Melbourne", "west": "Australia/Adelaide"}
FORMULA = "load ~ C(region) + C(year) + temperature"


def hourly():
    data = js.TripleDifference.simulate(20, effect=-0.05)
    local = pd.concat(
        rows["time"].dt.tz_convert(ZONES[name]).dt.tz_localize(None)
        for name, rows in data.groupby("region")
    )
    data = data.assign(date=local.dt.normalize(), hour=local.dt.hour)
    return data[local.dt.minute == 0].reset_index(drop=True)


DATA = hourly()
NET = DATA.assign(load=DATA["load"] - 5000)
WEEKS = ("2012-09-04", "2012-09-10"), ("2012-08-28", "2012-09-03")
EAST = {"time": "time", "timezone": ZONES["east"]}


def fit(data, formula=FORMULA, **options):
    given = {"time": "time", "region": "region", "treated": "treated", "timezone": ZONES}
    return js.TripleDifference(formula, data, **given | options).fit()


def by_hand(data, levels=False):
    """The treatment's coefficient at each hour, on the rows that have a temperature."""
    midday = data["load"].where(data["hour"].isin([12, 13]))
    midday = midday.groupby([data["region"], data["date"]]).transform("mean")
    y, year = (
        data["load"] - midday if levels else np.log(data["load"] / midday),
        data["date"].dt.year,
    )
    columns = [year > 0, data["region"] == "west", year == 2013, year == 2014]
    x = np.column_stack([*columns, data["temperature"], data["treated"]]).astype(float)
    hours = (data["hour"] == hour for hour in range(24))
    return [sm.OLS(y[h], x[h], missing="drop").fit().params.iloc[-1] for h in hours]


def treated(result):
    return result.params.filter(like="treated").to_numpy()


def test_hourly_data_use_the_whole_hours_of_the_usual_window():
    found = fit(DATA)
    np.testing.assert_allclose(treated(found), by_hand(DATA), atol=1e-12)
    assert "12:00–14:00" in repr(found)
    np.testing.assert_allclose(fit(pl.from_pandas(DATA)).params, found.params)


def test_a_missing_control_drops_its_row_and_keeps_its_load_in_the_window():
    gap = DATA.assign(temperature=DATA["temperature"].mask(DATA.index.isin([12, 500])))
    found = fit(gap, missing="drop")
    np.testing.assert_allclose(treated(found), by_hand(gap), atol=1e-12)
    assert found.nobs == len(DATA) - 2 and "Dropped 2 rows" in repr(found)
    with pytest.raises(js.InputError, match="missing='drop'"):
        fit(gap)


def test_a_missing_load_in_the_window_drops_its_day():
    found = fit(DATA.assign(load=DATA["load"].mask(DATA.index == 12)), missing="drop")
    np.testing.assert_allclose(treated(found), by_hand(DATA[24:]), atol=1e-12)
    assert "incomplete on 1 days" in repr(found)


def test_dates_excluded_by_region():
    found = fit(DATA, exclude={"west": ("2013-09-01", "2013-09-03")})
    out = (DATA["region"] == "west") & DATA["date"].between("2013-09-01", "2013-09-03")
    np.testing.assert_allclose(treated(found), by_hand(DATA[~out]), atol=1e-12)
    assert "Dates excluded in 'west': 3 (72 rows)." in found.notes
    with pytest.raises(js.InputError, match="exclude names 'north'"):
        fit(DATA, exclude={"north": "2013-09-01"})


def test_stray_spaces_make_no_new_region():
    spaced = DATA.assign(region=DATA["region"] + np.resize(["", " "], len(DATA)))
    np.testing.assert_allclose(fit(spaced).params, fit(DATA).params)


def test_lags_follow_each_regions_clock():
    earlier = DATA[["region", "temperature"]].assign(time=DATA["time"] + pd.Timedelta(hours=2))
    data = DATA.merge(earlier, "left", ["region", "time"], suffixes=("", "_before"))
    ours, expected = (
        fit(data.sample(frac=1, random_state=0), f"{FORMULA} + {term}", missing="drop").params
        for term in ("lag(temperature, 2)", "temperature_before")
    )
    np.testing.assert_allclose(ours, expected)


def test_a_control_with_a_huge_mean_is_kept():
    found = fit(DATA.assign(temperature=DATA["temperature"] + 1e10))
    np.testing.assert_allclose(treated(found), by_hand(DATA), atol=1e-7)


def test_a_net_load_in_levels():
    with pytest.raises(js.InputError, match="levels=True"):
        fit(NET)
    found, beta = fit(NET, levels=True), by_hand(NET, levels=True)
    effects, total = found.effects(), found.total().loc["all"]
    np.testing.assert_allclose(effects["estimate"], beta, atol=1e-8)
    np.testing.assert_allclose(effects["with_policy"] - effects["baseline"], beta, atol=1e-8)
    cov = found.cov.filter(like="treated").filter(like="treated", axis=0).to_numpy()
    assert list(total[:2]) == pytest.approx([np.mean(beta), np.sqrt(cov.mean())])
    assert found.simulate_total(4000)["all"].mean() == pytest.approx(
        np.mean(beta), abs=total.se / 10
    )
    assert found.test_savings(20)["z"].item() == pytest.approx((np.mean(beta) + 20) / total.se)
    for table in (effects, pd.DataFrame(effects.to_dict())):
        ax = js.plots.load_shape(table).axes[0]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), beta, atol=1e-8)
        assert "%" not in ax.get_ylabel()
    with pytest.raises(js.InputError, match="cannot share a plot"):
        js.plots.load_shape({"levels": effects, "logs": fit(DATA).effects()})


def test_a_simulation_notices_that_its_function_has_changed():
    base = 18

    def cold(temperature):
        return (base - temperature) ** 2

    east = DATA[DATA["region"] == "east"]
    model = js.LoadSimulation("load ~ cold(temperature)", east, shift="temperature", **EAST)
    base = 15
    with pytest.raises(js.InputError, match="has changed since"):
        model.fit(WEEKS[0])


def test_the_older_methods_in_levels():
    east = NET[NET["region"] == "east"]
    weeks = js.WeekBeforeAfter("load ~ 1", east, changes="2012-09-04", levels=True, **EAST).fit()
    after, before = (east["date"].between(*days) for days in WEEKS)
    change = east["load"][after].mean() - east["load"][before].mean()
    assert weeks.total()["estimate"].item() == pytest.approx(change)

    def simulated(data, **options):
        model = js.LoadSimulation(
            "load ~ temperature", data, shift="temperature", **EAST, **options
        )
        return pickle.loads(pickle.dumps(model)).fit(WEEKS[0]).effects()

    gross = simulated(DATA[DATA["region"] == "east"])
    change = gross["with_policy"] - gross["baseline"]
    np.testing.assert_allclose(simulated(east, levels=True)["estimate"], change, rtol=1e-6)
    gap = east.assign(temperature=east["temperature"].mask(east.index == 3))
    pd.testing.assert_frame_equal(
        simulated(gap, levels=True, missing="drop"), simulated(east[24:], levels=True)
    )
