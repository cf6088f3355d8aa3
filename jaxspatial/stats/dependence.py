"""Pesaran's test for correlation between the units of a panel."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, listing, warn
from jaxspatial._memory import check_fits
from jaxspatial.diagnostics.panel_tests import lacks_period_means
from jaxspatial.stats.common import normal_test
from jaxspatial.weights.core import as_weights
from jaxspatial.weights.ids import as_labels, locate

_BATCH_VALUES = 2**20
_CONSTANT = 1e-10  # of a unit's own spread: less than this over some periods is none
_MOST_VARIANCE = 1.2  # of the statistic under the null, where it is taken to be 1


def _table(residuals: Any) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Values by (unit, period) with zeros for gaps, where there are values, and the units."""
    values = residuals.residuals() if callable(getattr(residuals, "residuals", None)) else residuals
    if not isinstance(values, pd.Series) or values.index.nlevels != 2:
        raise InputError(
            "pesaran_cd needs the fit of a panel, or a Series indexed by (unit, time), as in "
            "data.set_index(['id', 'year'])['x']."
        )
    if not pd.api.types.is_numeric_dtype(values):
        raise InputError(f"pesaran_cd needs numbers, and these are of type {values.dtype}.")
    if (repeated := values.index.duplicated()).any():
        raise InputError(
            f"These (unit, time) pairs are repeated: {listing(values.index[repeated])}."
        )
    (units, ids), (periods, times) = (values.index.get_level_values(k).factorize() for k in (0, 1))
    numbers = values.to_numpy(float, na_value=np.nan)
    if (bad := np.isinf(numbers) | (units < 0) | (periods < 0)).any():
        raise InputError(f"A value is infinite or lacks its label at {listing(values.index[bad])}.")
    if len(times) == len(values):
        raise InputError("No two units share a period. Fit the model with time=.")
    check_fits(40 * len(ids) * len(times), "A table of units by periods", "Use fewer periods.")
    table = np.full((len(ids), len(times)), np.nan)
    table[units, periods] = numbers
    return np.nan_to_num(table), ~np.isnan(table), ids


def _centred(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    values = values * present
    counts = np.maximum(present.sum(axis=1, keepdims=True), 1)
    return (values - values.sum(axis=1, keepdims=True) / counts) * present


def _directions(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each row centred over these periods, at length one; or zero if it does not vary there."""
    centred = _centred(values, present)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(lengths > _CONSTANT, lengths, np.inf)


def _sums(correlations: np.ndarray, pairs: Any, shared: np.ndarray) -> np.ndarray:
    """Σ√T·r, Σr, the number of pairs, and Σ var(√T·r), from sums over groups of pairs."""
    variances = shared / np.maximum(shared - 1, 1)
    return np.array(
        [shared**0.5 @ correlations, correlations.sum(), pairs.sum(), pairs @ variances]
    )


def _all_pairs(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Units with the same periods are added up first, so a balanced panel takes one pass."""
    patterns, kinds = np.unique(present, axis=0, return_inverse=True)
    order = np.argsort(kinds.ravel(), kind="stable")
    values, present, kinds = values[order], present[order], kinds.ravel()[order]
    starts, totals = np.searchsorted(kinds, np.arange(len(patterns) + 1)), np.zeros(4)
    for k, pattern in enumerate(patterns):
        own, rest = values[starts[k] : starts[k + 1]], slice(starts[k], None)
        # Against this pattern and each later one: these units' summed directions, and their count.
        others, sums, counts = patterns[k:] & pattern, 0.0, 0.0
        for part in np.array_split(own, 1 + len(own) * others.size // _BATCH_VALUES):
            masks = np.tile(others, (len(part), 1))
            z = _directions(np.repeat(part, len(others), axis=0), masks).reshape(-1, *others.shape)
            sums, counts = sums + z.sum(axis=0), counts + z.any(axis=2).sum(axis=0)
        z, which = _directions(values[rest], present[rest] & pattern), kinds[rest] - k
        is_own, varies = which == 0, z.any(axis=1)
        # Within the pattern, each unit met itself, and each pair was met twice.
        correlations = (np.sum(z * np.asarray(sums)[which], axis=1) - is_own * varies) / (
            1 + is_own
        )
        pairs = varies * (np.asarray(counts)[which] - is_own) / (1 + is_own)
        totals += _sums(correlations, pairs, others.sum(axis=1)[which])
    return totals


def _neighbours(values: np.ndarray, present: np.ndarray, ids: pd.Index, weights: Any) -> np.ndarray:
    weights = as_weights(weights)
    places = locate(as_labels(ids, "The units"), weights.ids)
    if (places < 0).any() or not (weights.has_ids or weights.n == len(ids)):
        lacking = ids[places < 0] if (places < 0).any() else ids
        raise InputError(
            f"The weights lack the units {listing(lacking)}. "
            "The index must be (unit, time), and the weights need ids: weights.with_ids(...)."
        )
    linked = abs(weights.sparse[places][:, places])
    links, totals = sparse.triu(linked + linked.T, 1).nonzero(), np.zeros(4)
    batches = 1 + len(links[0]) * values.shape[1] // _BATCH_VALUES
    for one, other in np.array_split(np.array(links), batches, axis=1):
        shared = present[one] & present[other]
        a, b = _directions(values[one], shared), _directions(values[other], shared)
        totals += _sums(np.sum(a * b, axis=1), a.any(axis=1) & b.any(axis=1), shared.sum(axis=1))
    return totals


def pesaran_cd(residuals: Any, weights: Any = None) -> pd.Series:
    """Pesaran's (2004) CD test that a panel's units are uncorrelated with each other.

    Each pair's correlation r is over the T periods that it shares, and the statistic is Σ√T·r over
    the root of the number of pairs. A pair in which either unit does not vary is left out.

    Args:
        residuals: A panel's fit or posterior, or a Series indexed by (unit, time). It may have
            gaps, and a missing value is one.
        weights: For the local test, which takes only pairs that are linked either way.

    Returns:
        The `statistic`, which is standard normal under the null, with its `mean`, `variance`, `z`
        and two-sided `p_value`; and the `mean_correlation` of the `pairs`.
    """
    values, present, ids = _table(residuals)
    has_time_effects, centred = lacks_period_means(values), _centred(values, present)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    values = centred / np.where(
        lengths > 1e-14 * np.abs(values).max(axis=1)[:, None], lengths, np.inf
    )
    total, plain, pairs, variance = (
        _all_pairs(values, present)
        if weights is None
        else _neighbours(values, present, ids, weights)
    )
    if pairs == 0:
        raise InputError("No pair of units varies over two or more shared periods.")
    # Removing the periods' means gives each correlation a mean of about −1/(N − 1).
    if has_time_effects and (shift := (pairs * len(present.T)) ** 0.5 / (len(ids) - 1)) > 0.3:
        warn(
            f"Each period's mean has been removed, which alone makes the statistic about "
            f"{-shift:.1f}, so the p-value is not valid. Test a fit without time effects."
        )
    if variance / pairs > _MOST_VARIANCE * (1 + 1e-9):
        warn(
            f"Pairs share so few periods that the statistic's variance is {variance / pairs:.2f} "
            "and not 1, so the p-value is too small."
        )
    result = normal_test("Pesaran's CD", total / np.sqrt(pairs), 0, 1)
    result["mean_correlation"], result["pairs"] = plain / pairs, pairs
    return result
