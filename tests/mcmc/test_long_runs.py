import errno
import signal

import numpy as np
import pytest
import xarray as xr
from support import small_models

import jaxspatial as js
from jaxspatial.mcmc.chains import Chains

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not:jaxspatial.ConvergenceWarning")

MODELS = small_models()
IV = MODELS["ivcar"]


def assert_same_run(one, other):
    for name, group in one._groups().items():
        xr.testing.assert_equal(group, other._groups()[name])


@pytest.fixture
def at_block(monkeypatch):
    """Arranges for something to happen at the end of a numbered block."""

    def arrange(number, action, phase="sampling"):
        original, seen = Chains._advance, []

        def advance(self, *args):
            for piece in original(self, *args):
                if self.monitor._phase == phase:
                    seen.append(None)
                    if len(seen) == number:
                        action()
                yield piece

        monkeypatch.setattr(Chains, "_advance", advance)

    return arrange


def crash():
    raise SystemError


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "auto") for name in MODELS),
        ("regression", "nuts"),
        pytest.param("regression", "numpyro", marks=pytest.mark.slow),
        pytest.param("frontier", "nuts", marks=pytest.mark.slow),
    ],
)
def test_a_resumed_run_gives_the_draws_of_an_unbroken_one(name, method, at_block, tmp_path):
    settings = {"warmup": 100, "thin": 3, "method": method, "seed": 5}
    model, path = MODELS[name], tmp_path / "run.nc"
    whole = model.sample(1200, **settings)
    at_block(3, crash)
    with pytest.raises(SystemError):
        model.sample(1000, checkpoint=path, **settings)
    part = js.load(path)
    assert type(part) is type(whole)
    kept = part.draws.sizes["draw"]
    assert 0 < kept < 1000
    np.testing.assert_array_equal(part["beta"], whole["beta"][:, :kept])
    resumed = small_models()[name].sample(1200, checkpoint=path, **settings)
    assert_same_run(resumed, whole)
    np.testing.assert_array_equal(js.load(path)["beta"][:, :1200], whole["beta"])


def test_thinning_keeps_every_kth_draw():
    every, third = (IV.sample(n, warmup=50, thin=k) for n, k in ((900, 1), (300, 3)))
    np.testing.assert_array_equal(third["beta"], every["beta"][:, 2::3])


@pytest.mark.parametrize("name", MODELS)
def test_ctrl_c_keeps_the_finished_draws(name, at_block):
    whole = MODELS[name].sample(2000, warmup=100, thin=3)
    at_block(2, ctrl_c)
    with pytest.warns(UserWarning, match="Interrupted: keeping the"):
        part = MODELS[name].sample(2000, warmup=100, thin=3)
    assert part.info["interrupted"]
    kept = part.draws.sizes["draw"]
    assert 0 < kept < 2000
    np.testing.assert_array_equal(part["beta"], whole["beta"][:, :kept])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_stops_at_once(at_block):
    at_block(1, lambda: (ctrl_c(), ctrl_c()))
    with pytest.raises(KeyboardInterrupt):
        IV.sample()


def test_a_benchmark_does_not_score_an_interrupted_run(at_block):
    at_block(1, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        js.bench.run(IV, methods="collapsed", isolate=False, progress=False)


@pytest.mark.parametrize("name", ["ivcar", "frontier"])
def test_sampling_until_an_effective_sample_size(name, tmp_path):
    settings = {"ess": 3000 if name == "ivcar" else 300, "thin": 1, "warmup": 200}
    post = MODELS[name].sample(100, **settings, checkpoint=tmp_path / "run.nc")
    assert 1 <= post.summary()[["ess_bulk", "ess_tail"]].min().min() / settings.pop("ess") < 3
    assert_same_run(post, MODELS[name].sample(post.draws.sizes["draw"], **settings))


def test_an_unreachable_effective_sample_size_warns():
    with pytest.warns(js.ConvergenceWarning, match="short of ess=1,000,000.*limit of 700"):
        assert IV.sample(100, ess=1e6, max_draws=700).draws.sizes["draw"] == 700


def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.nc"
    IV.sample(50, checkpoint=path).save(tmp_path / "plain.nc")
    before, (data, w) = path.read_bytes(), js.IVCAR.simulate(36)
    with pytest.raises(js.InputError, match="made with seed=0, not 1"):
        IV.sample(50, checkpoint=path, seed=1)
    for table, priors in ((data.assign(y=data["y"] + 1), None), (data, "published")):
        other = js.IVCAR("y ~ [x ~ z1 + z2]", table, weights=w, unit="id", priors=priors)
        with pytest.raises(js.InputError, match="from other data, another model"):
            other.sample(100, checkpoint=path)
    with pytest.raises(js.InputError, match="not a checkpoint"):
        IV.sample(checkpoint=tmp_path / "plain.nc")
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_last_checkpoint_and_loses_no_draws(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    IV.sample(50, checkpoint=tmp_path / "run.nc")
    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="Could not write the checkpoint.*No space left"):
        assert IV.sample(900, checkpoint=tmp_path / "run.nc").draws.sizes["draw"] == 900
    assert js.load(tmp_path / "run.nc").draws.sizes["draw"] == 50
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ess": -1}, "ess must be"),
        ({"max_draws": 5000}, "limits a run with ess="),
        ({"ess": 100, "max_draws": 10}, "max_draws must be .* at least 1000"),
        ({"checkpoint": "no/such/folder/run.nc"}, "does not exist"),
        ({"draws": 10**12}, "would take"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(js.InputError, match=message):
        IV.sample(**settings)


def test_a_density_of_ones_own_is_recognised_and_its_names_kept(tmp_path):
    def model(centre):
        return js.LogDensityModel(lambda p: -((p["a/b%2F"] - centre) ** 2), {"a/b%2F": 0.0})

    post = model(1).sample(20, warmup=20, chains=1, checkpoint=tmp_path / "run.nc")
    assert_same_run(js.load(tmp_path / "run.nc"), post)
    with pytest.raises(js.InputError, match="another model"):
        model(-1).sample(20, warmup=20, chains=1, checkpoint=tmp_path / "run.nc")


def test_a_frontier_cut_short_still_has_scores(at_block):
    at_block(60, ctrl_c)
    with pytest.warns(UserWarning, match="Interrupted"):
        post = MODELS["frontier"].sample(10**6, warmup=100, thin=1)
    assert 20 <= len(post.efficiency_draws()) <= 40


@pytest.mark.slow
def test_many_chains_resume_thin_and_stop_as_a_few_do(at_block, tmp_path):
    model, path = MODELS["regression"], tmp_path / "run.nc"
    settings = {"chains": 70, "warmup": 7}
    every = model.sample(2100, thin=1, **settings)
    whole = model.sample(700, thin=3, **settings)
    np.testing.assert_array_equal(whole["beta"], every["beta"][:, 2::3])
    at_block(1, ctrl_c)
    with pytest.warns(UserWarning, match="Interrupted"):
        part = model.sample(700, thin=3, checkpoint=path, **settings)
    assert 0 < part.draws.sizes["draw"] < 700
    assert_same_run(model.sample(700, thin=3, checkpoint=path, **settings), whole)


@pytest.mark.parametrize("method", ["collapsed", "nuts"])
def test_ctrl_c_stops_a_warm_up_after_the_block(method, at_block):
    at_block(3, ctrl_c, phase="warmup")
    with pytest.raises(KeyboardInterrupt):
        MODELS["regression"].sample(warmup=10**9, method=method)


@pytest.mark.parametrize(("progress", "drawn"), [(None, False), (True, True)])
def test_a_bar_goes_to_a_log_only_when_asked_for(progress, drawn, monkeypatch, capsys):
    monkeypatch.setattr("jaxspatial.mcmc.monitor._PATIENCE", 0)
    IV.sample(progress=progress)
    assert ("\r" in capsys.readouterr().err) == drawn
