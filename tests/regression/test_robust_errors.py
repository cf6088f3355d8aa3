"""Robust, clustered and Conley covariances, against dense sums and by their coverage."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import spatial

import jaxspatial as js
from jaxspatial.models.regression.cases.instrumented import design
from jaxspatial.spatial import conley

SAMPLE, PANEL = design(3, 400), design(3, 100, periods=6)
PLACE = {"cov": "conley", "coords": ["east", "north"]}


def plain(data=SAMPLE.data, **options):
    return js.SpatialRegression("y ~ x + price", data, lag=False, unit="id", **options)


def dense_cov(data, kernel):
    x = np.column_stack([np.ones(len(data)), data[["x", "price"]]])
    bread = np.linalg.pinv(x)
    scores = bread * (data["y"].to_numpy() - x @ bread @ data["y"].to_numpy())
    return scores @ kernel @ scores.T


def distances(data):
    return spatial.distance.cdist(*[data[["east", "north"]]] * 2)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        ("bartlett", lambda d: 1 - d),
        ("uniform", lambda d: 1 + 0 * d),
        ("epanechnikov", lambda d: 1 - d * d),
        ("parzen", lambda d: 2 * (1 - d) ** 3 - np.fmax(1 - 2 * d, 0) ** 3),
    ],
)
def test_each_kernel_matches_a_sum_over_all_pairs(kernel, shape, monkeypatch):
    monkeypatch.setattr(conley, "_MOST_PAIRS", 1000)
    share = distances(SAMPLE.data) / 3
    fit = plain().fit(**PLACE, cutoff=3, kernel=kernel)
    np.testing.assert_allclose(
        fit.cov.iloc[:3, :3], dense_cov(SAMPLE.data, shape(share) * (share <= 1))
    )


def test_distances_on_the_globe_cross_the_date_line():
    data = SAMPLE.data.assign(
        lon=(SAMPLE.data["east"] + 350) % 360 - 180, lat=SAMPLE.data["north"] + 50
    )
    lon, lat = np.radians(data[["lon", "lat"]].to_numpy().T)
    across = np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across))
    fit = plain(data).fit(cov="conley", coords=["lat", "lon"], lonlat=True, cutoff=300)
    np.testing.assert_allclose(fit.cov.iloc[:3, :3], dense_cov(data, np.fmax(1 - km / 300, 0)))
    with pytest.warns(UserWarning, match="taken as planar"):
        plain(data).fit(cov="conley", coords=["lon", "lat"], cutoff=3)


@pytest.mark.parametrize("lags", [0, 2, None])
def test_serial_lags_in_a_panel_with_gaps(lags):
    data = PANEL.data.sample(frac=0.8, random_state=0)
    gaps = np.abs(data["time"].to_numpy() - data["time"].to_numpy()[:, None])
    kernel = np.fmax(1 - distances(data) / 2, 0) * (
        1 if lags is None else np.fmax(1 - gaps / (lags + 1), 0)
    )
    fit = plain(data, time="time").fit(**PLACE, cutoff=2, lags=lags)
    np.testing.assert_allclose(fit.cov.iloc[:3, :3], dense_cov(data, kernel))


def test_neighbours_without_self_links_are_a_uniform_kernel():
    by_weights = plain(join="id").fit(cov="conley", kernel=SAMPLE.arguments["weights"])
    np.testing.assert_allclose(by_weights.cov, plain().fit(**PLACE, cutoff=1, kernel="uniform").cov)


def test_clusters_match_statsmodels_and_ignore_later_changes_to_the_table():
    from statsmodels.formula.api import ols

    data = SAMPLE.data.assign(block=SAMPLE.data["id"] // 7)
    theirs = ols("y ~ x + price", data).fit(cov_type="cluster", cov_kwds={"groups": data["block"]})
    models = plain(data), js.IVCAR("y ~ x + price", data)
    data["block"] = data["block"].sample(frac=1, random_state=0).to_numpy()
    for model in models:
        fit = model.fit("ols", cov="cluster", cluster="block")
        np.testing.assert_allclose(fit.cov.iloc[:3, :3], theirs.cov_params())


@pytest.mark.parametrize(
    ("options", "factor"), [({"cov": "robust"}, 400 / 397), (PLACE | {"cutoff": 3}, 1)]
)
def test_ivcars_2sls_differs_only_by_its_degrees_of_freedom(options, factor):
    formula = SAMPLE.arguments["formula"]
    ours = js.SpatialRegression(formula, SAMPLE.data, lag=False).fit(**options)
    theirs = js.IVCAR(formula, SAMPLE.data).fit(**options)
    np.testing.assert_allclose(theirs.cov.iloc[:3, :3], factor * ours.cov.iloc[:3, :3])


def test_a_panel_clusters_by_unit_unless_told_otherwise():
    model = plain(PANEL.data, time="time", effects="fixed")
    for options in ({"cov": "cluster"}, {"cov": "robust"}):
        np.testing.assert_allclose(
            model.fit(**options).cov, model.fit(cov="cluster", cluster="id").cov
        )


def test_a_negative_variance_is_removed_with_a_warning():
    squares = (-1.0) ** (SAMPLE.data["east"] + SAMPLE.data["north"])
    with pytest.warns(UserWarning, match="negative variance"):
        fit = plain(SAMPLE.data.assign(y=SAMPLE.data["y"] + 10 * squares)).fit(
            **PLACE, cutoff=1, kernel="uniform"
        )
    assert np.linalg.eigvalsh(fit.cov)[0] > -1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "cluster", "cluster": "east"}, "Few clusters: 'east' has 20"),
        ({"cov": "cluster", "cluster": "lump"}, "so uneven"),
        (PLACE | {"cutoff": 15}, "so wide"),
        (PLACE | {"cutoff": 0.5}, "No two places"),
    ],
)
def test_doubtful_covariances_warn(options, message):
    with pytest.warns(UserWarning, match=message):
        fit = plain(SAMPLE.data.assign(lump=SAMPLE.data["id"].clip(upper=60))).fit(**options)
    assert any(message in note for note in fit.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "cluster", "cluster": "time"}, "single cluster"),
        ({"cov": "cluster", "cluster": "gap"}, "no cluster for ids 0"),
        ({"cov": "cluster"}, "needs cluster="),
        ({"cluster": "east"}, "no effect without cov='cluster'"),
        ({"cov": "white"}, "cov must be"),
        ({"cov": "conley"}, "needs coords="),
        (PLACE | {"cutoff": -1}, "positive distance"),
        (PLACE | {"cutoff": 99, "kernel": "uniform"}, "single cluster"),
        (PLACE | {"cutoff": 2, "lags": 1}, "needs a panel"),
        (PLACE | {"cutoff": 2, "coords": ["gap", "north"]}, "missing for ids 0"),
        (PLACE | {"kernel": np.eye(400)}, "not both"),
        (
            {"cov": "conley", "kernel": js.Weights(np.eye(400) + 2 * np.eye(400, k=1), range(400))},
            "on itself",
        ),
    ],
)
def test_bad_covariances_are_refused(options, message):
    with pytest.raises(js.InputError, match=message):
        plain(SAMPLE.data.assign(gap=SAMPLE.data["id"].replace(0, np.nan))).fit(**options)


def test_ml_car_points_to_an_estimator_that_is_robust():
    model = js.IVCAR(data=SAMPLE.data, **SAMPLE.arguments)
    with pytest.raises(js.InputError, match=r"inconsistent.*2sls"):
        model.fit("ml_car", cov="robust")


ROBUST = {"robust": {"cov": "robust"}}
EVERY = ROBUST | {
    "cluster": {"cov": "cluster", "cluster": "block"},
    "conley": PLACE | {"cutoff": 2},
}
IN_TIME = ROBUST | {
    "conley": PLACE | {"cutoff": 2},
    "conley, one lag": PLACE | {"cutoff": 2, "lags": 1},
}
EXOGENOUS = {"formula": "y ~ x", "lag": False}
STUDIES = {
    "least squares": ({"rho_lag": 0}, EXOGENOUS, EVERY),
    "2SLS": ({}, {}, EVERY),
    "GMM, error": (
        {"rho_lag": 0, "rho_error": 0.5},
        EXOGENOUS | {"formula": "I(y + price) ~ x"},
        ROBUST,
    ),
    "GMM, both": ({"rho_error": 0.5}, {}, ROBUST),
    "2SLS, fixed effects": ({"n": 225, "periods": 4}, {}, IN_TIME),
    "GMM, two-way": ({"n": 100, "periods": 10, "rho_error": 0.5}, {"effects": "two_way"}, ROBUST),
}


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_intervals_cover_under_heteroskedasticity(study):
    settings, arguments, covariances = STUDIES[study]
    covered = {name: [] for name in covariances}
    for seed in range(1000):
        sample = design(seed, **{"n": 900} | settings)
        data, truth = sample.data.assign(block=sample.data["id"] // 9), pd.Series(sample.truth)
        model = js.SpatialRegression(data=data, **sample.arguments | arguments)
        for name, options in covariances.items():
            with warnings.catch_warnings(action="error"):
                fit = model.fit("2sls", **options)
            covered[name].append(((fit.params - truth) / fit.bse).dropna().abs() < 1.959964)
    table = pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in covered.items()})
    print(study, table, sep="\n")
    assert table.stack().between(0.92, 0.97).all()
