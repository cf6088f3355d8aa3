"""Chains that live on the device."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_same_posterior, run_python, slow_unless, small_models

import jaxspatial as js
from jaxspatial import _compiled, _memory
from jaxspatial.kernels.noise import DeviceRandom, as_key, bartlett_factors
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.devices import find_devices
from jaxspatial.mcmc.monitor import Monitor

MODELS = small_models()


@contextmanager
def uploads():
    """Lists the bytes that go to the device. Any way there but the two watched ones is an error."""
    sent, put, execute = [], jax.device_put, _compiled.execute

    def count(tree):
        leaves = jax.tree.leaves(tree)
        sent.append(sum(np.asarray(x).nbytes for x in leaves if not isinstance(x, jax.Array)))

    def watched_put(tree, *args):
        count(tree)
        return put(tree, *args)

    def watched_execute(executable, *args):
        count(args)
        with jax.transfer_guard_host_to_device("allow"):
            return execute(executable, *args)

    with pytest.MonkeyPatch.context() as patch, jax.transfer_guard_host_to_device("disallow"):
        patch.setattr(jax, "device_put", watched_put)
        patch.setattr(_compiled, "execute", watched_execute)
        yield sent


@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
@pytest.mark.parametrize("name", slow_unless(("ivcar", "regression"), MODELS))
def test_what_goes_to_the_device_does_not_grow_with_the_iterations(name):
    def sent(thin, draws):
        settings = {"chains": 1024, "warmup": 0, "thin": thin}
        MODELS[name].sample(draws, **settings)
        with uploads() as sizes:
            MODELS[name].sample(draws, **settings).summary()
        return sum(sizes)

    # One number for each added iteration of each chain would be 786,432 bytes.
    assert sent(thin=2, draws=64) - sent(thin=1, draws=32) < 2000


@pytest.mark.parametrize("name", slow_unless(("ivcar", "regression"), MODELS))
def test_many_short_chains_agree_with_a_few_long_ones(name):
    many = MODELS[name].sample(32, chains=1024, warmup=300)
    assert many.info["superchains"] == 8
    assert_same_posterior(many, MODELS[name].sample(5000))


@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
def test_one_draw_from_each_of_many_chains_is_a_sample():
    posts = [MODELS["regression"].sample(1, chains=1024, warmup=20, seed=k) for k in range(20)]
    # Chance alone takes one of the ten nested R-hats over its limit in about 1 run in 20.
    assert sum(bool(post.convergence_problems()) for post in posts) <= 4
    assert (posts[0].summary()["ess_bulk"] == 1024).all()
    assert "judged by r_hat_nested" in repr(posts[0])


@pytest.mark.slow
def test_chains_that_remember_their_starts_are_caught_however_many_they_are():
    kernels = {"crawl": lambda logdensity: js.kernels.random_walk(logdensity, 0.05)}
    model = js.LogDensityModel(lambda x: -(x**2) / 2, 0.0, kernels=kernels, jitter=2)
    with pytest.warns(js.ConvergenceWarning, match="nested R-hat is"):
        model.sample(10, chains=1024, warmup=100, method="crawl")
    post = model.sample(10, chains=1024, warmup=10_000, method="crawl")
    assert post.summary().loc["x", "r_hat"] > 2
    assert stats.kstest(post["x"][:, -1], "norm").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [(name, m) for name, model in MODELS.items() for m in model.methods[1:]]
)
@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning", "ignore:method='redraw'")
def test_every_other_method_runs_on_the_device(name, method):
    if (name, method) == ("cost", "gibbs"):  # these data resist the theory, so it must refuse
        with pytest.raises(js.InputError, match="almost no regular draw"):
            MODELS[name].sample(10, chains=17, warmup=60, method=method)
        return
    draws = MODELS[name].sample(10, chains=17, warmup=60, method=method)["beta"].to_numpy()
    assert draws.shape[:2] == (17, 10) and np.isfinite(draws).all()
    assert len(np.unique(draws[:, -1, 0])) == 17


def test_many_chains_of_a_wide_model_finish_with_the_right_draws():
    """Both cores then factorize large batches at once, on which XLA's threads could deadlock."""
    script = """
import numpy as np, pandas as pd, jaxspatial as js
data = pd.DataFrame(np.random.default_rng(0).standard_normal((144, 61))).add_prefix("x")
model = js.SpatialRegression("x0 ~ " + " + ".join(data.columns[1:]), data, lag=False)
fit, draws = model.fit("ols"), model.sample(50, warmup=5, chains=20)["beta"]
assert np.abs((draws.mean(("chain", "draw")) - fit.params[:-1]) / fit.bse[:-1]).max() < 0.15
assert np.abs(draws.std(("chain", "draw")) / fit.bse[:-1] - 1).max() < 0.12
"""
    child = run_python("-c", script)
    try:
        errors = child.communicate(timeout=300)[1]
    finally:
        child.kill()
    assert child.returncode == 0, errors


def test_the_memory_guard_counts_states_and_noise(monkeypatch):
    monkeypatch.setattr(_memory, "_installed_bytes", lambda: 2**28)
    with pytest.raises(js.InputError, match=r"16,384 chains of 1 draws would take.*fewer chains"):
        MODELS["frontier"].sample(1, chains=16_384)


def test_the_memory_guard_counts_the_draws_of_a_model_without_labels():
    model = js.LogDensityModel(lambda x: -(x**2).sum(), np.zeros(10_000))
    with pytest.raises(js.InputError, match="would take"):
        model.sample(10**6)


@pytest.mark.parametrize("count", [16, 16_384])
def test_blocks_shrink_as_chains_grow(count, x64):
    sampler = MODELS["frontier"]._sampler("interwoven", 0)
    few, many = (Chains(sampler, n, 0, Monitor("", False), find_devices("cpu")) for n in (4, count))
    sampler.start(few, few.rng(0))
    route = many.prepare(few.state)
    assert route.working_bytes() - 4 * route.width * route.sizes.state < 2**27


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
def test_no_more_latent_draws_are_kept_than_were_asked_for():
    post = MODELS["frontier"].sample(32, chains=1024, warmup=0, thin=1)
    assert len(post.efficiency_draws()) == (post.stats["snapshot"] >= 0).sum() == 40


LAWS = {
    "uniform": (lambda rng, size: rng.uniform(2, 5, size), stats.uniform(2, 3)),
    "normal": (DeviceRandom.standard_normal, stats.norm),
    "exponential": (DeviceRandom.standard_exponential, stats.expon),
    **{
        f"gamma {a}": (lambda rng, size, a=a: rng.standard_gamma(a, size), stats.gamma(a))
        for a in (0.3, 1.0, 70.0, 1e9)
    },
}


@pytest.mark.parametrize("name", LAWS)
def test_the_devices_random_numbers(name, x64):
    draw, law = LAWS[name]

    def twice(key):
        rng = DeviceRandom(as_key(key))
        return draw(rng, (2, 50_001)), draw(rng, (50_001,))

    rows = np.vstack(jax.jit(twice)(np.arange(2, dtype=np.uint32)))
    assert stats.kstest(rows.ravel(), law.cdf).pvalue > 1e-3
    scores = stats.norm.ppf(law.cdf(rows))
    correlations = np.corrcoef(np.vstack([scores, scores**2]))[np.triu_indices(6, 1)]
    assert np.abs(correlations).max() < 6 * np.sqrt(2.5 / 50_001)


@pytest.mark.slow
def test_bartlett_factors_give_a_wishart_on_both_routes(x64):
    for rng in (np.random.default_rng(0), DeviceRandom(jax.random.key(0))):
        factors = np.asarray(bartlett_factors(rng, (20_000,), 5.0, 3))
        draws = factors @ factors.swapaxes(1, 2)
        law = stats.wishart(5, np.eye(3))
        assert (np.abs(draws.mean(axis=0) - law.mean()) < 4 * np.sqrt(law.var() / 20_000)).all()
        np.testing.assert_allclose(draws.var(axis=0), law.var(), rtol=0.07)


def test_a_sweep_can_run_many_short_chains():
    """The settings are those of the agreement test above, so nothing is compiled again."""
    settings = {"draws": 32, "chains": 1024, "warmup": 300}
    estimators = {"iv": {"model": "IVCAR", "sample": settings}}
    spec = {"designs": {"ivcar": {"n": 36}}, "estimators": estimators}
    assert set(js.sweep.run(spec, replications=2).replications()["status"]) == {"ok"}
