"""From labelled draws to one row for each scalar parameter."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxspatial._errors import check_probability
from jaxspatial._threads import in_threads
from jaxspatial.diagnostics.convergence import interval_span, shortest_interval
from jaxspatial.diagnostics.draws import Entries, gather, is_bulk, one_by_one

SAMPLE_DIMS = ("chain", "draw")
_PILOT, _MARGIN = 2**14, 0.016  # draws, and four standard errors of their quantiles


def name_entries(name: str, labels: Sequence[Any], symmetric: bool) -> tuple[list[str], np.ndarray]:
    """Names such as "beta[x]", and their places in a flattened draw.

    `labels` are those of a variable's further axes. A symmetric matrix gives its upper triangle.
    """
    keep: Any = np.ones([len(axis) for axis in labels], dtype=bool)
    keep = (np.triu(keep) if symmetric and keep.ndim == 2 else keep).ravel()
    cells = itertools.compress(itertools.product(*(map(str, axis) for axis in labels)), keep)
    return [f"{name}[{', '.join(cell)}]" if cell else name for cell in cells], np.flatnonzero(keep)


def stack(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Unlabelled draws by chain and draw as one array of shape (parameter, chain, draw)."""
    return gather([(values, None) for values in arrays.values()])


def _describe_rows(flat: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Overwrites `flat`, which has a row of draws for each parameter."""
    n = flat.shape[1]
    flat.sort(axis=1)
    lower, upper = shortest_interval(flat, prob)
    with np.errstate(divide="ignore", invalid="ignore"):
        median = np.where(np.isnan(flat[:, -1]), np.nan, flat[:, (n - 1) // 2 : n // 2 + 1].mean(1))
        odds = np.count_nonzero(flat > 0, axis=1) / np.count_nonzero(flat <= 0, axis=1)
        mean = flat.mean(axis=1)
        flat -= mean[:, None]
        sd = np.sqrt(np.einsum("ij,ij->i", flat, flat) / max(1, n - 1))
    ends = {"hdi_lower": lower, "hdi_upper": upper}
    return {"mean": mean, "median": median, "sd": sd, **ends, "odds_positive": odds}


def _ranked(x: np.ndarray, pilot: np.ndarray, first: int, stop: int) -> np.ndarray:
    """`np.sort(x)[first:stop]`. A sorted subsample says which values to sort; that is checked."""
    places = len(pilot) * np.array([first / len(x) - _MARGIN, stop / len(x) + _MARGIN])
    low, high = np.r_[-np.inf, pilot, np.inf][places.astype(int).clip(0, len(pilot) + 1)]
    above = x >= low
    below, band = len(x) - np.count_nonzero(above), np.sort(x.compress(above & (x <= high)))
    if below > first or below + len(band) < stop:
        return np.sort(x)[first:stop]
    return band[first - below : stop - below]


def _describe_many(x: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """The same for one long row, of which only the tails and the middle need sorting."""
    n, mean = len(x), x.mean()
    if not np.isfinite(mean) or prob < 0.8:
        return _describe_rows(x[None], prob)
    pilot, outside = np.sort(x[:: n // _PILOT | 1]), n - interval_span(n, prob)
    lower, upper = _ranked(x, pilot, 0, outside), _ranked(x, pilot, n - outside, n)
    shortest, positive = np.argmin(upper - lower), np.count_nonzero(x > 0)
    found = {"mean": mean, "median": _ranked(x, pilot, (n - 1) // 2, n // 2 + 1).mean()}
    x -= mean
    found["sd"] = np.sqrt(np.einsum("i,i", x, x) / (n - 1))
    found |= {"hdi_lower": lower[shortest], "hdi_upper": upper[shortest]}
    found["odds_positive"] = positive / (n - positive) if positive < n else np.inf
    return {name: np.array([value]) for name, value in found.items()}


def describe(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Location, spread, highest-density interval and the odds of being positive."""
    flat = np.array(draws, dtype=float, order="C").reshape(len(draws), -1)
    return _describe_rows(flat, check_probability("prob", prob))


def describe_variables(variables: Sequence[Entries], prob: float) -> dict[str, np.ndarray]:
    """The same for each wanted entry. Very many draws are taken an entry at a time."""
    prob = check_probability("prob", prob)
    if not is_bulk(*variables[0][0].shape[:2]):
        draws = gather(variables)
        return _describe_rows(draws.reshape(len(draws), -1), prob)
    entries = [[(values, [k])] for values, k in one_by_one(variables)]
    rows = in_threads(lambda entry: _describe_many(gather(entry).ravel(), prob), entries)
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
