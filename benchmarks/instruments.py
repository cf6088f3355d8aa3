"""Spatial 2SLS and GMM against spreg, and Conley's errors against their memory target.

The counties are read from the folder casebook under JAXSPATIAL_DATA.
"""

import contextlib
import io
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from targets import at_least, at_most, main

import jaxspatial as js
from jaxspatial.bench.measure import peak_megabytes

CASEBOOK = Path(os.environ.get("JAXSPATIAL_DATA", "")) / "casebook"
TERMS, INSTRUMENTS = ["RD90", "PS90", "MA90", "DV90"], ["FH90", "FP89", "GI89"]


def _milliseconds(call: Callable[[], object]) -> float:
    """The median of the calls after the first."""
    times = []
    for _ in range(12):
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            call()
        times.append(time.perf_counter() - start)
    return 1000 * float(np.median(times[1:]))


def counties() -> None:
    import libpysal
    import spreg

    if not CASEBOOK.is_dir():
        sys.exit("This needs casebook/nat.csv under JAXSPATIAL_DATA; see docs/instruments.md.")
    data, ours = pd.read_csv(CASEBOOK / "nat.csv"), js.Weights.read(CASEBOOK / "nat.gal")
    theirs = libpysal.io.open(str(CASEBOOK / "nat.gal")).read()
    theirs.transform = "r"
    y, x, price, z = (data[c].to_numpy() for c in (["HR90"], TERMS, ["UE90"], INSTRUMENTS))
    # A fit of ours computes no impacts, so spreg is spared them.

    peers = {
        "2SLS": (partial(spreg.GM_Lag, robust="white", w_lags=2, spat_impacts=None), "2sls", {}),
        "GMM, error": (None, "gmm", {"lag": False, "error": True}),
        "GMM, both": (partial(spreg.GM_Combo_Het, w_lags=2), "gmm", {"error": True}),
    }
    rows = {}
    for name, (peer, method, terms) in peers.items():
        for endogenous in (False, True):
            last = f"[UE90 ~ {' + '.join(INSTRUMENTS)}]" if endogenous else "UE90"
            formula = f"HR90 ~ {' + '.join(TERMS)} + {last}"
            build = partial(
                js.SpatialRegression, formula, data, weights=ours, unit="FIPSNO", **terms
            )
            call = peer or (spreg.GM_Endog_Error_Het if endogenous else spreg.GM_Error_Het)
            columns = (y, x, price, z) if endogenous else (y, np.hstack([x, price]))
            rows[name + ", endogenous" * endogenous] = {
                "spreg": _milliseconds(partial(call, *columns, w=theirs)),
                "fit": _milliseconds(partial(build().fit, method, cov="robust")),
                "build": _milliseconds(build),
            }
    table = pd.DataFrame(rows).T
    table["ratio"] = table["spreg"] / table["fit"]
    table["with build"] = table["spreg"] / (table["fit"] + table["build"])
    print("Milliseconds:", table.round(1), sep="\n")
    at_least("spreg's time over a fit's, at worst", table["ratio"].min(), 2)


def _conley(cutoff: float) -> dict[str, float]:
    rng, weights = np.random.default_rng(0), js.Weights.lattice(500, 500)
    data = pd.DataFrame(rng.standard_normal((weights.n, 4)), columns=["x", "z", "price", "y"])
    data["price"] += data["z"] + data["y"]
    data["y"] += data["x"] - data["price"]
    data["north"], data["east"] = np.divmod(data.index, 500)
    data["id"] = weights.ids
    model = js.SpatialRegression("y ~ x + [price ~ z]", data, weights=weights, unit="id")
    start = time.process_time()
    model.fit("2sls", cov="conley", coords=["east", "north"], cutoff=cutoff)
    return {"CPU seconds": time.process_time() - start, "megabytes": peak_megabytes()}


def conley() -> None:
    rows = {}
    for cutoff in (5, 15):  # about 80 and 700 neighbours, each run in a fresh process
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[cutoff] = pool.submit(_conley, cutoff).result()
    table = pd.DataFrame(rows).T.rename_axis("cutoff")
    print(table.round(1))
    at_most("Gigabytes at 250,000 units", table["megabytes"].max() / 1000, 4)


if __name__ == "__main__":
    main(counties, conley)
