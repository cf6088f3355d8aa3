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

HAS_NEIGHBAYES = "NEIGHBAYES_PYTHON" in os.environ
TERMS = ["pc_college", "pc_homeownership", "pc_income"]


def peer_inputs(table: pd.DataFrame, weights: js.Weights) -> dict[str, pd.DataFrame]:
    links = weights.sparse.tocoo()
    return {"data": table, "links": pd.DataFrame({"from": links.row + 1, "to": links.col + 1})}


def _against_peers(
    case: str, size: int | None, names: list[str], peers: dict[str, tuple | bool]
) -> pd.DataFrame:
    """Effective draws per second of whole calls, from the DataFrame to the draws."""
    report = js.bench.run(case, methods="collapsed", draws=2000, repeats=2)
    calls = {"collapsed": report.table.loc[0, ["first_call_s", "later_call_s"]].to_numpy(float)}
    for peer, command in peers.items():
        if not isinstance(command, tuple):
            print(f"{peer} is not installed, so it is left out.")
            continue
        out = run_peer(*command)
        calls[peer] = out["seconds"]["seconds"].to_numpy()
        draws = dict(zip(names, out["result"].to_numpy().T.reshape(len(names), 4, -1), strict=True))
        # neighbayes has informative priors, and spBreg_lag draws rho on a grid.
        seconds = {"sampling": calls[peer][1]}
        report = report.with_peer(case, peer, draws, seconds, size=size, same_posterior=False)
    publish(report, case)
    sizes = report.table.set_index("method")[["ess_bulk", "ess_tail"]].min(axis=1)
    table = pd.DataFrame(calls, index=["first call", "second call"]).T
    rates = table.rdiv(sizes, axis=0).loc[table.index]
    print(pd.concat({"seconds": table, "draws per second": rates}, axis=1).round(2).to_string())
    return rates


def speed() -> None:
    data, weights = js.datasets.elect80("k4")
    data = np.log(data.set_index("FIPS").loc[weights.ids, ["pc_turnout", *TERMS]])
    inputs = peer_inputs(data.rename(columns={"pc_turnout": "y"}), weights)
    peers = {
        "spBreg_lag": has_r_package("spatialreg") and ("spatialreg.R", inputs, "bayes"),
        "spBreg_lag, one chain": has_r_package("spatialreg") and ("spatialreg.R", inputs, "long"),
        "neighbayes": HAS_NEIGHBAYES and ("neighbayes_lag.py", inputs),
    }
    names = ["beta[Intercept]", *(f"beta[np.log({term})]" for term in TERMS), "rho_lag", "sigma2"]
    rates = _against_peers("lag-counties", None, names, peers)
    for call, target in zip(rates, (2, 25), strict=True) if len(rates) > 1 else ():
        at_least(
            f"Times the faster peer, {call}", rates[call].iloc[0] / rates[call][1:].max(), target
        )


def panel() -> None:
    """The fixed-effects lag model at N = 121 and T = 12."""
    inputs = peer_inputs(*simulate(121, periods=12))
    peers = {
        f"neighbayes {sampler}": HAS_NEIGHBAYES and ("neighbayes_panel.py", inputs, sampler)
        for sampler in ("nuts", "gibbs")
    }
    rates = _against_peers("panel", 121, ["beta[x1]", "beta[x2]", "rho_lag", "sigma2"], peers)
    if HAS_NEIGHBAYES:
        ratio = rates["second call"]["collapsed"] / rates["second call"]["neighbayes nuts"]
        at_least("Times neighbayes' NUTS, second call", ratio, 25)


def _fit(data: pd.DataFrame, weights: js.Weights) -> tuple[js.SpatialFit, float]:
    began = time.perf_counter()
    fit = js.SpatialRegression("y ~ x1 + x2", data, weights=weights, unit="id").fit()
    return fit, time.perf_counter() - began


def likelihood() -> None:
    data, weights = simulate(25_000)
    # Each call gets weights of its own, so that the second reuses no work on them.
    fit, seconds = [_fit(data, weights.with_ids(weights.ids)) for _ in range(2)][1]
    print(f"N = 25,000, second call: {seconds:.2f} s, rho_lag {fit.params['rho_lag']:.6f}")
    if has_r_package("spatialreg"):
        out = run_peer("spatialreg.R", peer_inputs(data[["y", "x1", "x2"]], weights), "ml")
        theirs = out["seconds"]["seconds"][1]
        print(f"spatialreg, method='Matrix': {theirs:.2f} s, rho {out['result']['rho'].item():.6f}")
        at_least("Times spatialreg", theirs / seconds, 5)


def _large_fit() -> tuple[float, float]:
    inputs, began = simulate(250_000), time.perf_counter()
    print(_fit(*inputs)[0].impacts().round(4))
    return time.perf_counter() - began, peak_megabytes() / 1000


def _large_panel() -> tuple[float, float]:
    (data, weights), began = simulate(10_000, periods=12), time.perf_counter()
    options = {"unit": "id", "time": "time", "error": True, "effects": "random"}
    model = js.SpatialRegression("y ~ x1 + x2", data, weights=weights, **options)
    print(model.fit(), model.sample().impacts().round(4), sep="\n")
    return time.perf_counter() - began, peak_megabytes() / 1000


def memory() -> None:
    for name, job in (("N = 250,000, fit", _large_fit), ("N = 10,000, T = 12", _large_panel)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, peak = pool.apply(job)
        at_most(f"Peak GB at {name}, with impacts ({seconds:.0f} s)", peak, 4)


if __name__ == "__main__":
    main(speed, panel, likelihood, memory)
