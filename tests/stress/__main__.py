"""The stress suite. It fails on a wrong answer with no warning, an error, or 2% of warnings."""

import argparse
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from stress.runner import FAILURES, FAMILIES, family_module, solve

MOST_WARNED = 0.02


def solve_all(family, seeds):
    outcomes = []
    for seed in seeds:
        outcomes.append(outcome := solve(family, seed))
        if outcome.verdict != "right":
            print(outcome, flush=True)
    return outcomes


def main():
    parser = argparse.ArgumentParser(prog="python -m stress", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"some of {', '.join(FAMILIES)}")
    parser.add_argument("--share", type=float, default=1.0, help="of each family's full count")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="just these problems")
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    names, seeds = given.families or FAMILIES, []
    for name in names:
        count = math.ceil(given.share * family_module(name).COUNT)
        seeds.append(given.seeds or range(given.first, given.first + count))
    if given.workers == 1:
        parts = list(map(solve_all, names, seeds))
    else:
        with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:
            parts = list(pool.map(solve_all, names, seeds))
    table = pd.DataFrame([outcome for part in parts for outcome in part])
    counts = pd.crosstab(table["family"], table["verdict"], margins=True)
    print(counts.assign(cpu_seconds=table.groupby("family")["seconds"].sum().round()).to_string())
    warned = table["verdict"].str.contains("warned").mean()
    print(f"{warned:.1%} of {len(table):,} problems gave a warning.")
    return int(table["verdict"].isin(FAILURES).any() or warned >= MOST_WARNED)


if __name__ == "__main__":
    sys.exit(main())
