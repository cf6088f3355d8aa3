"""Under the default prior either variance can reach zero, and W's scale does not matter."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import archipelago, assert_mean, assert_same_posterior, car_covariance, iv_data

import jaxspatial as js

CHAIN = js.Weights.lattice(1, 400)
X, NOISE, STEPS, Z = np.random.default_rng(0).standard_normal((4, 400))
slow = pytest.mark.slow


def on_chain(y):
    return js.IVCAR("y ~ x", pd.DataFrame({"x": X, "y": y}), weights=CHAIN).sample()


def test_no_effect_is_invented_on_a_chain():
    share = on_chain(X + NOISE).spatial_share()
    assert share.median() < 0.01
    assert share.quantile(0.025) < 1e-4 < share.quantile(0.975) < 0.15


@pytest.mark.parametrize(("step", "most"), [(0, 1.3e-4), (0.003, 1.3e-4), (0.03, 2e-4), (1, 0.1)])
def test_a_small_noise_variance_is_found(step, most):
    """Beside steps of 1, the data can say only that it is small."""
    noise = on_chain(100 * X + step * STEPS.cumsum() + 0.01 * NOISE)["omega"]
    assert noise.quantile(0.025) < 1e-4 < noise.quantile(0.975) < most


def test_small_noise_is_found_in_both_stages():
    x = Z + 1e-4 * X
    data = pd.DataFrame({"z": Z, "x": x, "y": 2 * x + 1e-4 * (0.6 * X + 0.8 * NOISE)})
    omega = js.IVCAR("y ~ [x ~ z]", data, weights=CHAIN).sample()["omega"]
    error = omega.mean(("chain", "draw")) - 1e-8 * np.array([[1, 0.6], [0.6, 1]])
    assert (abs(error) < 3 * omega.std(("chain", "draw"))).all()
    assert (omega.std(("chain", "draw")) < 1e-9).all()


def small_problem(spatial, noise):
    """A lattice and two islands."""
    w = js.Weights(sparse.block_diag([js.Weights.lattice(6, 7).sparse, sparse.csr_array((2, 2))]))
    values, vectors = np.linalg.eigh(car_covariance(w))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    x, y = X[: w.n], 1 + X[: w.n] + spatial * root @ STEPS[: w.n] + noise * NOISE[: w.n]
    return w, pd.DataFrame({"x": x, "y": y}), values, vectors


@pytest.mark.parametrize(("spatial", "noise"), [(0, 1), (1, 0.01)], ids=["no effect", "no noise"])
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("collapsed", {"draws": 10_000}),
        ("gibbs", {"draws": 1500, "thin": 15}),
        pytest.param("nuts", {"draws": 1500}, marks=slow),
        pytest.param("numpyro", {"draws": 2500}, marks=slow),
    ],
)
def test_every_method_matches_quadrature_near_zero(method, settings, spatial, noise):
    """With flat coefficients and scale, the posterior of the share is a 1-D integral."""
    w, data, values, vectors = small_problem(spatial, noise)
    x, y = vectors.T @ np.column_stack([np.ones(w.n), data["x"]]), vectors.T @ data["y"]
    share = np.sin(np.pi / 2 * (np.arange(4000) + 0.5) / 4000)[:, None] ** 2  # equal prior mass
    inverse = 1 / (1 - share + share * values / values.mean())
    information = np.einsum("gn,ni,nj->gij", inverse, x, x)
    beta = np.linalg.solve(information, ((inverse * y) @ x)[..., None])[..., 0]
    squares = np.sum(inverse * (y - beta @ x.T) ** 2, axis=1)
    log_mass = np.log(inverse).sum(axis=1) - np.linalg.slogdet(information)[1]
    log_mass -= (w.n - 2) * np.log(squares)
    mass = np.exp((log_mass - log_mass.max()) / 2)
    mass, total = mass / mass.sum(), squares / (w.n - 4)

    model = js.IVCAR("y ~ x", data, weights=w, priors={"beta_sd": np.inf})
    post = model.sample(method=method, **settings)
    assert_mean(post.spatial_share(), mass @ share)
    assert_mean(np.log(post.spatial_share()), mass @ np.log(share))
    assert_mean(np.log1p(-post.spatial_share()), mass @ np.log1p(-share))
    assert_mean(post["omega"], mass @ (total * (1 - share[:, 0])))
    assert_mean(post["beta"], mass @ beta)
    variances = total[:, None] * np.diagonal(np.linalg.inv(information), axis1=1, axis2=2)
    assert_mean(post["beta"] ** 2, mass @ (beta**2 + variances))


@slow
@pytest.mark.parametrize(
    ("method", "settings", "priors"),
    [
        ("gibbs", {"draws": 1500, "thin": 20}, {}),
        ("gibbs", {"draws": 1500, "thin": 20}, {"omega_df": 6, "beta_sd": {"Intercept": 1}}),
        ("gibbs", {"draws": 1500, "thin": 20}, {"spatial_rate": 2}),
        ("nuts", {"draws": 2000}, {}),
        ("numpyro", {"draws": 2500}, {}),
    ],
)
def test_methods_agree_with_instruments_and_components(method, settings, priors):
    w = archipelago(weighted=True)
    formula = "y ~ w + [x1 + x2 ~ z1 + z2 + z3]"
    model = js.IVCAR(formula, iv_data(w), weights=w, unit="id", priors=priors)
    assert_same_posterior(model.sample(10_000), model.sample(method=method, **settings))


@pytest.mark.parametrize("scale", [1e-12, 30_000, 1e12])
def test_the_scale_of_w_changes_only_sigma2(scale):
    w, data, _, _ = small_problem(1, 0.5)
    models = [js.IVCAR("y ~ x", data, weights=w.sparse * factor) for factor in (1, scale)]
    one, other = (model.sample() for model in models)
    np.testing.assert_allclose(other.spatial_share(), one.spatial_share(), rtol=1e-6)
    np.testing.assert_allclose(other["sigma2_spatial"] / scale, one["sigma2_spatial"], rtol=1e-6)
    np.testing.assert_allclose(other.spatial_effects(20), one.spatial_effects(20), atol=1e-6)
    one, other = (model.fit().params for model in models)
    np.testing.assert_allclose(other / [1, 1, 1, scale], one, rtol=1e-5)


@slow
def test_many_regressors_agree_with_the_gibbs_sampler():
    w, data, _, _ = small_problem(1, 1)
    more = pd.DataFrame(np.random.default_rng(1).standard_normal((w.n, 16))).add_prefix("c")
    model = js.IVCAR(f"y ~ x + {' + '.join(more)}", data.join(more), weights=w)
    assert_same_posterior(model.sample(5000), model.sample(1500, method="gibbs", thin=20))


def test_an_island_does_not_take_over_the_share():
    w = js.Weights.lattice(20, 20)
    values, vectors = np.linalg.eigh(car_covariance(w))
    v = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ STEPS
    data = pd.DataFrame({"x": X, "y": X + 0.75 * v / v.std() + NOISE})
    cut = w.sparse.toarray()
    cut[0] = cut[:, 0] = 0
    whole, island = (
        np.median(js.IVCAR("y ~ x", data, weights=matrix).sample().spatial_share())
        for matrix in (w, 30_000 * cut)
    )
    assert island == pytest.approx(whole, abs=0.02)
    assert 0.2 < whole < 0.55


def test_one_setting_selects_its_conjugate_prior_alone():
    w, data, _, _ = small_problem(1, 1)
    residual = np.var(data["y"] - np.polyval(np.polyfit(data["x"], data["y"], 1), data["x"]))

    def variances(**priors):
        resolved = js.IVCAR("y ~ x", data, weights=w, priors=priors).priors
        again = js.IVCAR("y ~ x", data, weights=w, priors=resolved).priors
        assert repr(again) == repr(resolved)
        return again.omega_df, again.omega_scale, again.spatial_shape, again.spatial_rate

    assert variances(beta_sd=1) == (None,) * 4
    assert variances(omega_df=4) == (4, pytest.approx(0.2 * residual), None, None)
    assert variances(omega_scale=2) == (1, 2, None, None)
    assert variances(spatial_rate=3) == (None, None, 0.5, 3)
    rate = 0.049 * residual * w.n_links / 42
    assert variances(spatial_shape=2) == (None, None, 2, pytest.approx(rate))


def test_an_explicit_prior_keeps_an_islands_variance_at_sigma2(tmp_path):
    w, data, _, _ = small_problem(1, 1)
    heavy = js.Weights(w.sparse * 100)
    post = js.IVCAR("y ~ x", data, weights=heavy, priors="published").sample()
    spatial = post["sigma2_spatial"] * np.diag(car_covariance(heavy)).mean()
    share = spatial / (spatial + post["omega"][..., 0, 0])
    np.testing.assert_allclose(post.spatial_share(), share, rtol=1e-5)
    assert "mean weight of 100" in repr(post).replace("\n", " ")

    post = js.IVCAR("y ~ x", data, weights=heavy).sample()
    post.save(tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(loaded.spatial_effects(20), post.spatial_effects(20))
