"""SpatialRegression against its speed and memory targets.

Set NEIGHBAYES_PYTHON to the interpreter of an environment that has neighbayes to include it.
"""

import multiprocessing
import os
import time

import numpy as np
import pandas as pd
from outside import has_r_package, run_peer
from targets import at_least, at_most, main, publish

import jaxspatial as js
from jaxspatial.bench.measure import peak_megabytes
from jaxspatial.models.regression.simulate import simulate

TERMS = ["pc_college", "pc_homeownership", "pc_income"]


def peer_inputs(table: pd.DataFrame, weights: js.Weights) -> dict[str, pd.DataFrame]:
    links = weights.sparse.tocoo()
    return {"data": table, "links": pd.DataFrame({"from": links.row + 1, "to": links.col + 1})}


def speed() -> None:
    """Whole calls, from the DataFrame to the draws."""
    report = js.bench.run("lag-counties", draws=2000, repeats=2)
    ours = report.table.set_index("method").loc["collapsed"]
    calls = {"jaxspatial": ours[["first_call_s", "later_call_s"]].to_numpy(float)}
    data, weights = js.datasets.elect80("k4")
    data = np.log(data.set_index("FIPS").loc[weights.ids, ["pc_turnout", *TERMS]])
    inputs = peer_inputs(data.rename(columns={"pc_turnout": "y"}), weights)
    peers = {
        "spBreg_lag": has_r_package("spatialreg") and ("spatialreg.R", inputs, "bayes"),
        "spBreg_lag, one chain": has_r_package("spatialreg") and ("spatialreg.R", inputs, "long"),
        "neighbayes": "NEIGHBAYES_PYTHON" in os.environ and ("neighbayes_lag.py", inputs),
    }
    names = ["beta[Intercept]", *(f"beta[np.log({term})]" for term in TERMS), "rho_lag", "sigma2"]
    for peer, command in peers.items():
        if not command:
            print(f"{peer} is not installed, so it is left out.")
            continue
        out = run_peer(*command)
        calls[peer] = out["seconds"]["seconds"].to_numpy()
        draws = dict(zip(names, out["result"].to_numpy().T.reshape(6, 4, -1), strict=True))
        # neighbayes has informative priors, and spBreg_lag draws rho on a grid.
        seconds = {"sampling": calls[peer][1]}
        report = report.with_peer("lag-counties", peer, draws, seconds, same_posterior=False)
    publish(report, "regression_speed")
    sizes = report.table.set_index("method").rename({"collapsed": "jaxspatial"})[
        ["ess_bulk", "ess_tail"]
    ]
    table = pd.DataFrame(calls, index=["first call", "second call"]).T
    rates = table.rdiv(sizes.min(axis=1)[table.index], axis=0)
    print(
        pd.concat({"seconds": table, "effective draws per second": rates}, axis=1)
        .round(2)
        .to_string()
    )
    if len(rates) > 1:
        for call, target in zip(rates, (2, 25), strict=True):
            at_least(
                f"Times the faster peer, {call}",
                rates[call].iloc[0] / rates[call][1:].max(),
                target,
            )


def _fit(data: pd.DataFrame, weights: js.Weights) -> tuple[js.SpatialFit, float]:
    began = time.perf_counter()
    fit = js.SpatialRegression("y ~ x1 + x2", data, weights=weights, unit="id").fit()
    return fit, time.perf_counter() - began


def likelihood() -> None:
    data, weights = simulate(25_000)
    fit, seconds = [_fit(data, weights) for _ in range(2)][1]
    print(f"N = 25,000, second call: {seconds:.2f} s, rho_lag {fit.params['rho_lag']:.6f}")
    if has_r_package("spatialreg"):
        out = run_peer("spatialreg.R", peer_inputs(data[["y", "x1", "x2"]], weights), "ml")
        theirs = out["seconds"]["seconds"][1]
        print(f"spatialreg, method='Matrix': {theirs:.2f} s, rho {out['result']['rho'].item():.6f}")
        at_most("Our time over spatialreg's", seconds / theirs, 1)


def _large_fit() -> tuple[float, float]:
    inputs, began = simulate(250_000), time.perf_counter()
    print(_fit(*inputs)[0].impacts().round(4))
    return time.perf_counter() - began, peak_megabytes() / 1000


def memory() -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, peak = pool.apply(_large_fit)
    at_most(f"Peak GB at N = 250,000, with standard errors and impacts ({seconds:.0f} s)", peak, 4)


if __name__ == "__main__":
    main(speed, likelihood, memory)
