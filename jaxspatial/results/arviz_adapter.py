"""The one place that knows ArviZ 0.x from ArviZ 1.x."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._deferred import xr
from jaxspatial._optional import require
from jaxspatial.diagnostics.convergence import effective_size

_ROWS_FOR_EFFICIENCY = 64


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """Copies of the non-empty groups, in the container that the installed ArviZ uses."""
    arviz = require("arviz", "arviz")
    copies = {name: group.copy(deep=True) for name, group in groups.items() if group.data_vars}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)


def loo(log_likelihood: xr.DataArray) -> Any:
    """ArviZ's pointwise PSIS-LOO, allowing for the autocorrelation of the likelihoods."""
    values = log_likelihood.to_numpy()
    some = np.moveaxis(values[..., :: -(-values.shape[2] // _ROWS_FOR_EFFICIENCY)], 2, 0)
    efficiency = 1.0
    if values.shape[1] >= 20:
        sizes = effective_size(np.exp(some - some.max(axis=(1, 2), keepdims=True)))
        efficiency = float(np.clip(np.nan_to_num(sizes / some[0].size, nan=1).mean(), 0.01, 1))
    data = to_arviz({"log_likelihood": log_likelihood.to_dataset()})
    return require("arviz", "arviz").loo(data, pointwise=True, reff=efficiency)


def _is_series(score: Any) -> bool:
    return isinstance(score, pd.Series)


def read_loo(score: Any) -> tuple[np.ndarray, float, int]:
    """Each row's score, the effective number of parameters, and how many rows are unreliable."""
    rows, parameters = (score.loo_i, score.p_loo) if _is_series(score) else (score.elpd_i, score.p)
    return rows.to_numpy(), float(parameters), int((score.pareto_k > score.good_k).sum())


def stacking_weights(scores: Mapping[str, Any]) -> pd.Series:
    """The weights of the best mixture. All the scores are of the same rows, in the same order."""
    # Weights do not change with a row's level, but its exponential could vanish.
    top, shifted = np.max([read_loo(score)[0] for score in scores.values()], axis=0), {}
    for name, score in scores.items():
        shifted[name], field = copy.copy(score), "loo_i" if _is_series(score) else "elpd_i"
        setattr(shifted[name], field, getattr(score, field) - top)
    arviz = require("arviz", "arviz")
    options = {} if arviz.__version__.startswith("0.") else {"round_to": "none"}
    return arviz.compare(shifted, method="stacking", **options)["weight"]
