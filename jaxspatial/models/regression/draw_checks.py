"""Checks of spatial parameters' draws, for posteriors that no mesh covers beforehand."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxspatial.models.regression.cautions import bound_doubts
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.spatial.log_determinant import LogDeterminant

_MOST_MISSED = 0.005  # of the posterior's mass
_MOST_DOUBT = 0.3  # of a log-determinant; its actual error is about a tenth of that
_POINTS = 1000


def spatial_doubts(
    problem: Problem, logdets: Sequence[LogDeterminant | None], draws: xr.Dataset
) -> list[str]:
    """Draws of φ or τ at a bound, or where the log-determinant was not made accurate."""
    doubts, medians = [], {}
    for name, logdet in zip(("rho_lag", "rho_error"), logdets, strict=False):
        if logdet is None:
            continue
        values = draws[name].to_numpy().ravel()
        values = values[:: 1 + len(values) // _POINTS]
        medians[name], s = np.median(values), logdet.filter.logit(values)
        low, high = logdet.filter.reach
        if np.mean((s < low + 1) | (s > high - 1)) > 2 * _MOST_MISSED:
            doubts.append(
                f"The posterior of {name} presses against a bound, and the draws leave out the "
                "part within 0.001% of it. Look for an omitted trend."
            )
        if np.mean(logdet.doubt(s) > _MOST_DOUBT) > 2 * _MOST_MISSED:
            doubts.append(
                f"The draws of {name} went far from every peak found beforehand, to where the "
                "log-determinant is only roughly known. They may be off there."
            )
    return bound_doubts(problem, medians) + doubts
