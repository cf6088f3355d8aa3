"""The four methods, dense algebra and quadrature all describe one posterior."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats
from support import (
    archipelago,
    assert_mean,
    assert_same_posterior,
    car_covariance,
    iv_data,
    slow_unless,
)

import jaxspatial as js

TWO_ENDOGENOUS = "y ~ w + [x1 + x2 ~ z1 + z2 + z3]"
# Informative, off-centre and correlated, so that every term of the prior matters.
PRIORS = js.IVCARPriors(
    beta_mean={"x1": -0.7, "Intercept": 1.0},
    beta_sd={"x1": 0.2, "Intercept": 2.0},
    first_stage_mean={("x2", "z3"): -0.2},
    first_stage_sd={"z3": 0.3},
    omega_df=9,
    omega_scale=[[8, 3, -1], [3, 6, 2], [-1, 2, 7]],
    spatial_shape=4,
    spatial_rate=5,
)
SETTINGS = {
    "gibbs": {"draws": 2500, "thin": 4},
    "nuts": {"draws": 1500},
    "numpyro": {"draws": 2500},
}


@pytest.fixture(scope="module")
def islands():
    w = archipelago(weighted=True)
    return js.IVCAR(TWO_ENDOGENOUS, iv_data(w), weights=w, unit="id", priors=PRIORS)


@pytest.mark.parametrize("method", slow_unless(("gibbs", "nuts"), SETTINGS))
def test_methods_agree_with_islands_and_several_components(islands, method):
    assert_same_posterior(islands.sample(10_000), islands.sample(method=method, **SETTINGS[method]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "numpyro"])
def test_methods_agree_on_the_published_design(method):
    data, w = js.IVCAR.simulate(100, run=2)
    model = js.IVCAR("y ~ [x ~ z1 + z2]", data, weights=w, unit="id", priors="published")
    settings = {"gibbs": {"draws": 2000, "thin": 20}, "numpyro": {"draws": 2500, "thin": 3}}
    assert_same_posterior(model.sample(10_000), model.sample(method=method, **settings[method]))


@pytest.mark.parametrize(
    "method", ["gibbs", *(pytest.param(m, marks=pytest.mark.slow) for m in ("nuts", "numpyro"))]
)
@pytest.mark.parametrize("formula", ["y ~ w + x2 + [x1 ~ z1]", "y ~ w + x1 + x2"])
def test_methods_agree_without_weights(formula, method):
    model = js.IVCAR(formula, iv_data(archipelago()))
    assert_same_posterior(model.sample(10_000), model.sample(3000, method=method, thin=2))


@pytest.mark.parametrize(
    "default", [(), ("omega",), ("spatial",), ("omega", "spatial")], ids="-".join
)
def test_logdensity_is_the_dense_posterior(default, x64):
    w = archipelago(weighted=True)
    asked = {k: v for k, v in dataclasses.asdict(PRIORS).items() if not k.startswith(default)}
    data, covariance = iv_data(w), car_covariance(w)
    islands = js.IVCAR(TWO_ENDOGENOUS, data, weights=w, unit="id", priors=asked)
    priors = islands.priors
    if "spatial" in default:
        alone = w.sparse.sum(axis=1) == 0
        covariance[alone, alone] /= w.sparse.data.mean()
    x = data.assign(one=1)[["one", "w", "x1", "x2"]].to_numpy()
    z = data.assign(one=1)[["one", "w", "z1", "z2", "z3"]].to_numpy()

    def normal_prior(values, means, sds):
        means, sds = (np.array(list(by_term.values())) for by_term in (means, sds))
        return -np.sum(((values - means) / sds) ** 2) / 2

    def residuals(left, right):
        return left - right @ np.linalg.lstsq(right, left)[0]

    def variance_prior(omega, sigma2):
        gamma = np.linalg.solve(omega[1:, 1:], omega[1:, 0])
        psi, total = omega[0, 0] - gamma @ omega[1:, 0], 0
        if "omega" in default:
            u1, u2 = residuals(data["y"].to_numpy(), x), residuals(x[:, 2:], z)
            total -= np.sum((u2 @ gamma) ** 2) / (u1 @ u1) / (2 * 3)
            # Jeffreys' power of 3/2 for Var(u₂), and 1 from the Jacobian of γ.
            total -= np.log(psi) + 2.5 * np.linalg.slogdet(omega[1:, 1:])[1]
        else:
            total += stats.invwishart.logpdf(omega, 9, PRIORS.omega_scale)
        if "spatial" in default:
            total -= np.log(sigma2)
        else:
            total += stats.invgamma.logpdf(sigma2, 4, scale=5)
        if default:
            share = 1 / (1 + psi / (sigma2 * np.diag(covariance).mean()))
            total += stats.beta.logpdf(share, 0.5, 0.5) + np.log(share * (1 - share))
        return total

    def dense(beta, first_stage, omega, sigma2_spatial):
        errors = np.column_stack([data["y"] - x @ beta, x[:, 2:] - z @ first_stage.T])
        joint = np.kron(omega, np.eye(w.n))
        joint[: w.n, : w.n] += sigma2_spatial * covariance
        return (
            stats.multivariate_normal.logpdf(errors.T.ravel(), cov=joint)
            + normal_prior(beta, priors.beta_mean, priors.beta_sd)
            + normal_prior(first_stage.T.ravel(), priors.first_stage_mean, priors.first_stage_sd)
            + variance_prior(omega, sigma2_spatial)
        )

    flat, unravel = ravel_pytree(islands.initial_position())

    def free_values(flat):
        variables = islands.constrain(unravel(flat))
        return ravel_pytree({**variables, "omega": variables["omega"][np.triu_indices(3)]})[0]

    @jax.jit
    def ours(flat):
        jacobian = jax.numpy.linalg.slogdet(jax.jacfwd(free_values)(flat))[1]
        return islands.logdensity(unravel(flat)) - jacobian, islands.constrain(unravel(flat))

    gaps = []
    for step in np.random.default_rng(0).normal(0, 0.5, (6, flat.size)):
        value, variables = jax.device_get(ours(flat + step))
        gaps.append(value - dense(**variables))
    assert np.ptp(gaps) < 1e-6


def test_no_endogenous_regressor_against_quadrature():
    """With flat coefficients, the posterior of the two variances is a 2-D integral."""
    w = archipelago(7)
    data = iv_data(w)
    priors = {"beta_sd": np.inf, "omega_df": 2, "omega_scale": 1, "spatial_shape": 1}
    model = js.IVCAR(
        "y ~ x1 + x2", data, weights=w, unit="id", priors=priors | {"spatial_rate": 0.5}
    )
    values, vectors = np.linalg.eigh(car_covariance(w))
    x, y = vectors.T @ data.assign(one=1)[["one", "x1", "x2"]].to_numpy(), vectors.T @ data["y"]
    psi, sigma2 = np.exp(np.mgrid[-5:3:120j, -5:4:120j].reshape(2, -1, 1))
    inverse = 1 / (psi + sigma2 * values)
    information = np.einsum("gn,ni,nj->gij", inverse, x, x)
    beta = np.linalg.solve(information, ((inverse * y) @ x)[..., None])[..., 0]
    residual = y - beta @ x.T
    log_mass = np.sum(np.log(inverse) - inverse * residual**2, axis=1) / 2
    log_mass -= np.linalg.slogdet(information)[1] / 2
    log_mass -= (np.log(psi * sigma2) + 0.5 / psi + 0.5 / sigma2)[:, 0]
    mass = np.exp(log_mass - log_mass.max())
    mass /= mass.sum()

    post = model.sample(20_000)
    assert "first_stage" not in post
    assert_mean(post["beta"], mass @ beta)
    assert_mean(post["omega"], mass @ psi)
    assert_mean(post["sigma2_spatial"], mass @ sigma2)
    assert_mean(
        post.spatial_effects(2000), vectors @ (mass @ (sigma2 * values * inverse * residual))
    )
