"""Global statistics of one variable. Moments are those under random relabelling."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, check_choice, check_count
from jaxspatial.stats.common import join_values, normal_test, permutation_p_value
from jaxspatial.weights.core import Weights

_BATCH = 2**21  # units × permutations at once


def prepare(weights: Weights, standardize: bool) -> sparse.csr_array:
    """The matrix without self-links, row-standardised or not."""
    weights = weights.without_self_links()
    return (weights.row_standardized() if standardize else weights).sparse


def _cross_product_moments(w: sparse.csr_array, x: np.ndarray) -> tuple[float, float]:
    """The mean and variance of x′Wx over all permutations of x (Mantel)."""
    n, both = float(len(x)), w + w.T
    s0, s1, s2 = w.sum(), np.sum(both.data**2) / 2, np.sum(both.sum(axis=1) ** 2)
    t0 = x.sum() ** 2 - x @ x
    t1, t2 = 2 * ((x @ x) ** 2 - np.sum(x**4)), np.sum((2 * x * (x.sum() - x)) ** 2)
    pairs = n * (n - 1)
    square = s1 * t1 / (2 * pairs) + (s2 - 2 * s1) * (t2 - 2 * t1) / (4 * pairs * (n - 2))
    square += (s0**2 + s1 - s2) * (t0**2 + t1 - t2) / (pairs * (n - 2) * (n - 3))
    return s0 * t0 / pairs, square - (s0 * t0 / pairs) ** 2


def _cross_product_test(
    name: str, w: sparse.csr_array, x: np.ndarray, scale: float, permutations: int, seed: int
) -> pd.Series:
    observed, (mean, variance) = x @ (w @ x), _cross_product_moments(w, x)
    result = normal_test(name, scale * observed, scale * mean, scale**2 * variance)
    if check_count("permutations", permutations, 0):
        rng, step = np.random.default_rng(check_count("seed", seed, 0)), max(1, _BATCH // len(x))
        gaps = []
        for start in range(0, permutations, step):
            shuffled = rng.permuted(np.tile(x, (min(step, permutations - start), 1)), axis=1).T
            gaps.append(np.einsum("ik,ik->k", shuffled, w @ shuffled) - observed)
        gap, tie = np.concatenate(gaps), 1e-12 * abs(observed)
        result["p_permutation"] = permutation_p_value(
            np.sum(gap >= -tie), np.sum(gap <= tie), permutations
        )
    return result


def moran(
    values: Any, weights: Any, *, standardize: bool = True, permutations: int = 0, seed: int = 0
) -> pd.Series:
    """Moran's I, with its mean, variance, z and two-sided p-value.

    Args:
        values: A Series indexed by id, or an array in the order of the weights.
        permutations: If positive, adds `p_permutation`.
    """
    x, weights = join_values(values, weights)
    w, z = prepare(weights, standardize), ((x - x.mean()) / x.std()).to_numpy()
    return _cross_product_test("Moran's I", w, z, len(z) / w.sum() / (z @ z), permutations, seed)


def getis_ord(
    values: Any, weights: Any, *, standardize: bool = False, permutations: int = 0, seed: int = 0
) -> pd.Series:
    """Getis and Ord's global G of a non-negative variable. Arguments are as for `moran`."""
    x, weights = join_values(values, weights)
    if x.min() < 0 or np.count_nonzero(x) < 2:
        raise InputError("G needs a variable that is never negative, and positive twice or more.")
    z = (x / x.mean()).to_numpy()
    scale = 1 / (z.sum() ** 2 - z @ z)
    return _cross_product_test("G", prepare(weights, standardize), z, scale, permutations, seed)


def correlogram(
    values: Any,
    weights: Any,
    orders: int = 8,
    *,
    statistic: str = "moran",
    permutations: int = 0,
    seed: int = 0,
) -> pd.DataFrame:
    """`moran` or `getis_ord` among neighbours of each order from 1 to `orders`.

    An order that no pair of units reaches gets a row of NaN.
    """
    check_choice("statistic", statistic, ("moran", "getis_ord"))
    (x, weights), rows = join_values(values, weights), {}
    test = moran if statistic == "moran" else getis_ord
    for order in range(1, check_count("orders", orders) + 1):
        ring = weights.higher_order(order)
        if ring.n_links == 0:
            break
        rows[order] = test(x, ring, permutations=permutations, seed=seed)
    table = pd.DataFrame(rows).T.reindex(range(1, orders + 1)).rename_axis("order")
    table.attrs["statistic"] = rows[1].name
    return table
