"""Whole calls with few and with many chains, against an earlier commit in the same run."""

import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from release import compare, in_new_process
from targets import at_least, at_most, main

import jaxspatial as js
from jaxspatial.bench.cases import CASES

MANY = 1024


def _builder(name: str, size: int | None = None):
    inputs = CASES[name].data(size or CASES[name].default_size)
    return lambda: CASES[name].model(inputs)


def _call(build, **settings) -> tuple[float, float]:
    """The seconds from building a model to its summary, and its worst parameter's ESS."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        table = build().sample(progress=False, **settings).summary()
    return time.perf_counter() - began, table[["ess_bulk", "ess_tail"]].min().min()


def whole_calls(name: str, chains: int, method: str = "auto") -> dict[str, float]:
    """The later call is the median of as many as fit in a second."""
    build, later = _builder(name), []
    first, size = _call(build, chains=chains, method=method)
    while sum(later) < 1:
        later.append(_call(build, chains=chains, method=method)[0])
    seconds = statistics.median(later)
    return {"first_s": first, "later_s": seconds, "later_ess_per_s": size / seconds}


def few_chains() -> None:
    """Default settings. The figures of the quick models are medians of three processes."""
    for name in ("ivcar", "ivcar-boston", "lag", "lag-counties", "panel", "cost", "frontier"):
        table = compare(whole_calls, name, 4, rounds=1 if name in ("cost", "frontier") else 3)
        print(table.round(3).rename_axis(name).to_string())
        for call in ("first_s", "later_s"):
            at_most(f"{name}, {call}, over the baseline's", np.divide(*table.loc[call]), 1.1)


def many_chains() -> None:
    for name, target in (("ivcar", 4), ("lag", 3)):
        table = compare(whole_calls, name, MANY)
        print(table.round(2).rename_axis(name).to_string())
        ratio = np.divide(*table.loc["later_ess_per_s"])
        at_least(f"{name}, {MANY:,} chains, times the baseline", ratio, target)


def time_outside(name: str, size: int | None, settings: dict) -> dict[str, float]:
    """Of one model's second `sample().summary()`, the time when no compiled code is running."""
    from jaxspatial import _compiled

    model, spans, execute = _builder(name, size)(), [], _compiled.execute

    def timed(*args):
        began = time.perf_counter()
        result = execute(*args)
        spans.append((began, time.perf_counter()))
        return result

    _call(lambda: model, chains=MANY, **settings)
    _compiled.execute = timed
    seconds, size = _call(lambda: model, chains=MANY, **settings)
    inside = reached = 0.0
    for start, stop in sorted(spans):
        inside, reached = inside + max(0, stop - max(start, reached)), max(reached, stop)
    return {"seconds": seconds, "ess_per_s": size / seconds, "outside": 1 - inside / seconds}


def host_share() -> None:
    """The costly samplers run short chains, which gives the host's fixed work more weight."""
    short = {"draws": 50, "warmup": 200}
    cases = {"ivcar": (None, {}), "lag": (None, {}), "cost": (None, short), "frontier": (36, short)}
    table = pd.DataFrame({k: in_new_process(time_outside, k, *v) for k, v in cases.items()}).T
    print(table.round(3).to_string())
    for name, share in table["outside"].items():
        at_most(f"{name}, % of the second call outside compiled code", 100 * share, 10)


def _regression(x, y):
    import numpyro
    import numpyro.distributions as dist

    slope = numpyro.sample("slope", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(x @ slope, numpyro.sample("sd", dist.HalfNormal())), obs=y)


def loop_of_fits() -> None:
    """Resident memory over 300 fits of a NumPyro model, each on new data. Linux only."""
    rng, megabytes = np.random.default_rng(0), {}
    for count in range(1, 301):
        model = js.NumPyroModel(_regression, args=(rng.normal(size=(500, 2)), rng.normal(size=500)))
        _call(lambda model=model: model, draws=50, warmup=50, chains=1)
        if count % 50 == 0:
            megabytes[count] = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
    print("Resident MB by fits:", {count: round(size) for count, size in megabytes.items()})
    at_most("Memory after 300 fits over that after 50", megabytes[300] / megabytes[50], 1.05)


if __name__ == "__main__":
    main(few_chains, many_chains, host_share, loop_of_fits)
