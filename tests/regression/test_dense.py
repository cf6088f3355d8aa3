"""Against the model written out with one dense row and column for each observation."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import optimize, stats
from support import archipelago, assert_mean, assert_same_posterior

import jaxspatial as js
from jaxspatial.diagnostics.convergence import effective_size

W1 = archipelago(5, weighted=True)
W2 = js.Weights.knn(np.random.default_rng(0).random((W1.n, 2)), 3, ids=W1.ids)
NAMES = [
    "Intercept",
    "a",
    "b",
    "W_a",
    "rho_lag",
    "rho_error",
    "sigma2",
    "sigma2_unit",
    "W_Intercept",
]
BETA = [0, 1, 2, 8, 3]  # the terms' places among the names


def vector(fit):
    return fit.params.reindex(NAMES, fill_value=0).to_numpy()


def places(fit):
    return [NAMES.index(name) for name in fit.params.index]


class Dense:
    """Households in districts of unequal size, with one W for the lag and another for the error."""

    def __init__(self, first=W1, second=W2, largest=5, seed=1):
        rng = np.random.default_rng(seed)
        self.member = np.repeat(np.eye(first.n), rng.integers(1, largest + 1, first.n), axis=0)
        average = self.member.T / self.member.sum(axis=0)[:, None]
        self.w, self.m = (
            self.member @ w.row_standardized().sparse @ average for w in (first, second)
        )
        self.n, a, b = len(self.member), *rng.standard_normal((2, len(self.member)))
        self.x = np.column_stack([np.ones(self.n), a, b, self.w.sum(axis=1), self.w @ a])
        mean, cov = self.moments([1, 1, -0.5, 0.7, 0.4, 0.3, 1, 0.5 * (largest > 1), 0])
        self.y = rng.multivariate_normal(mean, cov, method="cholesky")
        ids = first.ids[self.member.argmax(axis=1)]
        self.data = pd.DataFrame({"id": ids, "y": self.y, "a": a, "b": b}).sample(
            frac=1, random_state=0
        )

    def moments(self, p):
        a, b = np.eye(self.n) - p[4] * self.w, np.eye(self.n) - p[5] * self.m
        spread = np.linalg.inv(b @ a)
        errors = p[6] * np.eye(self.n) + p[7] * self.member @ self.member.T
        return np.linalg.solve(a, self.x @ np.take(p, BETA)), spread @ errors @ spread.T

    def loglik(self, p):
        mean, cov = self.moments(p)
        root = np.linalg.cholesky(cov)
        return (
            stats.norm.logpdf(np.linalg.solve(root, self.y - mean)).sum()
            - np.log(np.diag(root)).sum()
        )

    def covariance(self, p, free):
        inverse = np.linalg.inv(self.moments(p)[1])
        ends = [(self.moments(p + step), self.moments(p - step)) for step in 1e-5 * np.eye(9)[free]]
        means = np.array([(up[0] - down[0]) / 2e-5 for up, down in ends])
        covs = np.array([inverse @ (up[1] - down[1]) / 2e-5 for up, down in ends])
        return np.linalg.inv(means @ inverse @ means.T + np.einsum("aij,bji->ab", covs, covs) / 2)


DENSE = Dense()


def build(data=DENSE.data, formula="y ~ a + b", **options):
    settings = {"weights": W1, "unit": "id", "effects": "random", "durbin": ["a"]}
    return js.SpatialRegression(formula, data, **(settings | options))


MODEL = build(error=True, error_weights=W2.subset(W2.ids[::-1]))


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit()


@pytest.fixture(scope="module")
def post():
    return MODEL.sample(5000)


def test_estimates_and_covariance(fit):
    p = vector(fit)
    assert (
        " ".join(fit.params.index)
        == "Intercept a b W_Intercept W_a rho_lag rho_error sigma2 sigma2_unit"
    )
    assert fit.loglik == pytest.approx(DENSE.loglik(p), abs=1e-6)
    slopes = optimize.approx_fprime(p - 5e-8, DENSE.loglik, 1e-7)
    assert np.abs(slopes[places(fit)] * fit.bse).max() < 1e-3
    np.testing.assert_allclose(fit.cov, DENSE.covariance(p, places(fit)), rtol=1e-5, atol=1e-9)
    assert "row-standardised" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_sparse_route(symmetric):
    w = archipelago(25, weighted=True)
    w = w if symmetric else js.Weights.knn(np.random.default_rng(0).random((w.n, 2)), 4, ids=w.ids)
    dense = Dense(w, w, largest=1)
    model = build(dense.data, weights=w, effects=None)
    fit, values = model.fit(), np.linalg.eigvals(dense.w).real
    assert model.bounds["rho_lag"] == pytest.approx((1 / values.min(), 1), rel=3e-3)
    assert model.bounds["rho_lag"][0] >= 1 / values.min() - 1e-12
    p = vector(fit)
    x = dense.x if symmetric else np.delete(dense.x, 3, axis=1)  # only one of them has islands
    assert fit.loglik == pytest.approx(dense.loglik(p), abs=1e-5)
    step = 1e-4 * np.eye(9)[4]
    assert abs(dense.loglik(p + step) - dense.loglik(p - step)) / 2e-4 * fit.bse["rho_lag"] < 1e-4
    np.testing.assert_allclose(
        fit.bse, np.sqrt(np.diag(dense.covariance(p, places(fit)))), rtol=2e-3
    )
    effect = np.linalg.solve(np.eye(w.n) - p[4] * dense.w, p[1] * np.eye(w.n) + p[3] * dense.w)
    direct, total = np.trace(effect) / w.n, effect.sum() / w.n
    np.testing.assert_allclose(
        fit.impacts()["estimate"]["a"], [direct, total - direct, total], rtol=1e-6
    )
    # The posterior of φ, by quadrature on exact eigenvalues.
    phi = np.linspace(p[4] - 0.4, min(p[4] + 0.4, 0.999), 801)
    residuals = np.linalg.lstsq(x, dense.y[:, None] - np.outer(dense.w @ dense.y, phi))[1]
    logdets = np.log(np.abs(1 - np.outer(phi, np.linalg.eigvals(dense.w)))).sum(axis=1)
    mass = np.exp((log := logdets - (w.n - x.shape[1]) / 2 * np.log(residuals)) - log.max())
    post = model.sample(10_000)
    assert_mean(post["rho_lag"], mass @ phi / mass.sum())
    assert_mean(post["rho_lag"] ** 2, mass @ phi**2 / mass.sum())


def test_impacts_multipliers_and_their_uncertainty(fit, post):
    w, n = W1.row_standardized().sparse.toarray(), W1.n

    def dense_impacts(p):
        effect = np.linalg.solve(np.eye(n) - p[4] * w, p[1] * np.eye(n) + p[3] * w)
        return np.array([np.trace(effect), effect.sum() - np.trace(effect), effect.sum()]) / n

    table, slopes = (
        fit.impacts().loc["a"],
        optimize.approx_fprime(vector(fit), dense_impacts)[:, places(fit)],
    )
    np.testing.assert_allclose(table["estimate"], dense_impacts(vector(fit)), rtol=1e-7)
    np.testing.assert_allclose(
        table["se"] ** 2, np.diag(slopes @ fit.cov.to_numpy() @ slopes.T), rtol=1e-4
    )
    one = post.draws.isel(chain=2, draw=11)
    expected = dense_impacts(np.r_[np.delete(one["beta"].to_numpy(), 3), one["rho_lag"]])
    np.testing.assert_allclose(post.impact_draws().sel(term="a")[2, 11], expected, rtol=1e-6)
    assert post.impacts().loc[("b", "total"), "hdi_upper"] < 0
    own = fit.multipliers()
    np.testing.assert_allclose(
        own["estimate"], np.diag(np.linalg.inv(np.eye(n) - fit.params["rho_lag"] * w))
    )
    assert (own["lower"] <= own["estimate"]).all()
    assert list(post.multipliers().index) == list(W1.ids)


def test_residuals_and_district_effects(fit, post):
    p = vector(fit)
    errors = (np.eye(DENSE.n) - p[5] * DENSE.m) @ (
        DENSE.y - p[4] * DENSE.w @ DENSE.y - DENSE.x @ np.take(p, BETA)
    )
    cov = p[6] * np.eye(DENSE.n) + p[7] * DENSE.member @ DENSE.member.T
    effects = p[7] * DENSE.member.T @ np.linalg.solve(cov, errors)
    np.testing.assert_allclose(fit.district_effects()["estimate"], effects, atol=1e-10)
    residuals = fit.residuals().droplevel("id").sort_index()
    np.testing.assert_allclose(residuals, errors - DENSE.member @ effects, atol=1e-10)
    np.testing.assert_allclose(
        fit.fitted_values().droplevel("id").sort_index() + residuals, DENSE.y
    )
    draws = post.district_effects(500)
    assert np.corrcoef(draws.mean(("chain", "draw")), effects)[0, 1] > 0.99
    assert np.corrcoef(post.residuals(), fit.residuals())[0, 1] > 0.999


def test_the_logdensity_is_the_dense_posterior(x64):
    gaps = []
    for seed in range(4):
        position = MODEL.initial_position(seed)
        density, v = jax.device_get(
            jax.jit(lambda q: (MODEL.logdensity(q), MODEL.constrain(q)))(position)
        )
        p = np.r_[np.delete(v["beta"], 3), [v[name] for name in NAMES[4:8]], v["beta"][3]]
        gaps.append(density - DENSE.loglik(p) - stats.logistic.logpdf(position["x"]).sum())
    assert np.ptp(gaps) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "numpyro"])
def test_posteriors_agree_with_nuts(post, method):
    assert_same_posterior(post, MODEL.sample(2500, method=method))
    assert post.summary()["ess_bulk"].min() > 10_000


def test_two_modes_against_quadrature():
    """With a weak regressor, swapping φ and τ changes little."""
    w, rng = js.Weights.lattice(15, 15), np.random.default_rng(3)
    m, eye, (x, e) = (
        w.row_standardized().sparse.toarray(),
        np.eye(225),
        rng.standard_normal((2, 225)),
    )
    y = np.linalg.solve(eye - 0.75 * m, 0.05 * x + np.linalg.solve(eye + 0.6 * m, e))
    grid, values = np.linspace(-0.995, 0.995, 399), np.linalg.eigvals(m).real
    logdet, profile, marginal = np.log(1 - np.outer(grid, values)).sum(axis=1), [], []
    for tau, own in zip(grid, logdet, strict=True):
        b = eye - tau * m
        squares = np.linalg.lstsq(b @ x[:, None], b @ (y[:, None] - np.outer(m @ y, grid)))[1]
        profile.append(own + logdet - 225 / 2 * (np.log(2 * np.pi * squares / 225) + 1))
        marginal.append(own + logdet - 224 / 2 * np.log(squares) - np.log(np.linalg.norm(b @ x)))
    mass = np.exp(marginal - np.max(marginal))
    mass /= mass.sum()
    upper = np.triu(mass).sum()
    assert 0.1 < upper < 0.9
    assert np.trace(mass) < 1e-6

    model = js.SpatialRegression("y ~ 0 + x", pd.DataFrame({"y": y, "x": x}), weights=w, error=True)
    post = model.sample(10_000)
    in_upper = 1.0 * (post["rho_lag"] > post["rho_error"]).to_numpy()
    assert_mean(in_upper, upper)
    assert effective_size(in_upper[None])[0] > 20_000
    assert_mean(post["rho_lag"], mass.sum(axis=0) @ grid)
    assert 0 <= model.fit().loglik - np.max(profile) < 0.01
    surface = model.likelihood_surface(399)
    np.testing.assert_allclose(surface.T, profile, atol=1e-6)
    assert js.plots.likelihood(surface).axes[0].get_xlabel() == "rho_lag"


def test_fixed_effects_are_the_dummy_variable_regression():
    with pytest.warns(UserWarning, match="absorb the spatial lag"):
        model = build(effects="fixed", durbin=False)
    fit, theirs = model.fit(), smf.ols("y ~ 0 + C(id) + a + b", DENSE.data).fit()
    np.testing.assert_allclose(fit.params[:2], theirs.params[-2:])
    # Maximum likelihood does not count the two slopes against the degrees of freedom.
    np.testing.assert_allclose(
        fit.bse[:2] ** 2 * (theirs.df_resid + 2), theirs.bse[-2:] ** 2 * theirs.df_resid
    )
    assert fit.district_effects()["estimate"]["u7"] == pytest.approx(theirs.params["C(id)[u7]"])
    assert_mean(model.sample()["beta"], theirs.params[-2:])


def test_slx_is_least_squares():
    fit = build(effects="pooled", lag=False).fit()
    np.testing.assert_allclose(fit.params[:5], np.linalg.lstsq(DENSE.x, DENSE.y)[0])
    linked = 1 - len(W1.islands) / W1.n
    assert fit.impacts()["estimate"]["a", "indirect"] == pytest.approx(linked * fit.params["W_a"])


def test_units_and_row_order_change_nothing(fit, post):
    data = DENSE.data[::-1].assign(a=DENSE.data["a"] * 1e-6, b=DENSE.data["b"] * 1e9 + 1e15)
    model = build(data, error=True, error_weights=W2)
    scale = np.array([1e6, 1e-9, 1, 1e6, 1, 1, 1, 1])
    np.testing.assert_allclose(model.fit().params[1:] / scale, fit.params[1:], rtol=1e-5)
    np.testing.assert_allclose(model.fit().bse[1:] / scale, fit.bse[1:], rtol=1e-5)
    np.testing.assert_allclose(model.sample(5000)["rho_lag"], post["rho_lag"], atol=1e-6)


def test_a_second_fit_compiles_nothing(post, compilations):
    build(Dense(seed=2).data, error=True).sample(1500)
    assert compilations == []


def test_a_saved_posterior_keeps_its_powers(post, tmp_path):
    post.save(tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    pd.testing.assert_frame_equal(loaded.impacts(), post.impacts())
    pd.testing.assert_series_equal(loaded.residuals(), post.residuals())
    xr.testing.assert_identical(loaded.district_effects(10), post.district_effects(10))


def test_mixing_weight():
    rng = np.random.default_rng(0)
    first, second = js.Weights.lattice(14, 14), js.Weights.knn(rng.random((196, 2)), 3)
    a, b = (w.row_standardized().sparse.toarray() for w in (first, second))
    x, e = rng.standard_normal((2, 196))
    data = pd.DataFrame(
        {"x": x, "y": np.linalg.solve(np.eye(196) - 0.7 * (0.3 * a + 0.7 * b), 2 * x + e)}
    )

    def loglik(alpha):
        return js.SpatialRegression("y ~ x", data, weights=alpha * a + (1 - alpha) * b).fit().loglik

    mixture = js.SpatialRegression("y ~ x", data, weights=first).mix_weights(second)
    assert 0 < mixture.interval[0] < 0.3 < mixture.interval[1] < 1
    assert mixture.fit.loglik == pytest.approx(loglik(mixture.alpha))
    assert mixture.fit.loglik > max(loglik(mixture.alpha + step) for step in (-0.002, 0.002))
    for end in mixture.interval:
        assert 2 * (mixture.fit.loglik - loglik(end)) == pytest.approx(3.8415, abs=0.02)


def test_a_second_matrix_without_ids_follows_the_tables_rows():
    data, w = js.datasets.columbus()
    data = data.sample(frac=1, random_state=0).assign(
        INC=lambda d: d["INC"].where(d["POLYID"] != 5)
    )
    near, options = (
        js.Weights.knn(data[["X", "Y"]].to_numpy(), 4),
        {"error": True, "missing": "drop"},
    )
    bare, named = (
        js.SpatialRegression(
            "CRIME ~ INC",
            data,
            weights=w,
            unit="POLYID",
            durbin=data.columns[3:4],
            error_weights=m,
            **options,
        ).fit()
        for m in (near, near.with_ids(data["POLYID"]))
    )
    pd.testing.assert_series_equal(bare.params, named.params)


def test_parameters_at_their_bounds_warn():
    rows = np.arange(900) // 30
    data = pd.DataFrame({"y": rows + 1e-3 * np.cos(np.arange(900.0) ** 2)})
    with pytest.warns(UserWarning, match="rho_lag = 1.0000 sits at a bound"):
        js.SpatialRegression("y ~ 1", data, weights=js.Weights.lattice(30, 30)).fit()
    flat = DENSE.data.assign(y=DENSE.data["y"] - DENSE.data.groupby("id")["y"].transform("mean"))
    with pytest.warns(UserWarning, match="sigma2_unit is at its bound"):
        assert build(flat, "y ~ 1", lag=False, durbin=False).fit().params["sigma2_unit"] == 0


LEVEL = DENSE.data.assign(level=DENSE.data.groupby("id")["a"].transform("mean"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: build(DENSE.data[DENSE.data["id"] != "u3"]),
            r"without a row: 'u3'.*weights.subset",
        ),
        (lambda: build(effects=None), "duplicate ids.*effects='random'"),
        (lambda: build(DENSE.data.drop_duplicates("id")), "needs units with several rows"),
        (
            lambda: build(LEVEL, "y ~ a + level", effects="fixed", lag=False),
            "absorb 'level', constant",
        ),
        (lambda: build(DENSE.data.assign(a=np.nan)), r"column 'a' for ids \('u0', "),
        (lambda: build(formula="y ~ [a ~ b]", error=True).likelihood_surface(), "as exogenous"),
        (lambda: build(weights=None), "need weights="),
        (lambda: build(weights=W1.sparse), "give them ids"),
        (lambda: build(durbin=["c"]), "A Durbin term"),
        (lambda: build(effects="mixed"), "'random', 'fixed'"),
        (lambda: build(error_weights=W2), "needs error=True"),
        (lambda: build(error=True, error_weights=W2.subset(W2.ids[1:])), "lacks the ids 'u0'"),
        (lambda: build().likelihood_surface(), "both spatial terms"),
        (lambda: build(lag=False).fit().multipliers(), "Without a spatial lag"),
        (lambda: build(effects="pooled").fit().district_effects(), "no unit effects"),
    ],
)
def test_bad_input(call, message, compilations):
    with pytest.raises(js.InputError, match=message):
        call()
    assert compilations == []
