"""Running one measurement on this checkout and on an earlier commit, turn about."""

import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

import pandas as pd
from targets import OUTPUT

BASELINE = os.environ.get("JAXSPATIAL_BASELINE", "100437a")
ROOT = Path(__file__).resolve().parents[1]


def unpacked() -> Path:
    folder = (OUTPUT / f"baseline-{BASELINE}").resolve()
    if not (folder / "jaxspatial").is_dir():
        archive = subprocess.check_output(["git", "archive", BASELINE, "jaxspatial"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def in_new_process(measure: Callable[..., dict], *args: object, source: Path = ROOT) -> dict:
    """`measure(*args)`, a function of a script in this folder, with jaxspatial from `source`."""
    script = Path(measure.__code__.co_filename).resolve()
    code = (
        f"import json; from {script.stem} import {measure.__name__} as measure; "
        f"print(json.dumps(measure(*{args!r})))"
    )
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(source), str(script.parent)])}
    output = subprocess.check_output([sys.executable, "-P", "-c", code], env=env, text=True)
    return json.loads(output.splitlines()[-1])


def compare(measure: Callable[..., dict], *args: object, rounds: int = 1) -> pd.DataFrame:
    """The median of each number that `measure` returns, in the columns "ours" and "baseline"."""
    sources = {"ours": ROOT, "baseline": unpacked()}
    runs = [
        {name: in_new_process(measure, *args, source=path) for name, path in sources.items()}
        for _ in range(rounds)
    ]
    return pd.concat(map(pd.DataFrame, runs)).groupby(level=0, sort=False).median()
