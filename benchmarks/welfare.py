"""Exact welfare for 10,000 draws of 3,000 regions, against the paper's closed form."""

import multiprocessing
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from targets import at_most, main

import jaxspatial as js
from jaxspatial.bench.measure import peak_megabytes

DRAWS, REGIONS = 10_000, 3_000


def regions(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each region's income, threshold, and two prices before and after."""
    before = np.array([0.05, 0.09]) * rng.uniform(0.9, 1.1, (REGIONS, 2))
    after = np.array([0.04, 0.088]) * rng.uniform(0.9, 1.1, (REGIONS, 2))
    return rng.uniform(250, 600, REGIONS), rng.choice([386.0, 514.0], REGIONS), before, after


def closed_form(scale, alpha, delta, income, threshold, before, after) -> np.ndarray:
    """Equations 13 and 14, whichever fits the block chosen after the change.

    Logs are taken once for each region, and draws go in batches that stay in cache.
    """
    extra0, extra1 = ((prices[:, 1] - prices[:, 0]) * threshold for prices in (before, after))
    log0, log1 = np.log(before.T.copy()), np.log(after.T.copy())
    log_income, log_virtual = np.log(income), np.log(income + extra1)
    out = np.empty(scale.shape)
    for top in range(0, len(scale), 4):
        level, a, d = (values[top : top + 4] for values in (scale, alpha, delta))
        upper = level * np.exp(a * log1[0] + d * log_income) > threshold
        old = np.exp((1 + a) * np.where(upper, log0[1], log0[0]))
        new = np.exp((1 + a) * np.where(upper, log1[1], log1[0]))
        base = np.exp((1 - d) * np.where(upper, log_virtual, log_income))
        inner = (1 - d) / (1 + a) * (old - new) * level + base
        out[top : top + 4] = np.exp(np.log(inner) / (1 - d)) - upper * extra0 - income
    return out


def best_times(*calls: Callable[[], object]) -> np.ndarray:
    seconds = np.empty((4, len(calls)))
    for repeat, k in np.ndindex(seconds.shape):
        began = time.perf_counter()
        calls[k]()
        seconds[repeat, k] = time.perf_counter() - began
    return seconds.min(axis=0)


def _speed(name: str, typical: float, spread: float) -> None:
    rng = np.random.default_rng(0)
    income, threshold, before, after = regions(rng)
    alpha, delta = rng.normal(-0.88, 0.1, (DRAWS, 1)), rng.normal(0.3, 0.05, (DRAWS, 1))
    # `typical` is the median quantity at a price of 0.06 and an income of 400.
    scale = typical * rng.lognormal(0, spread, REGIONS) * rng.lognormal(0, 0.1, (DRAWS, REGIONS))
    scale /= 0.06**alpha * 400**delta
    demand = js.welfare.LogLinearDemand(scale, alpha, delta)
    tariffs = [js.welfare.BlockTariff(prices, [threshold]) for prices in (before, after)]

    def exact() -> np.ndarray:
        return js.welfare.equivalent_variation(demand, *tariffs, income)

    def paper() -> np.ndarray:
        return closed_form(scale, alpha, delta, income, threshold, before, after)

    began = time.perf_counter()
    gains = exact()
    print(f"First call, with any compiling: {time.perf_counter() - began:.2f} s")
    wrong = np.mean(np.abs(gains - paper()) > 1e-6)
    ours, theirs = best_times(exact, paper)
    print(f"{name}: exact {ours:.2f} s; closed form {theirs:.2f} s, wrong in {wrong:.0%} of cases")
    at_most("Our time over the closed form's", ours / theirs, 3)


def speed() -> None:
    _speed("Quantities as in the paper, 235 ± 118", 210, 0.47)
    _speed("Quantities centred on the kink", 450, 0.47)


def _from_posterior() -> tuple[float, float]:
    rng, weights = np.random.default_rng(0), js.Weights.lattice(50, 60)
    income, threshold, before, after = regions(rng)
    z, shock = rng.normal(0, 0.2, (2, REGIONS))
    price = 0.06 * np.exp(z + 0.5 * shock)
    waves = 0.3 * np.sin(np.arange(REGIONS) // 60 / 5)
    use = 3 * price**-0.88 * income**0.3 * np.exp(waves + shock + rng.normal(0, 0.1, REGIONS))
    data = pd.DataFrame({"use": use, "price": price, "income": income, "z": z})
    formula = "np.log(use) ~ np.log(income) + [np.log(price) ~ z]"
    post = js.IVCAR(formula, data, weights=weights).sample(draws=DRAWS // 4)
    began = time.perf_counter()
    demand = js.welfare.LogLinearDemand.from_posterior(
        post, price="np.log(price)", income="np.log(income)", draws=DRAWS // 4
    )
    tariffs = [
        js.welfare.BlockTariff(pd.DataFrame(prices), pd.Series(threshold))
        for prices in (before, after)
    ]
    result = js.welfare.incidence(demand, *tariffs)
    print(f"Shape {result.draws.shape}, {len(result.by_region()):,} rows by region")
    print(result.by_group().round(5).to_string())
    return time.perf_counter() - began, peak_megabytes() / 1000


def memory() -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, peak = pool.apply(_from_posterior)
    at_most(f"Peak GB from a posterior to the tables, with effects ({seconds:.0f} s)", peak, 2)


if __name__ == "__main__":
    main(speed, memory)
