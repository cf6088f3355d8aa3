"""SpatialFrontier against its speed and memory targets, and on the published scenarios."""

import itertools
from functools import partial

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


def build(n: int, scenario: int, spillover: float) -> js.SpatialFrontier:
    data, w = js.SpatialFrontier.simulate(n, scenario=scenario, rho=spillover)
    return js.SpatialFrontier("y ~ x", data, weights=w, unit="firm", time="year")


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
    main(speed, pairings, scaling, scenarios)
