"""IVCAR against its speed and memory targets. Run it while the machine is otherwise idle.

python benchmarks/ivcar.py [speed] [scaling]
"""

import sys
from pathlib import Path

import pandas as pd
from rscript import has_package, run_peer

import jaxspatial as js

OUTPUT = Path("output")
CHAINS, WARMUP = 4, 1000


def verdict(what: str, value: float, target: str, met: bool) -> None:
    print(f"{what}: {value:,.2f} (target: {target}; {'met' if met else 'MISSED'})")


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
        draws = {"collapsed": 25_000, "gibbs": 20_000, "nuts": 5000, "numpyro": slow_draws}
        report = js.bench.run("ivcar", methods=["collapsed"], draws=draws, repeats=3, **common)
        slow = ["gibbs", "nuts", "numpyro"]
        report += js.bench.run(
            "ivcar", methods=slow, draws=draws, repeats=3 if size < 1000 else 1, **common
        )
        if has_package("bayesm"):
            report = with_rivgibbs(report, size, 25_000 if size < 1000 else 5000)
        else:
            print("R's bayesm is not installed, so rivGibbs is left out.")
        reports.append(report)
    report = reports[0] + reports[1]
    print(report)
    report.to_json(OUTPUT / "ivcar_speed.json")
    report.plot().savefig(OUTPUT / "ivcar_speed.png", dpi=110)
    table = report.table.set_index(["size", "method"])
    rate = table[["ess_bulk_per_s", "ess_tail_per_s"]].min(axis=1)
    for (size, method), theirs in rate.items():
        if target := {"numpyro": 1000, "rivGibbs": 10}.get(method):
            ratio = rate[size, "collapsed"] / theirs
            verdict(f"N = {size:,}, times {method}", ratio, f"at least {target:,}", ratio >= target)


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
    draw, call = ratio["us_per_draw"], ratio["first_call_s"]
    verdict("Time per draw, 100,000 over 144", draw, "at most 1.5", draw <= 1.5)
    verdict("First call, 100,000 over 144", call, "at most 5", call <= 5)
    verdict("Peak GB at 100,000", peak, "under 2", peak < 2)


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    parts = {"speed": speed, "scaling": scaling}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
