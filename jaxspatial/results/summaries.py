"""From labelled draws to one row for each scalar parameter."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxspatial._errors import check_probability
from jaxspatial._threads import in_threads
from jaxspatial.diagnostics.convergence import shortest_interval
from jaxspatial.diagnostics.draws import Entries, gather, is_bulk, one_by_one

SAMPLE_DIMS = ("chain", "draw")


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


def describe(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Location, spread, highest-density interval and the odds of being positive."""
    flat = np.array(draws, dtype=float, order="C").reshape(len(draws), -1)
    return _describe_rows(flat, check_probability("prob", prob))


def describe_variables(variables: Sequence[Entries], prob: float) -> dict[str, np.ndarray]:
    """The same for each wanted entry. Very many draws are taken an entry at a time."""
    prob = check_probability("prob", prob)

    def some(entries: Sequence[Entries]) -> dict[str, np.ndarray]:
        draws = gather(entries)
        return _describe_rows(draws.reshape(len(draws), -1), prob)

    if not is_bulk(*variables[0][0].shape[:2]):
        return some(variables)
    rows = in_threads(some, [[(values, [k])] for values, k in one_by_one(variables)])
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
