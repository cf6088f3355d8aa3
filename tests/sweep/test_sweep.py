import errno
import json
import os
import signal
import threading
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import run_python

import jaxspatial as js
from jaxspatial.__main__ import main
from jaxspatial.cases.registry import DESIGNS
from jaxspatial.spatial import car_spectrum
from jaxspatial.sweep.spec import READY, read_spec
from jaxspatial.sweep.stacking import Stacker
from jaxspatial.sweep.task import seed_for

OWN = """
import os, time
import numpy as np
import jaxspatial as js

def normal(seed, n=20, sd=1.0):
    time.sleep(float(os.environ.get("SLOW_DESIGN", 0)))
    return js.sweep.Sample(np.random.default_rng(seed).normal(3, sd, n), {"mu": 3})

def mean(sample, seed, shift=0.0):
    value, reach = sample.data.mean() + shift, 1.96 / np.sqrt(len(sample.data))
    return js.sweep.Estimate({"mu": value}, {"mu": (value - reach, value + reach)})
"""
TOML = """
replications = 200
[designs."données"]
simulate = "own.py:normal"
n = [10, 40]
[estimators.mean]
function = "own.py:mean"
[estimators."=shifted"]
function = "own.py:mean"
shift = 0.5
"""
IV = {
    "replications": 10,
    "designs": {"ivcar": {"n": 36, "run": [4]}},
    "estimators": {
        "bayes": {"model": "IVCAR", "sample": {"draws": 500, "warmup": 200}},
        "ml": {"model": "IVCAR", "fit": {"method": "ml_car"}},
    },
}


def run(*args, **options):
    return js.sweep.run(*args, progress=False, **options)


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "spec.toml").write_text(TOML, encoding="utf-8")
    return tmp_path / "spec.toml"


def test_measures_and_their_errors(spec, tmp_path):
    results = run(spec)
    table = results.table.set_index(["n", "estimator", "measure"])
    fits = results.replications().query("n == 40 and estimator == '=shifted'")
    error = fits["estimate"] - 3
    covered = (fits["lower"] <= 3) & (fits["upper"] >= 3)
    for measure, values in {
        "bias": error,
        "mse": error**2,
        "mae": error.abs(),
        "coverage": covered,
    }.items():
        row = table.loc[40, "=shifted", measure]
        assert [row["value"], row["mc_error"], row["used"]] == pytest.approx(
            [values.mean(), values.sem(), 200]
        )
    for key, expected in {(10, "mean", "mse"): 0.1, (40, "mean", "coverage"): 0.95}.items():
        assert abs(table.loc[key, "value"] - expected) < 3.5 * table.loc[key, "mc_error"]
    assert "800 fits" in repr(results)
    assert [ax.get_title() for ax in results.plot("coverage").axes] == ["mu"]
    plt.close("all")
    results.to_csv(tmp_path / "table.csv")
    assert set(pd.read_csv(tmp_path / "table.csv")["estimator"]) == {"mean", "'=shifted"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is highest")
def test_a_batch_gives_what_single_fits_give_and_shares_its_work(monkeypatch):
    stacked, launch = [], Stacker._launch
    decompositions, decompose = [], car_spectrum._Eigen.__init__
    monkeypatch.setattr(
        Stacker, "_launch", lambda s, key: stacked.append(len(s._open[key].turns)) or launch(s, key)
    )
    monkeypatch.setattr(
        car_spectrum._Eigen, "__init__", lambda *a: decompositions.append(decompose(*a))
    )
    fits = run(IV).replications().set_index(["replication", "estimator", "parameter"])
    assert max(stacked) == 8
    assert len(decompositions) == 1
    cell = read_spec(IV).cells[0]
    sample = DESIGNS["ivcar"](seed_for(0, cell, 9), 36)
    model = js.IVCAR(data=sample.data, **sample.arguments)
    post = model.sample(500, warmup=200, seed=seed_for(0, cell, 9, "bayes"))
    ours = fits.loc[(9, "bayes", "x"), ["estimate", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(ours, post["beta"][..., 1].quantile([0.5, 0.025, 0.975]))
    assert fits.loc[(9, "ml", "x"), "estimate"] == pytest.approx(model.fit("ml_car").params["x"])
    # The predictions plug in point estimates, so they only come near the posterior mean's.
    fitted = post.fitted_values().mean(("chain", "draw")).to_numpy()
    moved = float(post["beta"][..., 1].mean()) * (sample.holdout["x"] - sample.data["x"])
    for name, errors in (
        ("in", sample.data["y"] - fitted),
        ("out", sample.holdout["y"] - fitted - moved),
    ):
        mspe = fits.loc[(9, "bayes", f"mspe_{name}"), "estimate"]
        assert mspe == pytest.approx(np.mean(errors**2), rel=0.1)


@pytest.mark.slow
def test_results_depend_on_the_cell_and_replication_alone():
    whole = run(IV).replications()
    pd.testing.assert_frame_equal(run(IV, batch=3).replications(), whole, check_exact=True)
    pd.testing.assert_frame_equal(
        run(IV, batch=4, workers=2).replications(), whole, check_exact=True
    )
    other = {
        "designs": {"ivcar": {"n": 36, "run": [3, 4]}},
        "estimators": dict(reversed(IV["estimators"].items())),
    }
    keys = ["run", "replication", "estimator", "parameter"]
    some = run(other, replications=2).replications().set_index(keys).loc[[4]]
    np.testing.assert_array_equal(some["estimate"], whole.set_index(keys)["estimate"][some.index])


def test_a_regressions_predictions_out_of_sample():
    estimator = {
        "model": "SpatialRegression",
        "effects": "fixed",
        "error": True,
        "durbin": True,
        "fit": {},
    }
    spec = {"designs": {"lag": {"n": 25, "periods": 3}}, "estimators": {"ml": estimator}}
    ours = run(spec, replications=1).replications().set_index("parameter")["estimate"]
    sample = DESIGNS["lag"](seed_for(0, read_spec(spec).cells[0], 0), 25, 3)
    options = {"effects": "fixed", "error": True, "durbin": True}
    fit = js.SpatialRegression(data=sample.data, **sample.arguments, **options).fit()
    w, p = sample.arguments["weights"].row_standardized().sparse.toarray(), fit.params
    y, x1, x2 = (sample.holdout[name].to_numpy().reshape(25, 3) for name in ("y", "x1", "x2"))
    trend = p["x1"] * x1 + p["x2"] * x2 + w @ (p["W_x1"] * x1 + p["W_x2"] * x2)
    effects = np.linalg.solve(np.eye(25) - p["rho_error"] * w, fit.district_effects()["estimate"])
    predicted = np.linalg.solve(np.eye(25) - p["rho_lag"] * w, trend + effects[:, None])
    assert ours["mspe_out"] == pytest.approx(np.mean((y - predicted) ** 2))


def test_failed_and_unconverged_replications_are_counted():
    def simulate(seed):
        if seed % 5 == 0:
            raise ValueError("no data")
        return DESIGNS["ivcar"](seed, 36)

    def fragile(sample, seed):
        return {"x": np.nan if seed % 2 else 0.0}

    def hasty(sample, seed):
        return js.IVCAR(data=sample.data, **sample.arguments).sample(20, warmup=0, seed=seed)

    estimators = {"fragile": fragile, "hasty": hasty, "hopeless": lambda sample, seed: 1 / 0}
    with pytest.warns(UserWarning, match="fits failed"):
        results = run({"replications": 15, "designs": {"own": simulate}, "estimators": estimators})
    table = results.table.groupby("estimator").first()
    assert (table["used"] + table["failed"] == 15).all()
    assert 0 < table["failed"]["hasty"] < table["failed"]["fragile"] < table["failed"]["hopeless"]
    assert table["unconverged"]["hasty"] == table["used"]["hasty"]
    messages = " ".join(results.replications()["message"])
    for part in ("ValueError: no data", "estimated as nan", "ZeroDivision", "effective sample"):
        assert part in messages
    assert "hopeless" in repr(results)


def test_a_killed_sweep_resumes_to_the_same_table(spec, tmp_path, capsys):
    folder = tmp_path / "study"
    command = ["sweep", str(spec), "--folder", str(folder), "--batch"]
    child = run_python("-m", "jaxspatial", *command, "7", env={"SLOW_DESIGN": "0.05"})
    while len(list(folder.glob("parts/*.json"))) < 2:
        assert child.poll() is None, child.communicate()
        time.sleep(0.02)
    child.kill()
    child.communicate()
    assert 0 < js.sweep.read(folder).missing < 800
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("parts/*.json")}
    assert main([*command, "50"]) == 0
    assert "800 fits" in capsys.readouterr().out
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    pd.testing.assert_frame_equal(js.sweep.read(folder).table, run(spec).table, check_exact=True)


def test_ctrl_c_within_a_batch_records_nothing_partial(tmp_path, monkeypatch):
    call = Stacker._launch

    def press(*args):
        monkeypatch.undo()
        os.kill(os.getpid(), signal.SIGINT)
        call(*args)

    monkeypatch.setattr(Stacker, "_launch", press)
    with pytest.raises(KeyboardInterrupt):
        run(IV | {"replications": 8}, tmp_path)
    assert js.sweep.read(tmp_path).missing == 16
    assert "Unfinished" in repr(js.sweep.read(tmp_path))


def test_fits_that_share_no_call_stay_on_the_callers_thread():
    threads = set()

    def plain(sample, seed):
        threads.add(threading.current_thread())
        return {"x": 0.0}

    run(IV | {"estimators": {"plain": plain}})
    assert threads == {threading.current_thread()}


def test_an_exit_within_one_fit_ends_those_that_wait():
    started, before = [], set(threading.enumerate())

    def leave(sample, seed):
        started.append(seed)
        if len(started) == 3:
            raise SystemExit
        return js.IVCAR(data=sample.data, **sample.arguments).sample(seed=seed)

    with pytest.raises(SystemExit):
        run(IV | {"estimators": {"leave": leave}})
    assert len(started) == 3
    assert all(thread.daemon for thread in set(threading.enumerate()) - before)


def test_a_full_disk_leaves_earlier_results_readable(spec, tmp_path, monkeypatch):
    writes = []

    def fill_up(descriptor):
        writes.append(descriptor)
        if len(writes) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*resume"):
        patch.setattr("os.fsync", fill_up)
        run(spec, tmp_path / "study", batch=10)
    assert set(js.sweep.read(tmp_path / "study").table["used"]) == {20}
    pd.testing.assert_frame_equal(run(spec, tmp_path / "study").table, run(spec).table)


def test_other_folders_are_refused(spec, tmp_path):
    run(spec, folder := tmp_path / "study")
    spec.write_text(TOML.replace("0.5", "0.6"), encoding="utf-8")
    with pytest.raises(js.InputError, match=r"estimators.=shifted.shift is 0.5 there and 0.6 here"):
        run(spec, folder)
    spec.write_text(TOML, encoding="utf-8")
    (tmp_path / "own.py").write_text(OWN.replace("1.96", "2.576"))
    with pytest.raises(js.InputError, match=r"another spec: estimators.mean.function"):
        run(spec, folder)
    with pytest.raises(js.InputError, match="in use, and holds no sweep"):
        run(spec, tmp_path)
    part = next(folder.glob("parts/*.json"))
    for text, message in (("{", "damaged"), (json.dumps({"format_version": 2}), "Upgrade")):
        part.write_text(text)
        with pytest.raises(js.InputError, match=message):
            _ = js.sweep.read(folder).table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_specs_as_people_save_them(spec, encoding):
    saved = spec.with_name("SPEC.TOML")
    saved.write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    named = encoding if encoding == "cp1252" else None
    assert read_spec(saved, encoding=named).description == read_spec(spec).description
    if named:
        with pytest.raises(js.InputError, match=r"line 3.*code page"):
            run(saved)


def changed(section, **entry):
    name = next(iter(IV[section]))
    return IV | {section: {name: IV[section][name] | entry}}


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (IV | {"replicates": 5}, "unknown key, replicates. Did you mean 'replications'"),
        (IV | {"replications": 10**12}, "replications .* limit"),
        (IV | {"seed": "1"}, "seed must be"),
        (IV | {"designs": {}}, "needs the key designs"),
        (IV | {"designs": {"iv": {}}}, "designs.iv.simulate: A built-in design"),
        (IV | {"estimators": {"a": 1}}, "estimators.a must be a table"),
        (IV | {"estimators": {"a": lambda sample: 1}}, r"estimators.a: .*function\(sample, seed"),
        (changed("designs", size=5), "unknown key, designs.ivcar.size"),
        (changed("designs", run=[4, 5]), "designs.ivcar, run = 5: run must be one of"),
        (changed("designs", run=[4, 4]), "designs.ivcar.run: .*no repeats"),
        (changed("designs", n="36,0"), "designs.ivcar.*n must be a whole number"),
        (changed("designs", n=10**24 + 7), "designs.ivcar.*would take"),
        (changed("designs", n=range(9, 10**12)), "cells. The limit"),
        (changed("designs", simulate="absent.py:f"), "designs.ivcar.simulate: There is no file"),
        (changed("estimators", model="OLS"), "estimators.bayes.model"),
        (changed("estimators", prior="published"), "estimators.bayes.prior. Did you mean 'priors'"),
        (changed("estimators", priors="flat"), "estimators.bayes .*priors must be"),
        (changed("estimators", sample={"draws": 0}), "estimators.bayes.sample: draws must be"),
        (changed("estimators", sample={"draws": 10**12}), "estimators.bayes .*would take"),
        (changed("estimators", sample={"seed": 0}), "unknown key, estimators.bayes.sample.seed"),
        (changed("estimators", sample={"method": "hmc"}), "estimators.bayes .*method must be"),
        (changed("estimators", unit="idd"), "estimators.bayes .*no column 'idd'"),
        (IV | {"designs": {"own": lambda seed: 1 / 0}}, "designs.own: ZeroDivisionError"),
        (changed("estimators", fit={}), "both sample and fit"),
        ("[designs.frontier]\nrho = 0,3", r"not TOML.*line 2.*decimals with a point"),
        ("[designs.ivcar]\nn = [49; 100]", r"not TOML.*line 2.*lists with commas"),
        ("seed =\xa01", "non-breaking spaces"),
        (
            IV | {"estimators": {"ml": {"model": "SpatialFrontier", "fit": {"method": "ml"}}}},
            "estimators.ml.fit takes no such settings",
        ),
    ],
)
def test_a_bad_spec_fails_before_any_work(bad, message, tmp_path, compilations):
    if isinstance(bad, str):
        (tmp_path / "bad.toml").write_text(bad)
        bad = tmp_path / "bad.toml"
    with pytest.raises(js.InputError, match=message):
        run(bad, tmp_path / "study")
    assert not (tmp_path / "study").exists()
    assert compilations == []


def test_the_ready_specs_have_the_published_sizes():
    sizes = [(len(s.cells), len(s.estimators), s.replications) for s in map(read_spec, READY)]
    assert sizes == [(12, 5, 100), (12, 5, 100), (4, 1, 50)]


@pytest.mark.slow
@pytest.mark.parametrize("name", READY)
def test_the_ready_specs_run(name):
    assert (run(name, replications=2).table["failed"] == 0).all()


@pytest.mark.parametrize("kind", ["student", "queen", "sar"])
def test_the_misspecified_designs_are_what_they_say(kind):
    data = pd.concat(DESIGNS["ivcar"](seed, 36, 4, kind).data for seed in range(200))
    u, v = data["y"] - 0.7 + 1.2 * data["x"] - data["v"], data["v"].to_numpy().reshape(-1, 36)
    rook, queen = (js.Weights.lattice(6, 6, form) for form in ("rook", "queen"))
    if kind == "student":  # 5% of a t with three degrees of freedom lies beyond 3.182
        value, expected, error = np.mean(u.abs() > 3.182), 0.05, np.sqrt(0.05 / 7200)
    elif kind == "queen":
        laplacian = np.diag(queen.cardinalities) - queen.sparse
        value = np.sum(v @ laplacian * v) / (200 * 35 * 0.49 * queen.n_links / 36)
        expected, error = 1, np.sqrt(2 / 7000)
    else:
        value = np.mean((v - 0.7 * v @ rook.row_standardized().sparse.T) ** 2)
        expected, error = 1, np.sqrt(2 / 7200)
    assert abs(value - expected) < 3.5 * error


SCRIPT = """
import numpy as np
LEVEL, OPTIONS = 1, {"k": 2}
class Shrink:
    def __init__(self, by): self._by = by
    def __call__(self, sample, seed): return {"x": self._by * helper(LEVEL)}
def helper(x, power=3): return np.mean(x) * 0.5 * OPTIONS["k"] ** power
estimator = Shrink(0.25)
"""


def scripted(script):
    exec(script, namespace := {"__name__": "notebook"})
    return read_spec(IV | {"estimators": {"own": namespace["estimator"]}}).description


@pytest.mark.parametrize(
    "edit", ["0.25>0.3", "0.5>0.9", "mean>max", "= 1,>= 2,", '"k": 2>"k": 4', "power=3>power=2"]
)
def test_any_edit_to_what_an_estimator_does_makes_another_spec(edit):
    assert scripted("# a comment\n" + SCRIPT) == scripted(SCRIPT)
    assert scripted(SCRIPT.replace(*edit.split(">"))) != scripted(SCRIPT)


def test_objects_in_a_grid_are_told_apart():
    lattices = [js.Weights.lattice(6, 8), js.Weights.lattice(8, 6)]
    design = {"simulate": lambda seed, w, law: None, "w": lattices, "law": [stats.t(3), stats.t(4)]}
    assert len({cell.key for cell in read_spec(IV | {"designs": {"own": design}}).cells}) == 4


def test_estimators_do_not_affect_each_other():
    def vandal(sample, seed):
        sample.data["y"] = 0.0
        return js.sweep.Estimate({"x": 0}, {"x": (-np.inf, np.inf)})

    ml = IV["estimators"]["ml"]
    others = {"vandal": vandal, "turned": ml | {"weights": js.Weights.lattice(8, 6)}}
    together, alone = (
        run({"designs": {"ivcar": {"n": 48}}, "estimators": e | {"ml": ml}}, replications=3)
        for e in (others, {})
    )
    table = together.table.set_index(["estimator", "measure"]).sort_index(kind="stable")
    assert sorted(table.loc["ml", "value"]) == sorted(alone.table["value"])
    assert table.loc[("vandal", "coverage"), ["value", "used"]].to_numpy().tolist() == [1, 3]
    assert together.replications()["upper"].max() == np.inf
