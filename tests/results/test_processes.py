"""Results and models in other processes and on other devices."""

import os
import pickle

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from stored_fits import cost_system
from support import run_python, small_models

import jaxspatial as js

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

IN_A_FORK = """
import multiprocessing, jax
def in_a_fork(job):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(job).get(120)
def is_refused(call):
    try:
        call()
    except RuntimeError as error:
        return 'get_context("spawn")' in str(error) and "joblib" in str(error)
"""
EVERY_CALL = """
import pickle, cloudpickle, numpy as np, xarray as xr, jaxspatial as js
from stored_fits import FITS, cost_system
def add_up():
    from jaxspatial._precision import float64
    with float64():
        return float(jax.numpy.ones(3).sum())
assert in_a_fork(add_up) == 3 and len(jax.devices("cpu")) == 1  # which starts JAX
data, w = js.datasets.columbus()
model = js.SpatialRegression("CRIME ~ INC", data, weights=w, unit="POLYID")
post = js.load("stored/ivcar_v1.nc")
form = js.CostFunction(lambda b, p, y, t: b @ p, dict.fromkeys("abc", 1.0))
own = cost_system(form=form, region=None)
sent = cloudpickle.dumps(own)
many = xr.Dataset({"x": (("chain", "draw"), np.random.default_rng(0).normal(size=(64, 600)))})
demand = js.welfare.LinearDemand(np.full(1_600_000, 10.0), -1.0)
tariffs = [js.welfare.BlockTariff([price]) for price in (1.0, 2.0)]
def check():
    pickle.loads(sent)
    calls = [model.sample, FITS["distance"], own.fit, post.spatial_effects]
    calls += [js.Posterior(many).summary, lambda: js.welfare.consumer_surplus(demand, *tariffs, 99)]
    return [is_refused(call) for call in calls], len(post.summary()), model.fit().impacts().shape
assert (found := in_a_fork(check)) == ([True] * 6, len(post.summary()), (3, 6)), found
"""
LATE_IMPORT = """
def sample():
    import jaxspatial as js
    data, w = js.datasets.columbus()
    return is_refused(js.SpatialRegression("CRIME ~ INC", data, weights=w, unit="POLYID").sample)
def start_first():
    jax.numpy.ones(3).sum()
    return sample()
assert not in_a_fork(start_first)
jax.numpy.ones(3).sum()
assert in_a_fork(sample)
"""
ON_THE_SECOND_DEVICE = """
import pickle, sys, jax, numpy as np, jaxspatial as js
from jaxspatial.diagnostics import binned
from jaxspatial.models.ivcar import results
from jaxspatial.regularity import checks
from jaxspatial.welfare import batches
from support import small_models
used = set()
def watched(function, array=lambda result, args: result):
    def call(*args):
        result = function(*args)
        used.update(device.id for device in array(result, args).devices())
        return result
    return call
def devices_of(call):
    used.clear()
    call()
    return used
results._draw_effects = watched(results._draw_effects)
checks._holds = watched(checks._holds)
binned.diagnose = watched(binned.diagnose, lambda result, args: args[0])
compiled, batches._WORTH_COMPILING = batches._compiled, 0
batches._compiled = lambda on_cpu: watched(compiled(on_cpu))
models = small_models()
post = models["ivcar"].sample(600, warmup=50, chains=64, thin=1, device="cpu:1")
derived = post.derive(lambda draws: 2 * draws["sigma2_spatial"])
for result in (post, derived, post.restrict({"x": "-"}), pickle.loads(pickle.dumps(post))):
    assert devices_of(lambda: result.spatial_effects(2)) == {1}
assert devices_of(derived.summary) == {1}
demand = js.welfare.LinearDemand.from_posterior(post, price="x", income=None, signs=True, draws=2)
tariffs = [js.welfare.BlockTariff([price]) for price in (0.1, 0.2)]
assert devices_of(lambda: js.welfare.consumer_surplus(demand, *tariffs, 99)) == {1}
cost = models["cost"].sample(10, warmup=10, device="cpu:1")
assert devices_of(cost.violations) == devices_of(cost.estimate().violations) == {1}
post.save(sys.argv[1])
assert devices_of(lambda: js.load(sys.argv[1]).spatial_effects(2)) == {0}
"""


def passes(script, *args, **options):
    child = run_python(
        "-c", script, *args, cwd=os.path.dirname(os.path.dirname(__file__)), **options
    )
    errors = child.communicate(timeout=300)[1]
    assert child.returncode == 0, errors


@forks
def test_a_fork_refuses_what_needs_jax_and_does_the_rest():
    passes(IN_A_FORK + EVERY_CALL)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
def test_so_does_a_fork_that_is_the_first_to_import_the_package():
    passes(IN_A_FORK + LATE_IMPORT)


@pytest.mark.slow
def test_later_work_stays_on_the_runs_device(tmp_path):
    passes(ON_THE_SECOND_DEVICE, tmp_path / "run.nc", env={"JAX_NUM_CPU_DEVICES": "2"})


@pytest.fixture
def post():
    return js.load(os.path.join(os.path.dirname(__file__), "..", "stored", "ivcar_v1.nc"))


def test_a_result_from_a_machine_with_other_devices_uses_the_default(post):
    expected = post.spatial_effects()
    for post._device in ("gpu:7", "cpu:7"):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(post)).spatial_effects(), expected)


def test_an_accelerators_own_random_numbers_give_the_same_law_of_effects(post, monkeypatch):
    one = post.draws.isel(chain=[0], draw=[0] * 2000).assign_coords(draw=np.arange(2000))
    post = post._replace(one, post.stats, post.info)
    host = post.spatial_effects()[0].to_numpy()
    monkeypatch.setattr("jaxspatial.models.ivcar.results.is_on_cpu", lambda: False)
    device = post.spatial_effects()[0].to_numpy()
    assert len(np.unique([host[:, 0], device[:, 0]])) == 4000
    assert np.abs((host - device).mean(axis=0) / host.std(axis=0)).max() < 4.3 * np.sqrt(2 / 2000)
    assert np.abs(np.log(host.std(axis=0) / device.std(axis=0))).max() < 4.3 * np.sqrt(1 / 2000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
def test_models_and_their_posteriors_pickle_after_sampling():
    def program():
        import numpyro

        numpyro.sample("x", numpyro.distributions.Normal())

    form = js.CostFunction(
        lambda b, p, y, t: b @ p + jnp.sqrt(p[0] * p[1]), dict.fromkeys("abc", 1.0)
    )
    own = [js.LogDensityModel(lambda x: -x @ x, [0.0]), js.NumPyroModel(program)]
    for model in (*small_models().values(), *own, cost_system(form=form, region=None)):
        post = model.sample(8, warmup=8, chains=2)
        again, copy = pickle.loads(cloudpickle.dumps((model, post)))
        assert copy.draws.equals(post.draws)
        assert again.sample(8, warmup=8, chains=2).draws.equals(post.draws)
