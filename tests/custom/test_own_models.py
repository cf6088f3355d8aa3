"""A user's functions are sampled as they are at the call, and nothing of them is kept."""

import gc
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from support import assert_mean

import jaxspatial as js

SHORT = {"draws": 1000, "warmup": 200, "chains": 2}


def test_a_density_follows_the_data_that_it_reads_from_outside(compilations):
    notebook = SimpleNamespace(y=np.zeros(5))
    model = js.LogDensityModel(lambda p: -((p["mu"] - notebook.y) ** 2).sum() / 2, {"mu": 0.0})
    assert_mean(model.sample(**SHORT)["mu"], 0)
    compilations.clear()
    notebook.y = np.full(5, 50.0)
    assert_mean(model.sample(**SHORT)["mu"], 50)
    assert not compilations


@dataclass
class Normal:
    """Mutable, and so it has no hash."""

    centre: float

    def __call__(self, position):
        return -((position - self.centre) ** 2) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
def test_a_callable_object_and_a_kernel_follow_their_settings():
    density, settings = Normal(1.0), {"scale": 2.0}
    kernels = {"walk": lambda f: js.kernels.random_walk(f, settings["scale"])}
    model = js.LogDensityModel(density, 0.0, kernels=kernels)
    assert_mean(model.sample(4000, method="walk")["x"], 1)
    density.centre = -3.0
    assert_mean(model.sample(4000, method="walk")["x"], -3)
    settings["scale"] = 1e-3
    assert model.sample(method="walk").stats["acceptance_rate"].mean() > 0.99


def counts(y):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.sample("y", dist.Poisson(rate), obs=y)


@pytest.mark.slow
def test_a_numpyro_model_follows_its_data_without_compiling_or_holding_them(compilations):
    y = np.arange(20)
    model = js.NumPyroModel(counts, args=(y,))
    assert_mean(model.sample(**SHORT)["rate"], (2 + y.sum()) / 21)
    compilations.clear()
    y *= 3
    assert_mean(model.sample(**SHORT)["wait"], 21 / (1 + y.sum()))
    other = y + 1
    assert_mean(js.NumPyroModel(counts, args=(other,)).sample(**SHORT)["rate"], (22 + y.sum()) / 21)
    assert not compilations
    held = weakref.ref(y), weakref.ref(other)
    del model, y, other
    gc.collect()
    assert all(reference() is None for reference in held)


def test_an_unknown_site_is_named():
    with pytest.raises(js.InputError, match=r"no site 'mean'\. It has 'rate', 'wait'"):
        js.NumPyroModel(counts, args=(np.arange(3),), keep=["mean"]).sample()
