"""SpatialFrontier against its speed and memory targets, and on the published scenarios."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from targets import at_least, at_most, main, publish

import jaxspatial as js

CELLS = list(itertools.product((1, 2), (0.3, 0.6)))
# The published means of rho, rate, sigma2 and the correlation, at N = 100 and T = 10.
PUBLISHED = [
    (0.279, 4.144, 0.013, 0.924),
    (0.584, 4.406, 0.021, 0.921),
    (0.207, 10.264, 0.011, 0.739),
    (0.494, 10.390, 0.012, 0.749),
]


def build(
    n: int, scenario: int = 1, spillover: float = 0.3, seed: int = 0, **options: object
) -> js.SpatialFrontier:
    data, w = js.SpatialFrontier.simulate(n, scenario=scenario, rho=spillover, seed=seed)
    return js.SpatialFrontier("y ~ x", data, weights=w, unit="firm", time="year", **options)


def speed() -> None:
    """The default and NumPyro in each published cell."""
    models = {
        f"scenario {s}, rho {rho}": partial(build, scenario=s, spillover=rho) for s, rho in CELLS
    }
    draws = {"interwoven": 5000, "numpyro": 2500}
    report = js.bench.run(
        models, sizes=[100], methods=list(draws), draws=draws, warmup={"numpyro": 500}
    )
    rates = publish(report, "frontier_speed").to_numpy().reshape(-1, 2)
    for name, (ours, theirs) in zip(models, rates, strict=True):
        at_least(f"Times NumPyro NUTS, {name}", ours / theirs, 20)


def pairings() -> None:
    methods = [method for method in js.SpatialFrontier.methods if method != "numpyro"]
    publish(
        js.bench.run("frontier", methods=methods, draws=dict.fromkeys(methods[:-1], 5000)),
        "frontier_methods",
    )


def scaling() -> None:
    report = js.bench.run(
        "frontier", methods="interwoven", sizes=[1000, 10_000], draws=300, warmup=150, repeats=2
    )
    table = report.table.set_index("size")
    table["ms_per_sweep"] = (
        1000 * table["sampling_s"] / (table["draws"] * table["thin"] * table["chains"])
    )
    print(table[["thin", "ms_per_sweep", "peak_mb"]].round(2))
    at_most(
        "Time per sweep, 10,000 over 1,000",
        table["ms_per_sweep"][10_000] / table["ms_per_sweep"][1000],
        12,
    )
    at_most("Peak GB at 10,000", table["peak_mb"][10_000] / 1000, 2)


def scenarios(replications: int = 50) -> None:
    """Posterior means over the whole range of rho, as published."""
    rows = {}
    for cell, ((scenario, rho), theirs) in enumerate(zip(CELLS, PUBLISHED, strict=True)):
        results, doubtful = [], 0
        for seed in range(1000 * cell, 1000 * cell + replications):
            with warnings.catch_warnings(action="ignore"):
                post = build(100, scenario, rho, seed, rho="full").sample(
                    750, warmup=500, thin=2, progress=False
                )
            truth = js.SpatialFrontier.simulate(scenario=scenario, rho=rho, seed=seed)[0]
            own = post.efficiency_draws("own_inefficiency").mean("sample").to_numpy().ravel()
            correlation = np.corrcoef(own, truth["own_inefficiency"])[0, 1]
            results.append(
                [*(float(post[name].mean()) for name in ("rho", "rate", "sigma2")), correlation]
            )
            doubtful += bool(post.convergence_problems())
        means, errors = (
            np.mean(results, axis=0),
            np.std(results, axis=0) / np.sqrt(replications - 1),
        )
        cells = [f"{m:.4f} ± {e:.4f} ({p})" for m, e, p in zip(means, errors, theirs, strict=True)]
        rows[scenario, rho] = [*cells, doubtful]
        name = f"Scenario {scenario}, rho {rho}"
        at_most(f"{name}: |mean error of rho|", abs(means[0] - rho), 0.03)
        at_most(f"{name}: % error of sigma2", abs(means[2] / 0.01 - 1) * 100, 15)
        at_least(f"{name}: 100 × correlation", 100 * means[3], 91 if scenario == 1 else 73)
    columns = ["rho", "rate", "sigma2", "correlation", "runs with a warning"]
    print(f"Means over {replications} replications ± their standard errors (published)")
    print(pd.DataFrame(rows, index=columns).T.to_string())


if __name__ == "__main__":
    main(speed, pairings, scaling, scenarios)
