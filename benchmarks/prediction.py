"""Predicting 10,000 new units among 100,000 fitted ones, against the time that fitting takes."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from targets import at_most, main

import jaxspatial as js
from jaxspatial.bench.measure import peak_megabytes

ROWS, COLUMNS, NEW = 275, 400, 10_000


def _inputs(in_one_block: bool) -> tuple[pd.DataFrame, pd.DataFrame, js.Weights]:
    weights, rng = js.Weights.lattice(ROWS, COLUMNS), np.random.default_rng(0)
    x = rng.standard_normal((weights.n, 3))
    system = sparse.eye_array(weights.n) - 0.5 * weights.row_standardized().sparse
    y = spsolve(system.tocsc(), x.sum(axis=1) + rng.standard_normal(weights.n), "MMD_AT_PLUS_A")
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y, id=weights.ids)
    is_new = (np.arange(weights.n) if in_one_block else rng.permutation(weights.n)) < NEW
    return data[~is_new], data[is_new], weights


def _measure(model: Any, call: str, in_one_block: bool, options: dict) -> tuple[float, ...]:
    old, new, weights = _inputs(in_one_block)
    fitted, began = weights.subset(old["id"]), time.perf_counter()
    result = getattr(model("y ~ a + b + c", old, weights=fitted, unit="id", **options), call)()
    middle = time.perf_counter()
    table = result.predict(new, weights=weights)
    ended, y = time.perf_counter(), new["y"].to_numpy()
    covered = np.mean((table["lower"] <= y) & (y <= table["upper"]))
    return middle - began, ended - middle, peak_megabytes(), covered


def _report(model: Any, call: str, in_one_block: bool = False, **options: Any) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        job = pool.submit(_measure, model, call, in_one_block, options)
        fitting, predicting, megabytes, covered = job.result()
    print(f"{call}: {fitting:.2f} s; predict: {predicting:.2f} s; covered: {covered:.1%}")
    at_most("Predicting over fitting", predicting / fitting, 1)
    at_most("Gigabytes for both", megabytes / 1000, 2)


def lag_fit() -> None:
    _report(js.SpatialRegression, "fit")


def lag_fit_block() -> None:
    _report(js.SpatialRegression, "fit", in_one_block=True)


def lag_posterior() -> None:
    _report(js.SpatialRegression, "sample")


def lag_and_error_posterior() -> None:
    _report(js.SpatialRegression, "sample", error=True)


def ivcar_posterior() -> None:
    _report(js.IVCAR, "sample")


def by_variable() -> None:
    old, _, weights = _inputs(False)
    place = {"weights": weights.subset(old["id"]), "unit": "id"}
    fit = js.SpatialRegression("y ~ a * b + I(c**2)", old, **place).fit()
    began = time.perf_counter()
    fit.impacts(by="variable")
    print(f"Impacts by variable: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    main(
        lag_fit, lag_fit_block, lag_posterior, lag_and_error_posterior, ivcar_posterior, by_variable
    )
