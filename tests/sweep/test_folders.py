"""A sweep's results are never stale or silently empty, and its workers are well behaved."""

import gc
import importlib
import os
import pickle
import shutil
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from support import run_python

import jaxspatial as js
from jaxspatial.sweep.identity import describe
from jaxspatial.sweep.workers import share_out

OLS = {"model": "IVCAR", "fit": {"method": "ols"}}
SPEC = {"replications": 3, "designs": {"ivcar": {"n": [36]}}, "estimators": {"ols": OLS}}
HELPERS = """
import dataclasses, functools, typing
def value(): return EDITED
def unused(): return UNUSED
LEVEL, STEPS, calls = EDITED, [value], []
def logged(): calls.append(1); return value()
def deep(k=0): return a() if k else deep(1)
def a(): return b()
def b(): return c()
def c(): return d()
def d(): return e()
def e(): return value()
class Base:
    level = EDITED
class Child(Base): pass
class Static:
    @staticmethod
    def get(): return EDITED
class Lazy:
    @property
    def get(self): return EDITED
@dataclasses.dataclass(slots=True)
class Slots:
    level: int
class Pair(typing.NamedTuple):
    first: int
    def get(self): return EDITED
slots, pair = Slots(EDITED), Pair(0)
def decorate(function):
    @functools.wraps(function)
    def wrapper(): return function() + EDITED
    return wrapper
@decorate
def decorated(): return 0
@functools.cache
def cached(): return EDITED
"""


@pytest.fixture
def write_helpers(tmp_path, monkeypatch):
    """Writes the package `study` afresh, and forgets the one that was imported."""

    def forget():
        for name in ("study", "study.helpers"):
            sys.modules.pop(name, None)

    def write(edited, unused=0):
        text = HELPERS.replace("EDITED", str(edited)).replace("UNUSED", str(unused))
        (tmp_path / "study" / "helpers.py").write_text(text)
        forget()
        importlib.invalidate_caches()

    (tmp_path / "study").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield write
    forget()


def estimator(body, imports="import study.helpers; from study import helpers"):
    exec(f"{imports}\ndef estimate(sample, seed): {body}", namespace := {"__name__": "notebook"})
    return namespace["estimate"]


@pytest.mark.parametrize(
    "use",
    [
        *("value()", "LEVEL", "STEPS[0]()", "logged()", "deep()", "Child.level", "Static.get()"),
        *("Lazy().get", "slots.level", "pair.get()", "decorated()", "cached()"),
    ],
)
@pytest.mark.parametrize(
    "route",
    [
        ("return helpers.{}",),
        ("return (lambda module: module.{})(study.helpers)",),
        ("from study import helpers; return helpers.{}", ""),
    ],
    ids=["module", "package", "inner import"],
)
def test_an_edit_is_seen_however_it_is_reached(use, route, write_helpers):
    def described(*edits):
        write_helpers(*edits)
        function = estimator(route[0].format(use), *route[1:])
        before = describe(function)
        assert function(None, 0) == edits[0]
        assert describe(function) == before
        return before

    assert described(1) == described(1, 5) != described(2)


def test_so_is_an_edit_to_a_function_that_is_chosen_by_name(write_helpers):
    found = set()
    for edited in (1, 2):
        write_helpers(edited)
        found.add(describe(estimator("return getattr(helpers, sample)()")))
    assert len(found) == 2


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_after_an_edit_old_results_are_refused_and_new_code_runs(workers, write_helpers, tmp_path):
    def mean(folder):
        design = lambda seed: js.sweep.Sample(None, truth={"mu": 0})  # noqa: E731
        own = estimator("return {'mu': helpers.value()}")
        spec = {"replications": 4, "designs": {"d": design}, "estimators": {"e": own}}
        return js.sweep.run(spec, tmp_path / folder, batch=1, workers=workers).table["value"][0]

    write_helpers(1)
    assert mean("first") == 1
    write_helpers(2)
    with pytest.raises(js.InputError, match="another spec"):
        mean("first")
    assert mean("second") == 2


def test_a_stored_sweep_resumes_with_no_bar_in_a_log(tmp_path, capsys):
    stored = Path(__file__).parents[1] / "stored" / "sweep_v1"
    folder = shutil.copytree(stored, tmp_path / "study", ignore=shutil.ignore_patterns("parts"))
    pd.testing.assert_frame_equal(js.sweep.run(SPEC, folder).table, js.sweep.read(stored).table)
    assert capsys.readouterr().err == ""
    js.sweep.run(SPEC, progress=True)
    assert "replication" in capsys.readouterr().err


def test_results_outlive_their_temporary_folder_in_a_pickle():
    results = js.sweep.run(SPEC)
    expected, pickled = results.replications(), pickle.dumps(results)
    del results
    gc.collect()
    pd.testing.assert_frame_equal(pickle.loads(pickled).replications(), expected)


def test_results_follow_their_folder_or_say_that_it_is_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pickled = pickle.dumps(js.sweep.run(SPEC, "study"))
    monkeypatch.chdir(tmp_path.parent)
    assert pickle.loads(pickled).missing == 0
    shutil.rmtree(tmp_path / "study")
    with pytest.raises(js.InputError, match="is gone"):
        pickle.loads(pickled).replications()


def test_devices_are_shared_only_when_there_are_too_few():
    assert share_out(list("abc"), 3) == [["a"], ["b"], ["c"]]
    assert share_out(list("abc"), 2) == [["a", "c"], ["b"]]
    assert share_out(list("ab"), 3) == [["a"], ["b"], ["a"]]


BY_DEVICE = """
import os, sys, jax, jaxspatial as js
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
def where(sample, seed):
    (device,) = jax.numpy.ones(1).devices()
    shares = os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    return {"device": device.id, "process": os.getpid(), "shares": shares}
design = lambda seed: js.sweep.Sample(None, truth={"device": 0, "process": 0, "shares": 0})
spec = {"replications": 8, "designs": {"d": design}, "estimators": {"e": where}}
table = js.sweep.run(spec, batch=1, workers=2).replications()
table = table.pivot(index="replication", columns="parameter", values="estimate")
assert len(table) == 8 and table["shares"].all()
assert table["device"].nunique() == int(sys.argv[1])
assert (table.groupby("process")["device"].nunique() == 1).all()
"""


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_each_worker_keeps_to_one_device_and_reserves_no_memory(devices):
    child = run_python("-c", BY_DEVICE, devices)
    errors = child.communicate(timeout=300)[1]
    assert child.returncode == 0, errors


STUCK = """
import os, pathlib, sys, time, jaxspatial as js
note = pathlib.Path(sys.argv[1])
def wait(*args, **options):
    (note / str(os.getpid())).touch()
    time.sleep(120)
class Model(js.LogDensityModel):
    sample = wait
design = lambda seed: js.sweep.Sample(None, truth={"mu": 0})
spec = {"designs": {"d": design}, "estimators": {"e": wait}}
"""


def is_running(process):
    try:
        return ") Z " not in Path(f"/proc/{process}/stat").read_text()
    except OSError:
        return False


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "call",
    [
        "js.sweep.run(spec, note.parent / 'study', workers=2)",
        "js.bench.run(Model(lambda x: -x @ x, [0.0]))",
    ],
    ids=["sweep", "bench"],
)
def test_children_end_when_their_parent_is_killed(call, tmp_path):
    (notes := tmp_path / "notes").mkdir()
    with run_python("-c", STUCK + call, notes, env={"TMPDIR": str(tmp_path)}) as parent:
        while not (children := os.listdir(notes)):
            assert parent.poll() is None, parent.stderr.read()
            time.sleep(0.1)
        assert str(parent.pid) not in children
        parent.kill()
    deadline = time.monotonic() + 30
    while any(map(is_running, children)):
        assert time.monotonic() < deadline
        time.sleep(0.1)
