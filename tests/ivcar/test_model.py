import blackjax
import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from support import archipelago, assert_mean, assert_same_posterior, car_covariance, iv_data

import jaxspatial as js

FORMULA = "y ~ w + x2 + [x1 ~ z1 + z3]"
W = archipelago()
DATA = iv_data(W)
short_runs = pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")


def build(data=DATA, formula=FORMULA, **options):
    return js.IVCAR(formula, data, **{"weights": W, "unit": "id", **options})


@pytest.fixture(scope="module")
def post():
    return build().sample()


def test_the_main_job_converges_and_warns_of_its_weak_instrument():
    data, w = js.datasets.columbus()
    with pytest.warns(js.WeakInstrumentWarning, match="3.5 for 'HOVAL'") as caught:
        post = js.IVCAR("CRIME ~ INC + [HOVAL ~ DISCBD]", data, weights=w, unit="POLYID").sample()
    assert [warning.filename for warning in caught] == [__file__]
    assert post["beta"].dims == ("chain", "draw", "term")
    assert post["beta"].shape == (4, 1000, 3)
    assert list(post["beta"]["term"].values) == ["Intercept", "INC", "HOVAL"]
    assert list(post) == ["beta", "first_stage", "omega", "sigma2_spatial"]
    assert post["omega"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_recovers_the_truth_at_scale():
    data, w = js.IVCAR.simulate(10_000, seed=1)
    table = js.IVCAR("y ~ [x ~ z1 + z2]", data, weights=w, unit="id").sample().summary()
    truth = [0.7, -1.2, 0.5, 0.8, -1, 1, -0.5, 1, 0.49 * w.n_links / w.n]
    assert (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()
    assert table["ess_bulk"].min() > 2000


def test_seeds_and_row_order(post):
    xr.testing.assert_identical(build(DATA[::-1]).sample().draws, post.draws)
    assert not np.array_equal(build().sample(seed=1)["beta"], post["beta"])
    assert_same_posterior(build(weights=W.subset(W.ids[::-1])).sample(seed=2), post)


def test_thinning_keeps_every_nth_draw():
    every, third = (build().sample(1800 // thin, thin=thin)["beta"].values for thin in (1, 3))
    np.testing.assert_allclose(third, every[:, 2::3], rtol=1e-12)


def test_a_sticky_posterior_is_thinned_until_it_converges():
    data = DATA.assign(y=DATA["x1"] - 1.2 * DATA["z1"] - 0.6 * DATA["z3"] + 0.1 * DATA["y"])
    post = build(data, priors={"omega_scale": 1e-3, "spatial_rate": 1e-3}).sample()
    assert post.info["thin"] > 5
    assert post.convergence_problems() == []


def test_default_priors_follow_the_columns_units(post):
    rescaled = DATA.assign(y=DATA["y"] * 1e3, x1=DATA["x1"] * 1e-6, w=DATA["w"] * 1e9)
    other = build(rescaled.assign(x2=DATA["x2"] + 1e7, z1=DATA["z1"] * 1e5)).sample()
    np.testing.assert_allclose(
        other["beta"][..., 1:] / [1e-6, 1e3, 1e9], post["beta"][..., 1:], atol=1e-6
    )
    np.testing.assert_allclose(other["sigma2_spatial"] / 1e6, post["sigma2_spatial"], rtol=1e-6)
    np.testing.assert_allclose(other.spatial_share(), post.spatial_share(), rtol=1e-6)


def test_published_priors():
    priors = build(priors="published").priors
    assert priors.beta_sd == {"Intercept": np.inf} | dict.fromkeys(["w", "x2", "x1"], 1000**0.5)
    assert (priors.omega_df, priors.spatial_shape, priors.spatial_rate) == (3, 1, 0.5)
    np.testing.assert_array_equal(priors.omega_scale, np.eye(2))
    assert build(priors=priors).priors.first_stage_sd == priors.first_stage_sd


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_prior_far_from_the_datas_scale_still_converges(scale):
    post = build(DATA.assign(y=DATA["y"] * scale), priors="published").sample()
    assert post.convergence_problems() == []


def test_a_second_fit_of_the_same_shape_compiles_nothing(post, compilations):
    other = build(iv_data(W, seed=5), weights=archipelago(weighted=True), priors="published")
    assert other.sample(1234, seed=3).info["timings"]["compile"] == 0
    bigger = archipelago(21)
    build(iv_data(bigger), weights=bigger).sample()
    assert compilations == []


@pytest.mark.slow
@short_runs
@pytest.mark.parametrize("method", ["gibbs", "nuts", "numpyro"])
def test_nor_does_it_by_any_other_method(method, compilations):
    build(formula="y ~ w").sample(20, warmup=30, chains=2, method=method)
    first = len(compilations)
    build(iv_data(W, seed=1), "y ~ w").sample(40, warmup=30, chains=2, method=method, seed=1)
    assert len(compilations) == first > 0


def test_chains_start_apart():
    with pytest.warns(js.ConvergenceWarning, match="may not have converged"):
        first = build().sample(1, warmup=0, thin=1)
    assert len(np.unique(first["sigma2_spatial"])) == 4


def test_progress(capsys):
    build().sample(progress=True)
    assert "collapsed, sampling: 100%" in capsys.readouterr().err
    build().sample(progress=False)
    assert capsys.readouterr().err == ""


def test_effects_match_their_dense_conditional_given_each_draw(post):
    effects, covariance = post.spatial_effects(250), car_covariance(W)
    assert list(effects["unit"].values) == list(W.ids)
    draws = post.draws.sel(draw=effects["draw"])
    x = DATA.assign(one=1)[["one", "w", "x2", "x1"]].to_numpy()
    z = DATA.assign(one=1)[["one", "w", "x2", "z1", "z3"]].to_numpy()
    omega, first = draws["omega"].values, draws["first_stage"].values[:, :, 0]
    gamma = omega[..., 0, 1:] / omega[..., 1, 1:]
    psi = omega[..., 0, :1] - gamma * omega[..., 0, 1:]
    residual = DATA["y"].values - draws["beta"].values @ x.T - gamma * (x[:, 3] - first @ z.T)
    prior = draws["sigma2_spatial"].values[..., None, None] * covariance
    gain = prior @ np.linalg.inv(prior + psi[..., None] * np.eye(W.n))
    error = effects.values - (gain @ residual[..., None])[..., 0]
    standardised = error / np.sqrt(psi * np.diagonal(gain, axis1=2, axis2=3))
    assert_mean(standardised, 0)
    assert_mean(standardised**2, 1)
    np.testing.assert_allclose(effects.sel(unit=["u41", "u42"]).sum("unit"), 0, atol=1e-10)
    fixed = draws["beta"].values @ x.T
    np.testing.assert_allclose(post.fitted_values(250), fixed + effects, atol=1e-10)
    np.testing.assert_allclose(post.fitted_values(250, spatial=False), fixed, atol=1e-10)


def test_many_units_get_fewer_draws_and_a_warning(post, monkeypatch):
    monkeypatch.setattr("jaxspatial.results.by_unit._DEFAULT_VALUES", 4 * 10 * W.n)
    with pytest.warns(UserWarning, match="Using 10 evenly spaced"):
        assert list(post.spatial_effects()["draw"]) == list(range(0, 1000, 100))


def test_spatial_share_and_reduced_form(post):
    one = post.draws.isel(chain=1, draw=7)
    spatial = one["sigma2_spatial"] * np.diag(car_covariance(W)).mean()
    assert post.spatial_share()[1, 7] == pytest.approx(spatial / (spatial + one["omega"][0, 0]))
    beta, first = one["beta"].values, one["first_stage"].values[0]
    np.testing.assert_allclose(post.reduced_form()[1, 7], np.r_[beta[:3], 0, 0] + beta[3] * first)


def test_a_saved_posterior_keeps_its_powers(post, tmp_path):
    kept = post.restrict({"x1": "-", "w": "+"})
    kept.save(tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    assert type(loaded) is js.IVCARPosterior
    assert repr(loaded) == repr(kept)
    xr.testing.assert_identical(loaded.fitted_values(50), kept.fitted_values(50))


@pytest.mark.slow
def test_the_density_and_numpyro_model_work_outside_the_library():
    model = build()
    for call in (lambda: model.logdensity(model.initial_position()), model.numpyro_model):
        with pytest.raises(RuntimeError, match="enable_x64"):
            call()
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        state = jax.jit(blackjax.mala(model.logdensity, 0.01).init)(model.initial_position())
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
        position = model.initial_position() | {"log_psi": 0.0, "log_sigma2": 0.0}
        sites = {name: position[name] for name in ("delta", "first", "gamma")}
        sites |= {"psi": 1.0, "precision22": 1.0, "sigma2": 1.0, "raw_effects": np.ones(W.n)}
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(model.numpyro_model, sites))
        beta = jax.jit(lambda: trace.get_trace()["beta"]["value"])()
        np.testing.assert_allclose(beta, jax.jit(model.constrain)(position)["beta"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(weights=W.row_standardized()), r"asymmetric.*weights.binary\(\)"),
        (
            lambda: build(weights=js.Weights.knn(DATA[["w", "y"]], 3)),
            r"asymmetric.*weights.symmetrized\(\)",
        ),
        (lambda: build(weights=-W.sparse), "non-negative"),
        (lambda: build(weights=W.sparse + np.eye(W.n)), "without_self_links"),
        (lambda: build(weights=W.sparse + 1e-20 * (1 - np.eye(W.n))).sample(), "weakest links"),
        (lambda: build(weights=0 * W.sparse), "no links"),
        (lambda: build(DATA.assign(w=np.nan)), "column 'w'"),
        (lambda: build(priors="flat"), "'published'"),
        (lambda: build(priors={"beta_variance": 1}), "no setting 'beta_variance'"),
        (lambda: build(priors={"beta_sd": {"x9": 1}}), "names 'x9'"),
        (lambda: build(priors={"beta_sd": 0}), "above 0"),
        (lambda: build(priors={"omega_df": 1}), "above 1"),
        (lambda: build(priors={"omega_scale": [[1, 2], [2, 1]]}), "positive-definite 2 × 2"),
        (lambda: build().sample(method="hmc"), "'collapsed', 'gibbs'"),
        (lambda: build().sample(0), "draws must be a whole number"),
        (lambda: build().sample(10**12), "would take"),
        (lambda: build().sample(seed=1.5), "seed must be a whole number"),
        (lambda: build(weights=None).fit("ml_car"), "needs a model with weights"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(call, message, compilations):
    with pytest.raises(js.InputError, match=message):
        call()
    assert compilations == []
