"""From labelled draws to one row for each scalar parameter."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import check_probability
from jaxspatial.diagnostics.convergence import highest_density

SAMPLE_DIMS = ("chain", "draw")


def flatten_arrays(
    variables: Iterable[tuple[str, np.ndarray, Any, bool]],
) -> tuple[list[str], np.ndarray]:
    """Names such as "beta[x]", and their draws with shape (parameter, chain, draw).

    Each variable is its name, its draws, the labels of its further axes, and whether it is a
    symmetric matrix, of which only the upper triangle is given.
    """
    names, blocks = [], []
    for name, values, labels, symmetric in variables:
        keep: Any = np.ones(values.shape[2:], dtype=bool)
        keep = (np.triu(keep) if symmetric and keep.ndim == 2 else keep).ravel()
        cells = itertools.compress(itertools.product(*(map(str, axis) for axis in labels)), keep)
        names += [f"{name}[{', '.join(cell)}]" if cell else name for cell in cells]
        blocks.append(np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)[keep])
    return names, np.ascontiguousarray(np.concatenate(blocks, dtype=float))


def flatten(variables: Mapping[str, xr.DataArray]) -> tuple[pd.Index, np.ndarray]:
    """The same for labelled draws, whose first dimensions are chain and draw."""
    names, draws = flatten_arrays(
        (name, x.to_numpy(), [*map(x.get_index, x.dims[2:])], bool(x.attrs.get("symmetric")))
        for name, x in variables.items()
    )
    return pd.Index(names, name="parameter"), draws


def stack(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Unlabelled draws by chain and draw as one array of shape (parameter, chain, draw)."""
    flat = [values.reshape(*values.shape[:2], -1) for values in arrays.values()]
    return np.moveaxis(np.concatenate(flat, axis=2, dtype=float), 2, 0)


def describe(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Location, spread, highest-density interval and the odds of being positive."""
    lower, upper = highest_density(draws, check_probability("prob", prob))
    flat = draws.reshape(len(draws), -1)
    positive = (flat > 0).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "mean": flat.mean(axis=1),
            "median": np.median(flat, axis=1),
            "sd": flat.std(axis=1, ddof=min(1, flat.shape[1] - 1)),
            "hdi_lower": lower,
            "hdi_upper": upper,
            "odds_positive": positive / (flat <= 0).sum(axis=1),
        }
