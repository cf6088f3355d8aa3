"""Data that the project may not ship, read from the folder named by JAXSPATIAL_DATA."""

import os
import sys
from pathlib import Path

import pandas as pd

import jaxspatial as js

KLEM_PRICES = ["pk", "pl", "pe", "pm"]


def klem_system(**options: object) -> js.CostSystem:
    """The 30-parameter Generalized Leontief system on Berndt and Wood's data."""
    path = Path(os.environ.get("JAXSPATIAL_DATA", "")) / "klem.csv"
    if not path.is_file():
        sys.exit(
            "This needs klem.csv. Set JAXSPATIAL_DATA to its folder; see docs/architecture.md."
        )
    data = pd.read_csv(path, index_col="year").assign(t=range(1, 26))
    columns = {"prices": KLEM_PRICES, "quantities": ["qk", "ql", "qe", "qm"]}
    return js.CostSystem(data, **columns, output="y", time="t", **options)


def klem_box(low: float, high: float, **others: float) -> js.Box:
    """A cube of prices, over the observed output and time unless they are fixed."""
    return js.Box(dict.fromkeys(KLEM_PRICES, (low, high)) | others)
