"""Running a job in a process of its own, so that its compile time and memory are its own."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._processes import SHARE_THE_GPU, end_with
from jaxspatial.bench.measure import Job, measure

_CHILD = "import sys; from jaxspatial.bench.isolation import serve; serve(*sys.argv[1:])"


def measure_apart(job: Job, timeout: float | None) -> dict[str, Any]:
    """`measure` in a new interpreter. A crash or a time-out comes back as an `error`."""
    import cloudpickle

    try:
        payload = cloudpickle.dumps(job)
    except Exception as error:
        raise InputError(
            f"This model cannot be sent to another process ({error}). Pass isolate=False."
        ) from None
    search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.json"
        try:
            child = subprocess.run(
                [sys.executable, "-c", _CHILD, str(result), str(os.getpid())],
                input=payload,
                stderr=subprocess.PIPE,
                timeout=timeout,
                env={**os.environ, "PYTHONPATH": search_path, **SHARE_THE_GPU},
            )
        except subprocess.TimeoutExpired:
            return {"error": f"stopped after {timeout:g} s"}
        if child.returncode == 0:
            return json.loads(result.read_text())
    last = child.stderr.decode(errors="replace").strip().splitlines()[-1:]
    return {"error": " ".join([f"its process ended with status {child.returncode}.", *last])}


def measure_here(job: Job) -> dict[str, Any]:
    """`measure` in this process. An exception comes back as an `error`."""
    try:
        return measure(job)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def serve(result: str, parent: str) -> None:
    """The child's side: read the parent's job from standard input and write the result."""
    import cloudpickle

    from jaxspatial._precision import float64

    end_with(int(parent))
    with float64():
        job = cloudpickle.load(sys.stdin.buffer)
    Path(result).write_text(json.dumps(measure_here(job)))
