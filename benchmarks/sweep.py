"""Sweeps against a loop over `sample`, their memory, and the whole IV study."""

import multiprocessing
import time
import warnings

import numpy as np
from targets import at_least, at_most, main

import jaxspatial as js
from jaxspatial._threads import one_blas_thread
from jaxspatial.bench.measure import peak_megabytes

SETTINGS = {"default": {}, "short": {"draws": 500, "warmup": 200}}


def _spec(replications: int, settings: dict[str, int]) -> dict:
    estimator = {"model": "IVCAR", "priors": "published", "sample": settings}
    designs = {"ivcar": {"n": 144, "run": 4}}
    return {"replications": replications, "designs": designs, "estimators": {"iv": estimator}}


def _sweep(replications: int, settings: dict[str, int]) -> js.sweep.Results:
    return js.sweep.run(_spec(replications, settings), progress=False)


@one_blas_thread()  # as a sweep has, and it makes the loop faster
def _loop(replications: int, settings: dict[str, int]) -> float:
    """Compiled once, and asked for less than the sweep: no predictions, and nothing written."""
    sizes = []
    for seed in range(replications):
        data, w = js.IVCAR.simulate(144, run=4, seed=seed)
        model = js.IVCAR("y ~ [x ~ z1 + z2]", data, weights=w, unit="id", priors="published")
        with warnings.catch_warnings(action="ignore"):
            post = model.sample(seed=seed, progress=False, **settings)
        np.quantile(post["beta"].to_numpy(), [0.025, 0.5, 0.975], axis=(0, 1))
        sizes.append(post._diagnostics.loc["beta[x]", "ess_bulk"])
    return float(np.mean(sizes))


def speed(replications: int = 128) -> None:
    """The two run the same sampler with the same settings, so their ESS is equal."""
    for name, settings in SETTINGS.items():
        rates = {_sweep: 0.0, _loop: 0.0}
        for _ in range(3):  # the first round compiles
            for way in rates:
                began = time.perf_counter()
                result = way(replications, settings)
                rates[way] = max(rates[way], replications / (time.perf_counter() - began))
        print(f"{name}, ESS {result:,.0f}: sweep {rates[_sweep]:.1f}/s, loop {rates[_loop]:.1f}/s")
        at_least(f"Times the loop, {name} chains", rates[_sweep] / rates[_loop], 3)


def _peak(replications: int) -> float:
    assert _sweep(replications, {}).missing == 0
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
    main(speed, memory, study)
