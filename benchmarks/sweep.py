"""Sweeps against a loop over `sample` and an earlier commit; their memory; the whole IV study."""

import multiprocessing
import time
import warnings
from functools import partial

import numpy as np
from release import compare
from targets import at_least, at_most, main

import jaxspatial as js
from jaxspatial._threads import one_blas_thread
from jaxspatial.bench.measure import peak_megabytes

ESTIMATOR = {"model": "IVCAR", "priors": "published"}
SPEC = {"designs": {"ivcar": {"n": 144, "run": 4}}, "estimators": {"iv": ESTIMATOR}}


def _sweep(replications: int, workers: int | None = None) -> js.sweep.Results:
    return js.sweep.run(SPEC, replications=replications, workers=workers, progress=False)


@one_blas_thread()  # as a sweep has, and it makes the loop faster
def _loop(replications: int) -> None:
    """Asked for less than the sweep: it makes no predictions, and writes nothing."""
    for seed in range(replications):
        data, w = js.IVCAR.simulate(144, run=4, seed=seed)
        model = js.IVCAR("y ~ [x ~ z1 + z2]", data, weights=w, unit="id", priors="published")
        with warnings.catch_warnings(action="ignore"):
            post = model.sample(seed=seed, progress=False)
        np.quantile(post["beta"].to_numpy(), [0.025, 0.5, 0.975], axis=(0, 1))


def speed() -> None:
    """All run the same sampler with its default settings, so their ESS is equal."""
    ways = {
        "sweep": (_sweep, 640),
        "sweep in one process": (partial(_sweep, workers=1), 256),
        "loop": (_loop, 128),
    }
    rates = dict.fromkeys(ways, 0.0)
    for _ in range(3):  # the first round compiles
        for name, (way, replications) in ways.items():
            began = time.perf_counter()
            way(replications)
            rates[name] = max(rates[name], replications / (time.perf_counter() - began))
    print("Replications per second:", {name: round(rate, 1) for name, rate in rates.items()})
    for name in list(ways)[:2]:
        at_least(f"Times the loop, {name}", rates[name] / rates["loop"], 3)


def one_process() -> dict[str, float]:
    """The best of three sweeps after one that compiles, and what they found."""
    _sweep(32, workers=1)
    times = []
    for _ in range(3):
        began = np.array([time.perf_counter(), time.process_time()])
        table = _sweep(256, workers=1).table
        times.append([time.perf_counter(), time.process_time()] - began)
    wall, cpu = np.min(times, axis=0) / 256
    slope = table[table["parameter"] == "x"].set_index("measure")["value"]
    return {"per_s": 1 / wall, "cpu_ms": 1000 * cpu, **slope[["mean", "mse", "coverage"]]}


def baseline() -> None:
    table = compare(one_process, rounds=3)
    print(table.round(4).to_string())
    at_least("Sweep in one process, times the baseline", np.divide(*table.loc["per_s"]), 2)


def _peak(replications: int) -> float:
    assert _sweep(replications, workers=1).missing == 0
    return peak_megabytes()


def memory() -> None:
    peaks = {}
    for replications in (200, 2000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peaks[replications] = pool.apply(_peak, [replications])
    print(f"Peak MB by replications: {peaks}")
    at_most("Peak memory, 2,000 replications over 200", peaks[2000] / peaks[200], 1.2)


def study() -> None:
    for name in ("ivcar", "ivcar-misspecified"):
        began = time.perf_counter()
        results = js.sweep.run(name, progress=False)
        print(f"{name}: {time.perf_counter() - began:.0f} s. {repr(results).splitlines()[0]}")
        results.to_csv(f"output/{name}.csv")
        results.plot("mae", "x").savefig(f"output/{name}.png", dpi=110)


if __name__ == "__main__":
    main(speed, baseline, memory, study)
