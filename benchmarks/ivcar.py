"""IVCAR against its speed and memory targets. Run it while the machine is otherwise idle."""

import pandas as pd
from outside import has_r_package, run_peer
from targets import at_least, at_most, main, publish

import jaxspatial as js

CHAINS, WARMUP = 4, 1000


def with_rivgibbs(report: js.bench.Report, size: int, draws: int) -> js.bench.Report:
    """Add the fastest of three runs of bayesm."""
    data = js.IVCAR.simulate(size)[0]
    runs = [run_peer("rivgibbs.R", {"data": data}, WARMUP, draws, CHAINS) for _ in range(3)]
    best = min(runs, key=lambda run: run["seconds"]["sampling"].item())
    chains = {name: column.to_numpy().reshape(CHAINS, -1) for name, column in best["draws"].items()}
    seconds = best["seconds"].iloc[0].to_dict()
    return report.with_peer("ivcar", "rivGibbs", chains, seconds, size=size, same_posterior=False)


def speed() -> None:
    """Effective draws per second. Each method runs long enough for its ESS to mean something."""
    reports = []
    for size, slow_draws in ((144, 10_000), (3136, 4000)):
        common = {"sizes": [size], "chains": CHAINS, "warmup": WARMUP}
        draws = {"collapsed": 100_000, "gibbs": 20_000, "nuts": 5000, "numpyro": slow_draws}
        report = js.bench.run("ivcar", methods=["collapsed"], draws=draws, repeats=3, **common)
        slow = ["gibbs", "nuts", "numpyro"]
        report += js.bench.run(
            "ivcar", methods=slow, draws=draws, repeats=3 if size < 1000 else 1, **common
        )
        if has_r_package("bayesm"):
            report = with_rivgibbs(report, size, 25_000 if size < 1000 else 5000)
        else:
            print("R's bayesm is not installed, so rivGibbs is left out.")
        reports.append(report)
    rate = publish(reports[0] + reports[1], "ivcar_speed")
    for (size, method), theirs in rate.items():
        if target := {"numpyro": 1000, "rivGibbs": 10}.get(method):
            at_least(f"N = {size:,}, times {method}", rate[size, "collapsed"] / theirs, target)


def scaling() -> None:
    """Medians of five rounds, each with both sizes, so that drift in the machine hits both."""
    common = {"methods": ["collapsed"], "sizes": [144, 100_000]}
    first = pd.concat(js.bench.run("ivcar", repeats=2, **common).table for _ in range(5))
    long = pd.concat(js.bench.run("ivcar", draws=100_000, **common).table for _ in range(5))
    columns = ["setup_s", "compile_s", "first_call_s", "later_call_s", "peak_mb"]
    table = first.groupby("size")[columns].median()
    table["us_per_draw"] = 1e6 * long.groupby("size")["sampling_s"].median() / (CHAINS * 100_000)
    print(table.round(2).to_string())
    ratio, peak = table.loc[100_000] / table.loc[144], first["peak_mb"].max() / 1000
    at_most("Time per draw, 100,000 over 144", ratio["us_per_draw"], 1.5)
    at_most("First call, 100,000 over 144", ratio["first_call_s"], 5)
    at_most("Peak GB at 100,000", peak, 2)


if __name__ == "__main__":
    main(speed, scaling)
