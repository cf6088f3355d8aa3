import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

import jaxspatial as js

DAYS, SLOTS = 70, 6
FORMULA = "load ~ temperature + I(center(temperature)**2) + work"
LATER = ("2014-02-01", "2014-02-20")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    time = pd.date_range("2014-01-01", periods=DAYS * SLOTS, freq="4h")
    temperature = 20 - 4 * np.cos(time.hour / 24 * 2 * np.pi) + rng.normal(0, 3, len(time))
    work = time.day_of_week < 5
    noise = rng.normal(0, 3, DAYS).repeat(SLOTS) + rng.normal(0, 1, len(time))
    load = 100 + 2 * temperature + 0.1 * (temperature - 20) ** 2 + 10 * work + noise
    return pd.DataFrame({"time": time, "load": load, "temperature": temperature, "work": work})


def simulation(data, **options):
    return js.LoadSimulation(FORMULA, data, **{"time": "time", "shift": "temperature"} | options)


@pytest.mark.parametrize("steps", [1, -2])
def test_the_simulation_equals_dense_feasible_gls(data, steps):
    def design(temperature):
        square = (temperature - data["temperature"].mean()) ** 2
        x = np.column_stack([np.ones(len(data)), temperature, square, data["work"]])
        return block_diag(*(x[h::SLOTS] for h in range(SLOTS)))

    def stacked(values):
        return values.to_numpy().reshape(DAYS, SLOTS).T.ravel()

    x, y = design(data["temperature"]), stacked(data["load"])
    residuals = sm.OLS(y, x).fit().resid.reshape(SLOTS, DAYS)
    peer = sm.GLS(y, x, np.kron(residuals @ residuals.T / DAYS, np.eye(DAYS))).fit()
    fit = simulation(data.sample(frac=1, random_state=0)).fit(LATER, hours=4 * steps)
    np.testing.assert_allclose(fit.params, peer.params, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, peer.normalized_cov_params, rtol=1e-6, atol=1e-12)

    chosen = stacked(data["time"].dt.normalize().between(*LATER))
    change = (design(data["temperature"].shift(steps)) - x)[chosen]
    total = change.sum(axis=0) / y[chosen].sum()
    expected = [total @ peer.params, np.sqrt(total @ peer.normalized_cov_params @ total)]
    assert list(fit.total().iloc[0, :2]) == pytest.approx(expected)
    simulated = (y[chosen] + change @ peer.params).reshape(SLOTS, -1).mean(axis=1)
    np.testing.assert_allclose(fit.effects()["with_policy"], simulated)


def test_the_simulation_says_what_it_cannot_know(data):
    assert "1 intervals are shifted" in simulation(data).fit("2014-01-01", hours=4).notes[-1]
    night = data.assign(temperature=data["temperature"].mask(data["time"].dt.hour == 0, 15))
    with pytest.warns(UserWarning, match="at '00:00', when the data cannot show"):
        simulation(night).fit(LATER, hours=4)


def test_weeks_before_and_after_equal_statsmodels(data):
    changes = pd.to_datetime(["2014-01-15", "2014-02-20"])
    model = js.WeekBeforeAfter("load ~ temperature", data, time="time", changes=changes)
    date = data["time"].dt.normalize()
    second = date > "2014-02-01"
    since = (date - changes[second.astype(int)].to_numpy()).dt.days
    rows = since.between(-7, 6)
    x = np.column_stack([np.ones(len(data)), data["temperature"], second, since >= 0])[rows]
    x = (np.tile(np.eye(SLOTS), (28, 1))[:, :, None] * x[:, None]).reshape(len(x), -1)
    groups = {"groups": pd.factorize(date[rows])[0]}
    peer = sm.OLS(np.log(data["load"][rows]), x).fit(cov_type="cluster", cov_kwds=groups)
    fit = model.fit()
    np.testing.assert_allclose(fit.params, peer.params, atol=1e-11)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=1e-8)
    before = data["load"][since.between(-7, -1)].to_numpy().reshape(-1, SLOTS).mean(axis=0)
    expected = np.average(np.expm1(peer.params.iloc[3::4]), weights=before)
    assert fit.total().iloc[0, 0] == pytest.approx(expected)


def weeks(data, changes):
    return js.WeekBeforeAfter("load ~ 1", data, time="time", changes=changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: simulation(d, shift="wind"), "shift must name columns"),
        (lambda d: simulation(d.drop(8)), "whole days, unlike 2014-01-02"),
        (lambda d: simulation(d[: 9 * SLOTS]), "needs more than 10"),
        (lambda d: simulation(d).fit(LATER), "whole number of 240-minute"),
        (lambda d: simulation(d).fit("2015-01-01", hours=4), "None of the dates"),
        (lambda d: weeks(d, ["2014-01-03"]), "no load on 2013-12-27"),
        (lambda d: weeks(d, ["2014-01-15", "2014-01-20"]), "14 days apart"),
    ],
)
def test_bad_input_is_refused(data, call, message):
    with pytest.raises(js.InputError, match=message):
        call(data)
