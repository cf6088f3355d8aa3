"""What the benchmark scripts share: their output folder, verdicts and command line."""

import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import jaxspatial as js

OUTPUT = Path("output")


def _verdict(what: str, value: float, target: str, met: bool) -> None:
    print(f"{what}: {value:,.2f} (target: {target}; {'met' if met else 'MISSED'})")


def at_least(what: str, value: float, target: float) -> None:
    _verdict(what, value, f"at least {target:,}", value >= target)


def at_most(what: str, value: float, target: float) -> None:
    _verdict(what, value, f"at most {target:,}", value <= target)


def publish(report: js.bench.Report, name: str) -> pd.Series:
    """Print and save a report. Returns the lower of bulk and tail ESS per second."""
    print(report)
    report.to_json(OUTPUT / f"{name}.json")
    report.plot().savefig(OUTPUT / f"{name}.png", dpi=110)
    table = report.table.set_index(["size", "method"])
    return table[["ess_bulk_per_s", "ess_tail_per_s"]].min(axis=1)


def main(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"usage: python {sys.argv[0]} [{'] ['.join(by_name)}]")
    OUTPUT.mkdir(exist_ok=True)
    for name in sys.argv[1:] or by_name:
        by_name[name]()
