"""MinimumDistancePanel against its speed, memory and coverage targets.

`speed` needs spreg. `coverage` can take half an hour.
"""

import contextlib
import importlib.util
import io
import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from targets import OUTPUT, at_least, at_most, main

import jaxspatial as js
from jaxspatial.bench.measure import peak_megabytes
from jaxspatial.models.distance.first_stage import fit_periods
from jaxspatial.models.distance.simulate import simulate

UNITS, PERIODS, REPLICATIONS = 115, 12, 1000


def graphs() -> dict[str, js.Weights]:
    points = np.random.default_rng(0).random((UNITS, 2))
    return {
        "5 nearest": js.Weights.knn(points, 5, ids=range(UNITS)),
        "quartile band": js.Weights.distance_band(
            points, 0.25, 0.75, quantiles=True, ids=range(UNITS)
        ),
        "rook": js.Weights.lattice(5, UNITS // 5),
    }


def build(data: pd.DataFrame, weights: js.Weights) -> js.MinimumDistancePanel:
    formula = "y ~ " + " + ".join(data.filter(like="x"))
    return js.MinimumDistancePanel(formula, data, weights=weights, unit="id", time="time")


def _timed(call: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _spreg_loop(periods: list[tuple[np.ndarray, np.ndarray]], w: object, method: str) -> list:
    from spreg import ML_Lag

    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return [ML_Lag(y, x, w, method=method, spat_impacts=None).rho for y, x in periods]


def _race(data: pd.DataFrame, weights: js.Weights) -> pd.Series:
    """Least seconds over interleaved calls after a first, both sides starting from arrays."""
    from libpysal.weights import WSP

    w = WSP(weights.row_standardized().sparse).to_W(silence_warnings=True)
    periods = [
        (rows[["y"]].to_numpy(), rows.filter(like="x").to_numpy())
        for _, rows in data.groupby("time")
    ]
    rounds = []
    for _ in range(6):
        seconds = {}
        # A new model each time, so that W's spectrum is not carried over.
        seconds["first stage"], (first, _) = _timed(
            partial(fit_periods, build(data, weights)._panel)
        )
        seconds["table to pooled fit"] = _timed(lambda: build(data, weights).fit())[0]
        for method in ("full", "ord"):
            seconds[f"spreg {method}"], rho = _timed(partial(_spreg_loop, periods, w, method))
            np.testing.assert_allclose(first.estimates[:, -2].clip(-1, 1), rho, atol=1e-4)
        rounds.append(seconds)
    return pd.DataFrame(rounds)[1:].min()


def speed() -> None:
    """Estimates and standard errors of every period, against spreg at its faster method."""
    if importlib.util.find_spec("spreg") is None:
        print("spreg is not installed, so the speed comparison is left out.")
        return
    races = {name: _race(simulate(w, PERIODS, 11)[0], w) for name, w in graphs().items()}
    table = pd.DataFrame(races).T
    print(f"Milliseconds at N = {UNITS}, T = {PERIODS}, with 11 regressors")
    print((1000 * table).round(1).to_string())
    for name, row in table.iterrows():
        ratio = row.filter(like="spreg").min() / row["first stage"]
        at_least(f"First stage, times a loop over ML_Lag, {name}", ratio, 10)


def _large_fit() -> tuple[float, float]:
    weights = js.Weights.lattice(100, 100)
    data, began = simulate(weights, PERIODS, 11)[0], time.perf_counter()
    fit = build(data, weights).fit()
    print(fit.by_period()["p_value"].round(3).T.to_string())
    print(fit.elasticities(total=True).head(3).round(4).to_string())
    return time.perf_counter() - began, peak_megabytes() / 1000


def memory() -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, peak = pool.apply(_large_fit)
    at_most(f"Peak GB at N = 10,000 and T = 12, with diagnostics ({seconds:.0f} s)", peak, 4)


def _replicate(weights: js.Weights, regressors: int, skewed: bool) -> pd.DataFrame:
    """Percentages of intervals that cover, and of tests that reject, for each estimator."""
    estimators = [("common_slopes", "closed_form"), ("equal", "closed_form")]
    estimators.append(("common_slopes", "uncorrected"))
    if PERIODS * (regressors + 2) < UNITS:
        estimators.append(("common_slopes", "outer_product"))
    outcomes: dict[tuple[str, str], list[list[bool]]] = {key: [] for key in estimators}
    for seed in range(REPLICATIONS):
        data, truth = simulate(weights, PERIODS, regressors, skewed=skewed, seed=seed)
        model = build(data, weights)
        for (restriction, covariance), found in outcomes.items():
            fit = model.fit(restriction, covariance=covariance)
            expected = truth[[name.partition("[")[0] for name in fit.params.index]].to_numpy()
            row = (fit.params - expected).abs() < 1.959964 * fit.bse
            found.append([*row, fit.specification_test()["p_value"] < 0.05])
    rows = {}
    for key, found in outcomes.items():
        *terms, rho, size = 100 * np.mean(found, axis=0)
        rows[key] = {
            "lowest term": min(terms),
            "highest term": max(terms),
            "rho": rho,
            "size": size,
        }
    return pd.DataFrame(rows).T


def coverage() -> None:
    """95% intervals and 5% tests, with errors that follow an AR(1) of 0.6 over time."""
    # The band leaves ρ so uncertain that a few estimates reach 1. They count like any other.
    warnings.filterwarnings("ignore", ".*reaches a bound")
    maps = graphs()
    designs = [("5 nearest", k, errors) for k in (2, 11) for errors in ("normal", "skewed")]
    designs += [("quartile band", 2, "normal"), ("quartile band", 11, "skewed")]
    table = pd.concat(
        {(w, k, errors): _replicate(maps[w], k, errors == "skewed") for w, k, errors in designs}
    ).rename_axis(["weights", "regressors", "errors", "restriction", "covariance"])
    table.to_csv(OUTPUT / "minimum_distance_coverage.csv")
    print(table.round(1).to_string())
    default = table.xs("closed_form", level="covariance")
    at_least("Lowest coverage, %", default.drop(columns="size").min(axis=None), 92)
    at_most("Highest coverage, %", default.drop(columns="size").max(axis=None), 97)
    at_most("Largest size of the specification test, %", default["size"].max(), 10)


if __name__ == "__main__":
    main(speed, memory, coverage)
