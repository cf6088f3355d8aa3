import json
import time

import blackjax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from support import assert_mean

import jaxspatial as js
from jaxspatial.__main__ import main

Y = np.array([0.3, 1.9, 1.1, 2.7])
MEAN, VARIANCE = Y.sum() / 5, 1 / 5  # of the mean of unit normals, under a unit normal prior


def normal_mean(position, y):
    return -(position["mu"] ** 2 + jnp.sum((y - position["mu"]) ** 2)) / 2


def numpyro_mean(y, scale):
    mu = numpyro.sample("mu", dist.Normal())
    numpyro.deterministic("twice", 2 * mu)
    numpyro.sample("y", dist.Normal(mu, scale), obs=y)


def too_hot(logdensity):
    """A kernel that converges nicely, to the wrong distribution."""
    return blackjax.mala(lambda position: logdensity(position) / 2, 0.3)


KERNELS = {
    "mala": lambda logdensity: blackjax.mala(logdensity, 0.15),
    "stuck": lambda logdensity: blackjax.mala(logdensity, 1e-7),
    "wrong": too_hot,
}
CUSTOM = js.LogDensityModel(normal_mean, {"mu": 0.0}, args=(Y,), kernels=KERNELS)


@pytest.fixture(scope="module")
def report():
    return js.bench.run({"mine": CUSTOM}, draws={"nuts": 2000}, isolate=False, progress=False)


@pytest.mark.slow
def test_a_users_logdensity_gives_the_right_posterior(report):
    for method in ("nuts", "mala"):
        mu = CUSTOM.sample(4000, method=method)["mu"]
        assert_mean(mu, MEAN)
        assert_mean((mu - MEAN) ** 2, VARIANCE)


def test_a_users_numpyro_model_gives_the_right_posterior():
    post = js.NumPyroModel(numpyro_mean, args=(Y,), kwargs={"scale": 1}).sample(4000)
    assert list(post) == ["mu", "twice"]
    assert_mean(post["twice"], 2 * MEAN)
    assert_mean((post["mu"] - MEAN) ** 2, VARIANCE)


def test_flags(report):
    table = report.table.set_index("method")
    assert table["converged"].to_dict() == {
        "nuts": True,
        "mala": True,
        "stuck": False,
        "wrong": True,
    }
    assert list(table["flags"][["nuts", "mala"]]) == ["", ""]
    assert "disagrees with nuts, mala: mu" in table["flags"]["wrong"]
    assert "! mine stuck: not converged" in repr(report)
    assert list(table["draws"]) == [2000, 1000, 1000, 1000]


def test_phases_are_apart_and_fit_inside_the_call(report):
    table = report.table
    phases = table[["setup_s", "compile_s", "warmup_s", "sampling_s"]]
    assert (phases > 0).all(axis=None)
    assert (phases.sum(axis=1) <= table["first_call_s"]).all()
    running = table["warmup_s"] + table["sampling_s"]
    np.testing.assert_allclose(table["ess_tail_per_s"] * running, table["ess_tail"])
    lower = np.minimum(table["ess_bulk"], table["ess_tail"])
    np.testing.assert_allclose(table["first_call_ess_per_s"] * table["first_call_s"], lower)


def test_peers_share_the_estimator_and_the_check(report):
    exact = np.random.default_rng(0).normal(MEAN, VARIANCE**0.5, (4, 1000))
    for name, shift, same in (("exact", 0, True), ("shifted", 1, True), ("other", 1, False)):
        draws, seconds = {"mu": exact + shift}, {"sampling": 2.0}
        report = report.with_peer("mine", name, draws, seconds, same_posterior=same)
    table = report.table.set_index("method")
    assert table["ess_bulk_per_s"]["exact"] == pytest.approx(2000, rel=0.15)
    assert list(table["disagrees"][["exact", "shifted", "other"]]) == [False, True, False]


def test_json_and_plot(report, tmp_path):
    report.to_json(tmp_path / "report.json")
    assert js.bench.Report.read(tmp_path / "report.json").table.equals(report.table)
    labels = [text.get_text() for text in report.plot().axes[0].texts]
    assert sum("not converged" in label for label in labels) == 1
    (tmp_path / "report.json").write_text('{"format_version": 2}')
    with pytest.raises(js.InputError, match="newer format"):
        js.bench.Report.read(tmp_path / "report.json")


@pytest.mark.slow
def test_the_command_line_runs_each_cell_in_its_own_process(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import jaxspatial as js\n"
        "def build(n):\n"
        "    data, w = js.IVCAR.simulate(n)\n"
        "    return js.IVCAR('y ~ x', data, weights=w)\n"
    )
    files = ["--json", str(tmp_path / "out.json"), "--plot", str(tmp_path / "out.png")]
    models = ["ivcar", f"{tmp_path / 'mine.py'}:build"]
    assert main(["bench", *models, "--methods", "collapsed", "--sizes", "100", *files]) == 0
    assert "ess_bulk_per_s" in capsys.readouterr().out
    saved = json.loads((tmp_path / "out.json").read_text())
    assert saved["environment"]["versions"]["jaxspatial"] == js.__version__
    assert [row["model"] for row in saved["measurements"]] == models
    for row in saved["measurements"]:
        assert (row["size"], row["device"], row["flags"]) == (100, "cpu", "")
        assert row["compile_s"] > 0
        assert row["peak_mb"] > 50
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_failures_are_recorded():
    broken = js.LogDensityModel(normal_mean, {"mu": 0.0}, args=(Y,), kernels={"x": lambda f: 1 / 0})
    report = js.bench.run(broken, methods="x", isolate=False, progress=False)
    assert report.table["flags"][0].startswith("failed: ZeroDivisionError")
    assert "failed" in repr(report)
    assert "no result" in [text.get_text() for text in report.plot().axes[0].texts]
    hung = js.LogDensityModel(lambda x: -x, 0.0, kernels={"x": lambda f: time.sleep(600)})
    report = js.bench.run(hung, methods="x", timeout=0.5, progress=False)
    assert report.table["flags"][0] == "failed: stopped after 0.5 s"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ivcr"], "'ivcar', 'ivcar-boston'"),
        (["--methods", "collapsed", "hmc"], "not 'hmc'"),
        (["--sizes", "97"], "no near-square lattice"),
        (["ivcar-boston", "--sizes", "100"], "none of these models has a size"),
        (["--draws", "0"], "draws must be"),
        (["--json", "no/folder/x.json"], "does not exist"),
        (["--plot", "x.doc"], "image's extension"),
        (["nowhere.py:model"], "no file"),
        (["math:pi"], "LogDensityModel"),
    ],
)
def test_bad_commands(arguments, message, capsys):
    assert main(["bench", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_a_logdensity_must_be_a_finite_scalar():
    with pytest.raises(js.InputError, match="one finite number"):
        js.LogDensityModel(lambda x: -(x**2), np.zeros(2))
