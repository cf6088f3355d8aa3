"""Panels, against the likelihood written out with dense matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, optimize, stats
from support import archipelago, assert_same_posterior

import jaxspatial as js

N, T = 30, 4
W = js.Weights.knn(np.random.default_rng(0).random((N, 2)), 3, ids=[f"u{k}" for k in range(N)])
NAMES = ["Intercept", "a", "b", "rho_lag", "rho_error", "sigma2", "sigma2_unit"]


def simulate(w=W, periods=T, seed=0):
    rng, n, m = np.random.default_rng(seed), w.n, w.row_standardized().sparse.toarray()
    a, b, e = rng.standard_normal((3, n, periods))
    u = np.linalg.solve(np.eye(n) - 0.3 * m, e + rng.standard_normal((n, 1)))
    y = np.linalg.solve(np.eye(n) - 0.4 * m, 1 + a - 0.5 * b + u)
    index = pd.MultiIndex.from_product([w.ids, 2001 + np.arange(periods)], names=["id", "year"])
    return pd.DataFrame({"y": y.ravel(), "a": a.ravel(), "b": b.ravel()}, index).reset_index()


DATA = simulate()


def build(data=DATA, formula="y ~ a + b", **options):
    settings = {"weights": W, "unit": "id", "time": "year", "error": True}
    return js.SpatialRegression(formula, data.sample(frac=1, random_state=0), **settings | options)


def moments(p, effects):
    """Of the contrasts of y that the fixed effects leave, with those contrasts."""
    w, eye = np.kron(W.row_standardized().sparse.toarray(), np.eye(T)), np.eye(N * T)
    units, times = (
        linalg.helmert(size) if removed else np.eye(size)
        for size, removed in ((N, effects == "two_way"), (T, effects in ("fixed", "two_way")))
    )
    contrasts = np.kron(units, times)
    lag = contrasts @ np.linalg.inv(eye - p[3] * w)
    spread = lag @ np.linalg.inv(eye - p[4] * w)
    errors = p[5] * eye + p[6] * np.kron(np.eye(N), np.ones((T, T)))
    mean = lag @ (p[0] + DATA[["a", "b"]].to_numpy() @ p[1:3])
    return mean, spread @ errors @ spread.T, contrasts @ DATA["y"].to_numpy()


@pytest.mark.parametrize("terms", [{}, {"lag": False}, {"error": False}], ids=str)
@pytest.mark.parametrize("effects", [None, "fixed", "two_way", "random"])
def test_estimates_and_covariance(effects, terms):
    fit = build(effects=effects, **terms).fit()
    p = fit.params.reindex(NAMES, fill_value=0).to_numpy()
    free = np.isin(NAMES, fit.params.index)

    def loglik(p):
        mean, cov, y = moments(p, effects)
        root = np.linalg.cholesky(cov)
        return np.sum(stats.norm.logpdf(np.linalg.solve(root, y - mean)) - np.log(np.diag(root)))

    assert fit.loglik == pytest.approx(loglik(p), abs=1e-6)
    assert np.abs(optimize.approx_fprime(p - 5e-8, loglik, 1e-7)[free] * fit.bse).max() < 1e-3
    inverse = np.linalg.inv(moments(p, effects)[1])
    ends = [(moments(p + h, effects), moments(p - h, effects)) for h in 1e-5 * np.eye(7)[free]]
    means = np.array([(up[0] - down[0]) / 2e-5 for up, down in ends])
    covs = np.array([inverse @ (up[1] - down[1]) / 2e-5 for up, down in ends])
    information = means @ inverse @ means.T + np.einsum("aij,bji->ab", covs, covs) / 2
    np.testing.assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-5, atol=1e-9)
    if effects != "random":
        squares = np.sum(fit.residuals() ** 2)
        assert squares / len(inverse) == pytest.approx(fit.params["sigma2"])


@pytest.mark.parametrize("effects", ["two_way", "random"])
def test_the_sparse_route_matches_the_dense_one(effects, monkeypatch):
    w = js.Weights.lattice(16, 16)
    options = {"data": simulate(w), "weights": w, "effects": effects, "error": False}
    dense = build(**options).fit()
    monkeypatch.setattr("jaxspatial.spatial.filters._DENSE_LIMIT", 0)
    monkeypatch.setattr("jaxspatial.linalg.probes.EXACT_LIMIT", 0)
    sparse = build(**options).fit()
    np.testing.assert_allclose(sparse.params, dense.params, rtol=1e-5)
    np.testing.assert_allclose(sparse.bse, dense.bse, rtol=1e-4)


@pytest.mark.parametrize("effects", ["two_way", pytest.param("random", marks=pytest.mark.slow)])
def test_posteriors_agree_with_numpyro(effects):
    model = build(effects=effects)
    assert_same_posterior(model.sample(4000), model.sample(2000, method="numpyro"))


@pytest.mark.filterwarnings("ignore:The efficient fit")
def test_produc_matches_spreg(data_folder, reference):
    data, formula = pd.read_csv(data_folder / "produc.csv"), "np.log(gsp) ~ "
    formula += "np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    fits = {}
    for name in ("fixed_lag", "fixed_error", "random_lag"):
        (effects, term), theirs = name.split("_"), reference["produc"][name]
        options = {"effects": effects, "lag": term == "lag", "error": term == "error"}
        fits[name] = build(
            data, formula, weights=js.datasets.us_states(), unit="abbr", **options
        ).fit()
        expected = [*theirs["coef"], theirs[term]]
        np.testing.assert_allclose(fits[name].params[: len(expected)], expected, rtol=1e-4)
    assert js.stats.hausman(fits["fixed_lag"], fits["random_lag"])["p_value"] < 0.01


@pytest.mark.filterwarnings("ignore:The efficient fit")
def test_hausman_finds_correlated_effects():
    def p_value(correlation):
        data = simulate(w := js.Weights.lattice(8, 8))
        data["y"] += correlation * data.groupby("id")["a"].transform("mean")
        fits = (build(data, weights=w, effects=e, error=False).fit() for e in ("fixed", "random"))
        return js.stats.hausman(*fits)["p_value"]

    assert p_value(0) > 0.01
    assert p_value(3) < 1e-4


def test_with_islands_time_effects_are_dummies():
    data = simulate(w := archipelago(4))
    fit = build(data, weights=w, effects="two_way", durbin=True).fit()
    written = build(data, "y ~ a + b + C(year)", weights=w, effects="fixed", durbin=["a", "b"])
    pd.testing.assert_series_equal(fit.params, written.fit().params)
    assert "estimated as dummies" in repr(fit)
    pd.testing.assert_frame_equal(fit.impacts(), written.fit().impacts().loc[["a", "b"]])


def test_a_stored_posterior_reports_no_impacts_of_time_effects(tmp_path):
    model = build(simulate(w := archipelago(4)), weights=w, effects="two_way", error=False)
    model.sample(progress=False).save(tmp_path / "post.nc")
    impacts = js.load(tmp_path / "post.nc").impacts()
    assert list(impacts.index.unique("term")) == ["a", "b"]


def test_without_spatial_terms_a_panel_may_have_gaps():
    options = {"lag": False, "error": False}
    gaps = build(DATA[3:], effects="fixed", **options).fit()
    np.testing.assert_allclose(
        gaps.params[:2], smf.ols("y ~ C(id) + a + b", DATA[3:]).fit().params[-2:]
    )
    theirs = smf.ols("y ~ C(id) + C(year) + a + b", DATA).fit()
    np.testing.assert_allclose(build(effects="two_way", **options).fit().residuals(), theirs.resid)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(DATA["year"].astype(str)),
        pd.to_datetime(DATA["year"].astype(str)).dt.to_period("Y"),
        "wave " + DATA["year"].astype(str),
    ],
    ids=["dates", "periods", "labels"],
)
def test_times_of_any_kind_are_stored(times, tmp_path):
    model = build(DATA.assign(year=times), effects="two_way")
    pd.testing.assert_series_equal(model.fit().params, build(effects="two_way").fit().params)
    (post := model.sample()).save(tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(loaded.residuals(), post.residuals())
    pd.testing.assert_frame_equal(loaded.impacts(), post.impacts())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(DATA.drop([1, 6])), r"missing: \('u0', 2002\), \('u1', 2003\)"),
        (lambda: build(pd.concat([DATA, DATA[:1]])), r"repeated: \('u0', 2001\)"),
        (lambda: build(formula="y ~ a + year", effects="two_way"), "absorb 'year'.*every period"),
        (lambda: build(time=None, effects="two_way"), "needs time="),
        (lambda: build(time=None), "pass time= for a panel"),
        (lambda: build(DATA[DATA["year"] == 2001], effects="fixed"), "several rows"),
        (lambda: js.stats.moran_residuals(build(lag=False, error=False).fit()), "cross-section"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
