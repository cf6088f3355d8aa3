"""From labelled draws to one row for each scalar parameter."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import check_probability
from jaxspatial.inference.convergence import highest_density

SAMPLE_DIMS = ("chain", "draw")


def flatten(variables: Mapping[str, xr.DataArray]) -> tuple[pd.Index, np.ndarray]:
    """Names such as "beta[x]", and their draws with shape (parameter, chain, draw).

    A variable whose `symmetric` attribute is set gives only its upper triangle.
    """
    names, blocks = [], []
    for name, variable in variables.items():
        dims = [dim for dim in variable.dims if dim not in SAMPLE_DIMS]
        values = variable.variable.transpose(*dims, *SAMPLE_DIMS).to_numpy()
        keep = np.ones(values.shape[:-2], dtype=bool)
        if variable.attrs.get("symmetric") and keep.ndim == 2:
            keep = np.triu(keep)
        cells = itertools.product(*(map(str, variable.get_index(dim)) for dim in dims))
        names += [
            f"{name}[{', '.join(cell)}]" if dims else name
            for cell in itertools.compress(cells, keep.ravel())
        ]
        blocks.append(values.reshape(-1, *values.shape[-2:])[keep.ravel()])
    return pd.Index(names, name="parameter"), np.concatenate(blocks, dtype=float)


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
