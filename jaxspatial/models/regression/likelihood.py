"""Maximum likelihood under normal errors, and the likelihood's surface."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxspatial._deferred import xr
from jaxspatial.models.regression import cautions, classical, incidental, search
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.models.regression.results import SpatialFit
from jaxspatial.models.regression.surface import Surface


def maximum_likelihood(
    problem: Problem, surface: Surface, title: str, notes: Sequence[str]
) -> SpatialFit:
    """The estimates, with every reason to doubt them."""
    peak = search.maximise(surface)
    point, units = surface.point(peak.x), surface.units
    sigma2 = point.sigma2 * units.sigma**2
    scalars = {"rho_lag": point.phi, "rho_error": point.tau, "sigma2": sigma2}
    scalars["sigma2_unit"] = sigma2 * point.ratio * (not search.is_ratio_zero(surface, peak))
    params = pd.Series(
        [*units.beta(point.delta, np.array(point.phi)), *map(scalars.get, problem.scalars)],
        index=[*problem.regressors, *problem.scalars],
    )
    doubts = cautions.bound_doubts(problem, params) + cautions.peak_doubts(surface, peak)
    if problem.is_random and scalars["sigma2_unit"] == 0:
        doubts.append("sigma2_unit is at its bound of zero: the data show no unit effects.")
    cov = classical.covariance(problem, surface, point)
    errors = pd.Series(np.sqrt(np.diag(cov.matrix)), params.index)
    doubts += cov.doubts or cautions.identification_doubts(problem, errors)
    doubts += incidental.lag_doubts(problem, point.phi, errors.get("rho_lag", 0), posterior=False)
    doubts += incidental.variance_doubts(problem)
    said = [*notes, *cautions.likelihood_notes(problem), *cautions.warned(doubts)]
    said += cautions.series_notes(surface.logdets, params, errors)
    details = {"title": title, "method": "maximum likelihood", "notes": said}
    return SpatialFit(problem, params, cov.matrix, loglik=peak.height, **details)


def profile_surface(problem: Problem, points: int) -> xr.DataArray:
    """Over φ and τ, at the best of the other parameters."""
    surface, coords, axes = Surface(problem), {}, []
    for name, logdet in zip(("rho_lag", "rho_error"), surface.logdets, strict=True):
        assert logdet is not None
        low, high = logdet.filter.bounds
        coords[name] = np.linspace(low, high, points + 2)[1:-1]
        axes.append(logdet.filter.logit(coords[name]))
        while logdet.refine(axes[-1], 0.1):
            pass
    values = search.profile_over_ratio(surface, *axes)
    return xr.DataArray(values, coords, list(coords), "log-likelihood")
