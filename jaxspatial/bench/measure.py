"""Measuring one method on one model. A measurement is a dict that JSON can hold."""

import os
import platform
import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxspatial._errors import ConvergenceWarning
from jaxspatial._precision import float64
from jaxspatial._version import __version__
from jaxspatial.bench.cases import Case
from jaxspatial.diagnostics.convergence import quantiles_with_errors
from jaxspatial.mcmc.devices import find_devices
from jaxspatial.results.posterior import Posterior

PHASES = ("setup", "compile", "warmup", "sampling")
_QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Job:
    """One cell of a benchmark. `settings` go to `sample`."""

    case: Case
    size: int | None
    method: str
    settings: Mapping[str, Any]
    repeats: int


def score(post: Posterior, seconds: Mapping[str, float]) -> dict[str, Any]:
    """Judge any sampler's draws with the one ESS estimator."""
    table, (names, draws) = post.summary(), post._flatten(None)
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    values, errors = quantiles_with_errors(draws, _QUANTILES)
    return {
        "chains": draws.shape[1],
        "draws": draws.shape[2],
        **{f"{phase}_s": float(seconds.get(phase, 0.0)) for phase in PHASES},
        "ess_bulk": float(table["ess_bulk"].min()),
        "ess_tail": float(table["ess_tail"].min()),
        "r_hat": float(table["r_hat"].max()),
        "worst": None if sizes.isna().all() else sizes.idxmin(),
        "problems": post.convergence_problems(),
        "quantiles": dict(zip(names, np.stack([values, errors], axis=1).tolist(), strict=True)),
    }


def peak_megabytes() -> float:
    """This process's peak resident memory. Linux's `getrusage` would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    if sys.platform == "win32":
        return float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


@float64()
def measure(job: Job) -> dict[str, Any]:
    """Run a job. Set-up and compile times are the first call's; the others are the best call's."""
    inputs, calls, timings = job.case.data(job.size), [], []
    for _ in range(job.repeats):
        began = time.perf_counter()
        model = job.case.model(inputs)
        built = time.perf_counter() - began
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report flags it
            post = model.sample(method=job.method, progress=False, **job.settings)
        post.summary()
        calls.append(time.perf_counter() - began)
        timings.append(post.info["timings"])
        timings[-1]["setup"] += built
        if len(calls) == 1:
            peak = peak_megabytes()
    seconds = {**timings[0], **{phase: min(t[phase] for t in timings) for phase in PHASES[2:]}}
    device = find_devices(job.settings["device"]).members[0]
    on_device = (device.memory_stats() or {}).get("peak_bytes_in_use")
    return {
        **score(post, seconds),
        "warmup": post.info["warmup"],
        "thin": post.info["thin"],
        "first_call_s": calls[0],
        "later_call_s": min(calls[1:], default=None),
        "peak_mb": peak,
        "device_peak_mb": None if on_device is None else on_device / 1e6,
        "device": device.device_kind,
    }


def environment() -> dict[str, Any]:
    """The machine and the versions that a report's figures belong to."""
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    packages = ("jax", "jaxlib", "blackjax", "numpyro", "numpy", "scipy")
    processor = processor or platform.machine()
    return {
        "machine": f"{processor}, {os.cpu_count()} cores, {platform.system()}",
        "versions": {
            "python": platform.python_version(),
            "jaxspatial": __version__,
            **{name: metadata.version(name) for name in packages},
        },
    }
