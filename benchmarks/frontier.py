"""SpatialFrontier against its speed and memory targets, and on the published scenarios."""

import itertools
import os
import time
from functools import partial
from pathlib import Path

import pandas as pd
from release import compare
from targets import OUTPUT, at_least, at_most, main, publish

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
    n: int, scenario: int = 1, spillover: float = 0.3, law: str = "exponential"
) -> js.SpatialFrontier:
    data, w = js.SpatialFrontier.simulate(n, scenario=scenario, rho=spillover, inefficiency=law)
    return js.SpatialFrontier("y ~ x", data, weights=w, unit="firm", time="year", inefficiency=law)


def rice_calls() -> dict[str, float]:
    """Whole calls at default settings, from the table to the summary: a first and a second."""
    folder, found = Path(os.environ["JAXSPATIAL_DATA"]), {}
    farms, w = pd.read_csv(folder / "ricefarms.csv"), js.Weights.read(folder / "ricefarms.gal")
    inputs = " + ".join(f"np.log({name})" for name in ("seed", "urea", "totlabor", "size"))
    formula, place = f"np.log(goutput) ~ {inputs} + varieties", {"unit": "id", "time": "time"}
    for seed, call in enumerate(("first", "second")):
        began = time.perf_counter()
        model = js.SpatialFrontier(formula, farms, weights=w, kind="production", **place)
        table = model.sample(seed=seed, progress=False).summary()
        found[f"{call}_s"] = seconds = time.perf_counter() - began
        found[f"{call}_ess_per_s"] = table[["ess_bulk", "ess_tail"]].min().min() / seconds
    return found


def rice() -> None:
    """171 farms in six villages, against the baseline commit. Needs the reference data."""
    if "JAXSPATIAL_DATA" not in os.environ:
        print("Skipping the rice farms: JAXSPATIAL_DATA is not set.")
        return
    table = compare(rice_calls)
    print(table.round(1))
    for call in ("first", "second"):
        ours, baseline = table.loc[f"{call}_ess_per_s"]
        at_least(f"Rice farms, {call} call, times the baseline", ours / baseline, 3)


def laws() -> None:
    """The default and NumPyro, on the first scenario with each normal law."""
    models = {law: partial(build, law=law) for law in ("half_normal", "truncated_normal")}
    draws = {"interwoven": 2000, "numpyro": 500}
    report = js.bench.run(
        models, sizes=[100], methods=list(draws), draws=draws, warmup={"numpyro": 300}
    )
    rates = publish(report, "frontier_laws").to_numpy().reshape(-1, 2)
    for name, (ours, theirs) in zip(models, rates, strict=True):
        at_least(f"Times NumPyro NUTS, {name}", ours / theirs, 20)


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


def scenarios() -> None:
    """The ready sweep: posterior medians over the whole range of rho."""
    results = js.sweep.run("frontier", OUTPUT / "frontier-scenarios")
    print(repr(results).splitlines()[0])
    table = results.table.set_index(["scenario", "rho", "parameter", "measure"])
    shown = [
        ("rho", "mean"),
        ("rate", "mean"),
        ("sigma2", "mean"),
        ("", "inefficiency_correlation"),
    ]
    for (scenario, rho), theirs in zip(CELLS, PUBLISHED, strict=True):
        rows = table.loc[[(scenario, rho, *key) for key in shown]].assign(published=theirs)
        print(rows[["value", "mc_error", "published", "unconverged"]].round(4).to_string())
        name, means = f"Scenario {scenario}, rho {rho}", rows["value"].to_numpy()
        at_most(f"{name}: |mean error of rho|", abs(means[0] - rho), 0.03)
        at_most(f"{name}: % error of sigma2", abs(means[2] / 0.01 - 1) * 100, 15)
        at_least(f"{name}: 100 × correlation", 100 * means[3], 91 if scenario == 1 else 73)


if __name__ == "__main__":
    main(rice, laws, speed, pairings, scaling, scenarios)
