"""Finding collinear columns, whatever their scale and mean."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jaxspatial._errors import InputError, listing
from jaxspatial.data.formula import INTERCEPT

_TOLERANCE = 1e-7  # of a centred column's length, left over after the columns before it
_BLOCK_ENTRIES = 2**15
ROUNDING = 8 * np.finfo(float).eps  # of a column's largest value, in each of its entries


def first_dependent(r: np.ndarray, noise: np.ndarray, tolerance: float) -> int | None:
    """From the R of columns of length one, the first of which little but rounding is left.

    `noise` is the length of each column's rounding error. It matters beside a large mean.
    """
    left = np.abs(np.diag(r))
    for k in np.flatnonzero(left < tolerance + 1e3 * np.maximum.accumulate(noise)[: len(left)]):
        loadings = solve_triangular(r[:k, :k], r[:k, k]) if k else np.empty(0)
        if left[k] < max(tolerance, noise[k] + np.abs(loadings) @ noise[:k]):
            return int(k)
    return None


def triangle(columns: np.ndarray) -> np.ndarray:
    """The R of a QR factorization. Long columns are taken in blocks that fit the cache."""
    rows = max(_BLOCK_ENTRIES // max(columns.shape[1], 1), 50 * columns.shape[1])
    if len(columns) > 2 * rows:
        blocks = np.split(columns, range(rows, len(columns), rows))
        columns = np.vstack([np.linalg.qr(block, mode="r") for block in blocks])
    return np.asarray(np.linalg.qr(columns, mode="r"))


def find_dependence(columns: pd.DataFrame) -> tuple[str, list[str]] | None:
    """The first column that those before it determine, and the ones that do."""
    names, values = list(columns.columns), np.array(columns.to_numpy(dtype=float), order="F")
    size = np.maximum(values.max(axis=0), -values.min(axis=0))
    for k in np.flatnonzero(size == 0)[:1]:
        return names[k], []
    values /= size
    means = np.zeros(len(names))
    if centred := names[0] == INTERCEPT:
        means[1:] = values[:, 1:].mean(axis=0)
        values -= means
        for k in 1 + np.flatnonzero(np.ptp(values[:, 1:], axis=0) < 2e-14)[:1]:
            return names[k], [INTERCEPT]
    lengths = np.sqrt(np.einsum("ij,ij->j", values, values))
    values /= lengths
    r = triangle(values)
    noise = ROUNDING * np.sqrt(len(values)) / lengths
    if (found := first_dependent(r, noise, _TOLERANCE)) is None:
        return (names[len(r)], names[: len(r)]) if len(r) < len(names) else None
    k = found
    loadings = solve_triangular(r[:k, :k], r[:k, k])
    involved = np.abs(loadings) > max(1e-5, noise[: k + 1].max())
    offset = means[k] - lengths[k] * (loadings / lengths[:k]) @ means[:k]
    involved[0] |= centred and abs(offset) > _TOLERANCE
    return names[k], [names[j] for j in np.flatnonzero(involved)]


def check_full_rank(columns: pd.DataFrame, advice: str = "Remove one of them.") -> None:
    """Refuse collinear columns, naming them."""
    found = find_dependence(columns)
    if found is None:
        return
    name, others = found
    if not others:
        raise InputError(f"{name!r} is zero in every row. Remove it.")
    if others == [INTERCEPT]:
        raise InputError(f"{name!r} is constant, so it is collinear with the Intercept. {advice}")
    raise InputError(f"{name!r} is collinear with {listing(others, 12)}. {advice}")
