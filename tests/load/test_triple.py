import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import z_limit

import jaxspatial as js

ZONES = {"east": "Australia/Melbourne", "west": "Australia/Adelaide"}
FORMULA = "load ~ C(region) + C(year) + temperature"
OLYMPICS = ("2013-09-04", "2013-09-06")


def model(data, formula=FORMULA, **options):
    defaults = {"time": "time", "region": "region", "treated": "treated", "timezone": ZONES}
    return js.TripleDifference(formula, data, **defaults | options)


@pytest.fixture(scope="module")
def data():
    """Twenty days a year, every two hours, with a few holes and the columns a peer needs."""
    data = js.TripleDifference.simulate(20, effect=-0.05)
    data["local"] = pd.concat(
        rows["time"].dt.tz_convert(ZONES[name]).dt.tz_localize(None)
        for name, rows in data.groupby("region")
    )
    data = data[(data["local"].dt.minute == 0) & (data["local"].dt.hour % 2 == 0)]
    data = data.drop(data.index[[3, 250, 251, 1100]]).reset_index(drop=True)
    return data.assign(date=data["local"].dt.normalize(), hour=data["local"].dt.hour)


def small(data, **options):
    return model(data, **{"control_window": ("12:00", "16:00"), "exclude": OLYMPICS} | options)


def dense(data, treatments):
    """The fully interacted regression, on the rows that `small` keeps."""
    year = data["date"].dt.year
    columns = [1 + 0 * year, data["region"] == "west", year == 2013, year == 2014]
    x = np.column_stack([*columns, data["temperature"], *treatments]).astype(float)
    x = np.hstack([x * (data[["hour"]].to_numpy() == hour) for hour in range(0, 24, 2)])
    midday = data["load"].where(data["hour"].isin([12, 14]))
    y = np.log(data["load"] / midday.groupby([data["region"], data["date"]]).transform("mean"))
    keep = ~data["date"].between(*OLYMPICS)
    return sm.OLS(y[keep].to_numpy(), x[keep], hasconst=True), data[keep].assign(year=year)


def clustered(data, treatments):
    peer, rows = dense(data, treatments)
    return peer.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(rows["date"])[0]})


def assert_same(fit, peer):
    np.testing.assert_allclose(fit.params, peer.params, atol=1e-11)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=1e-8)
    scale = np.outer(peer.bse, peer.bse)
    np.testing.assert_allclose(fit.cov / scale, peer.cov_params() / scale, atol=1e-8)


def test_clustered_errors_equal_statsmodels(data):
    shuffled = small(data.sample(frac=1, random_state=0))
    assert_same(shuffled.fit(), clustered(data, [data["treated"]]))
    peer, rows = dense(data, [data["treated"]])
    weeks = pd.factorize(rows["date"].dt.to_period("W"))[0]
    assert_same(
        shuffled.fit(cluster="week"), peer.fit(cov_type="cluster", cov_kwds={"groups": weeks})
    )


@pytest.mark.parametrize("lags", [None, 0, 5, 40])
def test_newey_west_errors_equal_statsmodels(data, lags):
    peer, rows = dense(data, [data["treated"]])
    blocks = rows.groupby(["region", "year"]).ngroup().to_numpy()
    options = {"groups": blocks, "maxlags": 14 if lags is None else lags}
    fit = small(data.sample(frac=1, random_state=1)).fit("newey_west", lags=lags)
    assert_same(fit, peer.fit(cov_type="hac-panel", cov_kwds=options))


def delta(function, peer):
    gradient = sm.tools.numdiff.approx_fprime(peer.params, function, centered=True).ravel()
    return function(peer.params), np.sqrt(gradient @ peer.cov_params() @ gradient)


@pytest.fixture(scope="module")
def weights(data):
    days = data["date"].dt.strftime("%m-%d")
    rows = data[(data["region"] == "east") & ~data["treated"] & ~days.between("09-04", "09-06")]
    return rows.groupby("hour")["load"].mean().to_numpy()


def test_the_total_its_simulation_and_one_sided_tests(data, weights):
    fit = small(data).fit()
    value, se = delta(
        lambda b: np.average(np.exp(b[5::6]), weights=weights) - 1,
        clustered(data, [data["treated"]]),
    )
    assert list(fit.total().loc["all", ["estimate", "se"]]) == pytest.approx([value, se])
    np.testing.assert_allclose(fit.effects()["baseline"], weights)
    tests = fit.test_savings([0, 0.02])["p_value"]
    assert list(tests) == pytest.approx(stats.norm.sf(value, [0, -0.02], se))
    draws = fit.simulate_total(40_000)["all"]
    beta, sd = (values.filter(like="treated") for values in (fit.params, fit.bse))
    lognormal_mean = np.average(np.exp(beta + sd**2 / 2), weights=weights) - 1
    assert abs(draws.mean() - lognormal_mean) < z_limit(2) * se / 200
    assert abs(draws.std() / se - 1) < z_limit(2) / np.sqrt(80_000)
    assert "Dates excluded: 3" in repr(fit)


def test_sub_periods(data, weights):
    late = data["date"].dt.month == 9
    peer = clustered(data, [data["treated"] & ~late, data["treated"] & late])
    periods = {"août": ("2013-08-27", "2013-08-31"), "rest": ("2013-09-01", "2013-12-01")}
    fit = small(data).fit(by=periods)
    assert_same(fit, peer)
    assert_same(small(data).fit(by="month"), peer)
    assert small(data).fit(by="month").total().index.tolist() == [8, 9]
    expected = delta(lambda b: np.average(np.exp(b[5::7]) - np.exp(b[6::7]), weights=weights), peer)
    assert list(fit.contrast("août", "rest").iloc[0, :2]) == pytest.approx(expected)
    assert fit.effects().loc[("rest", "18:00"), "estimate"] == pytest.approx(
        np.expm1(peer.params[9 * 7 + 6])
    )
    lines = js.plots.load_shape(fit.effects()).axes[0].lines
    np.testing.assert_allclose(lines[1].get_ydata(), 100 * np.expm1(peer.params[6::7]))
    assert len(js.plots.load_shape(fit.effects(), levels=True).axes[0].lines) == 3


def test_a_trend(data, weights):
    peer = clustered(data, [data["treated"], data["treated"] * data["date"].dt.day_of_year])
    table = small(data).fit(trend=True).trend()
    expected = delta(
        lambda b: np.average(np.exp(b[5::7] + 244 * b[6::7]), weights=weights) - 1, peer
    )
    assert list(table.loc["2013-09-01"][:2]) == pytest.approx(expected, rel=1e-5)
    assert len(js.plots.load_trend(table).axes[0].lines[0].get_xdata()) == 17


def test_column_types_names_and_scales_change_nothing(data):
    expected = small(data).fit().total()
    odd = pd.DataFrame(
        {
            "región": data["region"].astype("category"),
            "time": data["time"].astype("timestamp[us, tz=UTC][pyarrow]"),
            "load (W)": (data["load"] * 1e12).astype("double[pyarrow]"),
            "temp °K": (1e-9 * (data["temperature"] + 273)).astype("Float64"),
            "treated": data["treated"].astype("boolean"),
        }
    ).set_index("time")
    formula = "`load (W)` ~ C(región) + C(year) + `temp °K`"
    found = small(odd, formula=formula, region="región").fit().total()
    pd.testing.assert_frame_equal(found, expected)
    by_dates = small(data, treated={"east": ("2013-01-01", "2013-12-31")}).fit().total()
    pd.testing.assert_frame_equal(by_dates, expected)


def test_a_term_that_is_constant_at_night_is_left_out_then(data):
    places = {"east": (-37.8, 145.0), "west": (-34.9, 138.6)}
    fit = small(data, formula=f"{FORMULA} + daylight", location=places).fit()
    # The sun rises after 06:00 throughout, and its setting passes 18:00.
    expected = [f"daylight[{hour:02}:00]" for hour in (6, 16, 18)]
    assert list(fit.params.filter(like="daylight").index) == expected
    assert "add nothing: 'daylight'" in " ".join(fit.notes)


def test_lacking_region_effects_warns(data):
    with pytest.warns(UserWarning, match=r"Add C\(region\)"):
        small(data, formula="load ~ C(year)")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: small(d.assign(load=d["load"].mask(d.index == 5, 0))), "must be positive"),
        (lambda d: small(d.assign(load=d["load"].mask(d.index == 5))), "missing='drop'"),
        (
            lambda d: small(d.drop(5)),
            r"12:00–16:00 is missing or incomplete on \('east', 2012-08-27",
        ),
        (lambda d: model(d), "whole intervals of 120 minutes"),
        (lambda d: small(d, control_window=None), "control_window must be like"),
        (lambda d: small(pd.concat([d, d[7:8]])), "duplicate timestamps in 'east'"),
        (lambda d: small(d, timezone=None), "are in UTC"),
        (lambda d: small(d, timezone="Melbourne"), "no time zone 'Melbourne'"),
        (lambda d: small(d, timezone={"east": ZONES["east"]}), "no entry for 'west'"),
        (lambda d: small(d, timezone=ZONES["east"]), "these times start none"),
        (lambda d: small(d, formula="np.log(load) ~ 1"), "in levels"),
        (lambda d: small(d, formula=f"{FORMULA} + C(region):C(year)"), "'treated' is collinear"),
        (lambda d: small(d, formula=f"{FORMULA} + daylight"), "Pass location="),
        (lambda d: small(d, treated="hour"), "must be true or false"),
        (lambda d: small(d, treated={"north": "2013-09-01"}), "the regions are 'east', 'west'"),
        (lambda d: small(d.assign(treated=False)), "No row is treated"),
        (lambda d: small(d.assign(treated=d["treated"] & (d["hour"] > 0))), "estimated at '00:00'"),
        (lambda d: small(d, exclude="01/09/2013"), "dates such as"),
        (lambda d: small(d).fit(by={"a": ("2013-08-27", "2013-09-01")}), "in one period"),
        (lambda d: small(d).fit(lags=3), "goes with"),
        (lambda d: small(d).fit().trend(), "no trend"),
        (lambda d: small(d).fit().test_savings(-0.01), "shares saved"),
    ],
)
def test_bad_input_is_refused(data, call, message):
    with pytest.raises(js.InputError, match=message):
        call(data)


@pytest.mark.slow
def test_intervals_cover_the_simulated_truth():
    runs, covered = 150, 0
    for seed in range(runs):
        data = js.TripleDifference.simulate(40, effect=-0.05, seed=seed)
        fit = model(data, f"{FORMULA} + I(temperature**2)").fit()
        baseline = fit.effects()["baseline"]
        truth = -0.05 * baseline["17:00":"20:30"].sum() / baseline.sum()
        covered += fit.total().eval("lower < @truth < upper", local_dict={"truth": truth}).item()
    assert stats.binomtest(covered, runs, 0.95).pvalue > 1e-3


def test_an_effect_planted_in_victorias_load_is_recovered(data_folder):
    states = {"vic": "Australia/Melbourne", "sa": "Australia/Adelaide"}
    data = pd.concat(pd.read_csv(data_folder / f"{s}_elec.csv").assign(state=s) for s in states)
    data = data[data["time_local"].str[5:10].between("08-27", "10-27")]
    treated = (data["state"] == "vic") & data["time_local"].str.startswith("2013")
    cut = treated & data["time_local"].str[11:].between("17:00", "20:30")
    formula = "demand ~ C(state) * C(week) + C(year) + weekday + temperature + I(temperature**2)"
    options = {"time": "time_utc", "region": "state", "timezone": states}
    placebo, planted = (
        model(data.assign(treated=treated, demand=demand), formula, **options).fit()
        for demand in (data["demand"], data["demand"] * (1 - 0.08 * cut))
    )
    effects = planted.effects()
    truth = -0.08 * effects.index.to_series().between("17:00", "20:30")
    ratio = (1 + effects["estimate"]) / (1 + placebo.effects()["estimate"])
    np.testing.assert_allclose(ratio - 1, truth, atol=1e-12)
    total = planted.total().loc["all"]
    assert total["lower"] < np.average(truth, weights=effects["baseline"]) < total["upper"]
    assert "days of 46 intervals" in " ".join(planted.notes)
