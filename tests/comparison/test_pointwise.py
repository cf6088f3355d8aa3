"""Likelihoods by row against dense algebra, and leave-one-out against refits."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp
from stress import dense_car
from support import archipelago, car_covariance, iv_data

import jaxspatial as js
from jaxspatial.models.car import pointwise, results
from jaxspatial.results.arviz_adapter import read_loo

pytestmark = pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
CASEBOOK = Path(os.environ.get("JAXSPATIAL_DATA", "")) / "casebook"


def given_others(residual, precision):
    """From the conditional normal's textbook form, a row at a time."""
    off = precision - np.diag(np.diag(precision))
    sd = np.diag(precision) ** -0.5
    return stats.norm.logpdf(residual, -off @ residual * sd**2, sd)


@pytest.mark.parametrize(
    ("effects", "time"),
    [(None, None), ("random", None), ("pooled", None)]
    + [(effects, "t") for effects in ("pooled", "random", "fixed", "two_way")],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_regressions_rows_have_their_dense_conditionals(effects, time, weighted):
    rng, n = np.random.default_rng(0), 14
    first, second = (js.Weights.knn(rng.random((n, 2)), k) for k in (3, 4))
    units = np.repeat(np.arange(n), 3 if time else 1 + np.arange(n) % 3 * bool(effects))
    x, member = rng.standard_normal(len(units)), np.eye(n)[units]
    y = x + rng.standard_normal(len(units)) + rng.standard_normal(n)[units]
    data = pd.DataFrame({"id": units, "t": np.arange(len(y)) % 3, "x": x, "y": y})
    options = {"error": True, "error_weights": second, "effects": effects, "time": time}
    data["w"] = rng.uniform(0.2, 3, len(y)) if weighted else 1.0
    options |= {"row_weights": "w"} if weighted else {}
    model = js.SpatialRegression("y ~ x", data, weights=first, unit="id", join="id", **options)
    post = model.sample(4, warmup=10)
    if weighted and effects == "two_way":
        with pytest.raises(js.InputError, match="two-way model cannot take row_weights"):
            post.log_likelihood()
        return
    at, one = post.draws.isel(chain=1, draw=2), np.eye(len(y))

    def by_row(weights):
        w = weights.row_standardized().sparse.toarray()
        return np.kron(w, np.eye(3)) if time else member @ w @ (member / member.sum(axis=0)).T

    lag = one - float(at["rho_lag"]) * by_row(first)
    error = one - float(at["rho_error"]) * by_row(second)
    cov = float(at["sigma2"]) * np.diag(data["w"].mean() / data["w"])
    cov += float(at.get("sigma2_unit", 0)) * member @ member.T
    if effects in ("fixed", "two_way"):  # as effects with a very wide prior
        periods = np.eye(3)[data["t"]] * (effects == "two_way")
        cov += 1e7 * (member @ member.T + periods @ periods.T)
    beta = at["beta"].to_series()
    mean = np.linalg.solve(lag, beta.get("Intercept", 0) + beta["x"] * x)
    expected = given_others(y - mean, lag.T @ error.T @ np.linalg.solve(cov, error @ lag))
    values = post.log_likelihood()
    assert values.dims[2] == ("row" if effects else "unit")
    assert values["unit"].to_numpy().tolist() == units.tolist()
    assert values[1, 2].to_numpy() == pytest.approx(expected, abs=1e-5)


def test_loo_matches_refits_on_columbus():
    """Each refit is a quadrature of the other rows' marginal likelihood, with β and σ² exact."""
    data, weights = js.datasets.columbus()
    post = js.SpatialRegression(
        "CRIME ~ INC + HOVAL", data, weights=weights, unit="POLYID"
    ).sample()
    w, y = weights.row_standardized().sparse.toarray(), data["CRIME"].to_numpy()
    x = np.column_stack([np.ones(49), data["INC"], data["HOVAL"]])

    def evidence(kept):
        heights, half = [], (kept.sum() - 3) / 2
        for rho in np.linspace(-0.4, 0.95, 28):
            spread = np.linalg.inv(np.eye(49) - rho * w)[kept]
            root = np.linalg.cholesky(spread @ spread.T)
            white = np.linalg.solve(root, np.column_stack([spread @ x, y[kept]]))
            r = np.abs(np.diag(np.linalg.qr(white, mode="r")))
            heights.append(-np.log(np.diag(root)).sum() - np.log(r) @ [1, 1, 1, 2 * half])
        return logsumexp(heights) + gammaln(half) - half * np.log(np.pi)

    whole = evidence(np.ones(49, dtype=bool))
    exact = np.array([whole - evidence(np.arange(49) != k) for k in range(49)])
    with pytest.warns(UserWarning, match="Pareto"):  # one district is an outlier
        score = post.loo()
    reliable = score.pareto_k.to_numpy() < 0.7
    assert reliable.sum() >= 48
    assert read_loo(score)[0][reliable] == pytest.approx(exact[reliable], abs=0.1)
    assert read_loo(score)[0][reliable].sum() == pytest.approx(exact[reliable].sum(), abs=0.2)


def averaged_back(values):
    """The likelihood given the other rows, from its values given latent draws too."""
    return np.log(len(values)) - logsumexp(-values, axis=0)


def repeated(post, times):
    """One draw, many times over."""
    return post.draws.isel(chain=[0], draw=[0] * times)


def test_ivcars_rows_have_their_dense_conditionals():
    weights = archipelago(3)
    data = iv_data(weights)
    model = js.IVCAR("y ~ w + [x1 + x2 ~ z1 + z2 + z3]", data, weights=weights, unit="id")
    post = model.sample(4, warmup=50)
    data, at = data.set_index("id").loc[post.log_likelihood()["unit"]], repeated(post, 1).squeeze()
    data["Intercept"], omega = 1.0, at["omega"].to_numpy()
    first = data[["x1", "x2"]] - data[at["instrument"].values].values @ at["first_stage"].values.T
    gamma = np.linalg.solve(omega[1:, 1:], omega[0, 1:])
    residual = data["y"] - data[at["term"].values] @ at["beta"].values - first @ gamma
    place = weights.ids.get_indexer(data.index)
    cov = float(at["sigma2_spatial"]) * car_covariance(weights)[np.ix_(place, place)]
    cov += (omega[0, 0] - gamma @ omega[0, 1:]) * np.eye(len(cov))
    values = post._log_likelihood(repeated(post, 4096), 0)
    error = np.exp(averaged_back(values) - values).std(axis=0) / 64
    gap = averaged_back(values) - given_others(residual.to_numpy(), np.linalg.inv(cov))
    assert (np.abs(gap) < 4 * error + 1e-9).all()


@pytest.mark.parametrize("spatial", ["bym2", "icar", "leroux", "proper"])
def test_integrating_out_a_cars_effect_gives_the_dense_conditional(spatial):
    """A Gaussian outcome has a closed form, which draws of the effects must average back to."""
    weights, rng = archipelago(3), np.random.default_rng(1)
    units = np.repeat(np.arange(weights.n), np.arange(weights.n) % 3)
    data = pd.DataFrame({"id": weights.ids[units], "y": rng.standard_normal(len(units))})
    model = js.CARRegression(
        "y ~ 1", data, weights=weights, unit="id", family="gaussian", spatial=spatial
    )
    constants = results.constants(model._rows, model._structure)
    share = 1.0 if spatial == "icar" else 0.97 if spatial == "bym2" else 0.7
    root = 0.6 * dense_car.effect_roots(spatial, weights.sparse.toarray(), np.array([share]))[0]
    root = root[weights.ids.get_indexer(constants["unit"].values)]
    rows = root[constants["row_unit"].values]
    residual = constants["outcome"].values - 0.2
    cov = np.linalg.inv(np.eye(root.shape[1]) + rows.T @ rows / 0.64)
    effects = rng.multivariate_normal(cov @ rows.T @ residual / 0.64, cov, 1024) @ root.T
    at = {"beta": 0.2, "sigma": 0.6, "sigma_noise": 0.8, "rho": share}
    draws = {name: pd.Series(np.full(1024, value)) for name, value in at.items()}
    info = {"family": "gaussian", "spatial": spatial}
    values = pointwise.log_likelihood(constants, info, draws, effects, 0)
    error = np.exp(averaged_back(values) - values).std(axis=0) / 32
    precision = np.linalg.inv(rows @ rows.T + 0.64 * np.eye(len(rows)))
    assert (
        np.abs(averaged_back(values) - given_others(residual, precision)) < 4 * error + 1e-3
    ).all()


LAWS = {
    "poisson": lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
    "negative_binomial": lambda y, eta: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(eta))),
    "binomial": lambda y, eta: stats.binom.logpmf(y, 20_000, 1 / (1 + np.exp(-eta))),
    "student_t": lambda y, eta: stats.t.logpdf(y, 3, eta, 0.5),
}


@pytest.mark.filterwarnings("error:Integrating out")
@pytest.mark.parametrize("family", LAWS)
def test_each_familys_integral_matches_a_fine_grid(family):
    y, weights = np.array([0.0, 3, 40, 9000]), js.Weights.lattice(1, 4)
    y = np.log1p(y) if family == "student_t" else y
    b = (
        y
        if family == "student_t"
        else np.log(y + 0.5) - np.log(20_000 - y) * (family == "binomial")
    )
    options = {"family": family, "spatial": "proper", "join": "id"}
    options |= {"trials": 20_000} if family == "binomial" else {}
    data = pd.DataFrame({"id": range(4), "y": y})
    model = js.CARRegression("y ~ 1", data, weights=weights, unit="id", **options)
    constants = results.constants(model._rows, model._structure)
    at = {"beta": 0.0, "sigma": 3.0, "rho": 0.9}
    at |= {"student_t": {"nu": 3.0, "sigma_noise": 0.5}, "negative_binomial": {"alpha": 0.25}}.get(
        family, {}
    )
    draws, info = {k: pd.Series([x]) for k, x in at.items()}, options
    values = pointwise.log_likelihood(constants, info, draws, b[None], 0)[0]
    w, grid = weights.sparse.toarray(), np.arange(-30, 20, 0.001)[:, None]
    prior = stats.norm.logpdf(grid, 0.9 * w @ b / w.sum(axis=1), 3 / np.sqrt(w.sum(axis=1)))
    assert values == pytest.approx(logsumexp(prior + LAWS[family](y, grid), 0, 0.001), abs=2e-3)


@pytest.mark.slow
@pytest.mark.skipif(not CASEBOOK.is_dir(), reason="needs JAXSPATIAL_DATA")
@pytest.mark.parametrize("spatial", ["bym2", "icar"])
def test_loo_matches_refits_on_scotland(spatial):
    data = pd.read_csv(CASEBOOK / "scotland_lip.csv")
    options = {"weights": js.Weights.read(CASEBOOK / "scotland_lip.gal"), "unit": data.columns[0]}
    options |= {"exposure": "expected", "spatial": spatial, "effect_draws": 4000}
    options |= {"priors": {"beta_sd": 5}}
    score = js.CARRegression("observed ~ I(aff / 10)", data, **options).sample().loo()
    assert score.pareto_k.max() < 0.7
    exact, errors = [], []
    for k, (unit, y) in enumerate(zip(data.iloc[:, 0], data["observed"], strict=True)):
        hidden = data.assign(observed=data["observed"].mask(data.index == k))
        refit = js.CARRegression("observed ~ I(aff / 10)", hidden, **options).sample(warmup=400)
        chances = stats.poisson.pmf(y, refit.fitted_values().sel(unit=unit))
        exact.append(np.log(chances.mean()))
        errors.append(chances.std() / chances.mean() / np.sqrt(chances.size / 4))
    gap, errors = read_loo(score)[0] - exact, np.hypot(errors, 0.02)
    print(spatial, sum(exact), read_loo(score)[0].sum(), np.abs(gap).max())
    assert (np.abs(gap) < 4 * errors).all()
    assert abs(gap.sum()) < 4 * np.linalg.norm(errors)
