"""Average effects on the probability, on the observed outcome, or on the latent one.

Let a variable at unit j move that unit's own index by aⱼ, and the index that it passes to its
neighbours through the Durbin terms by bⱼ. Its effect on unit i is then dᵢ(Sᵢⱼaⱼ + (SW)ᵢⱼbⱼ), where
dᵢ is the slope of the expected outcome in the latent mean (LeSage and Pace 2009, chapter 10).
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxspatial._errors import InputError
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.models.limited.prepare import Problem
from jaxspatial.models.limited.reduced_form import ReducedForm
from jaxspatial.spatial import spectrum
from jaxspatial.spatial.durbin import LAGGED
from jaxspatial.spatial.multipliers import diagonals

KINDS = ["direct", "indirect", "total"]
_WEAKEST = 1e-7  # of φ times W's norm; nearer to zero, (Sᵢᵢ − 1)/φ would be mostly rounding


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _slopes(form: ReducedForm, draws: slice, scale: str) -> np.ndarray:
    """dᵢ: (draw, unit)."""
    if scale == "latent":
        return np.ones((len(form.phi[draws]), form.n))
    mean, sd, limits = form.mean(draws), form.sd(draws), form.problem.limits
    if limits is None:
        return _density(mean / sd) / sd
    low, high = ((limit - mean) / sd for limit in limits)
    if scale == "probability":
        return (_density(low) - _density(high)) / sd
    return ndtr(high) - ndtr(low)


def _reach(form: ReducedForm, shapes: np.ndarray) -> Callable[[slice], np.ndarray]:
    """The diagonal of SW, and then SW times each shape: (draw, 1 + shape, unit)."""
    spatial, lag = form.problem.spatial, form.problem.lag
    if spatial is None:
        return lambda draws: np.zeros((1, 1 + len(shapes), form.n))
    lagged, norm = spatial.matrix @ shapes.T, spectrum.norm(spatial.matrix)
    if lag is None:
        return lambda draws: np.vstack([spatial.matrix.diagonal(), lagged.T])[None]

    def exact(phi: float) -> np.ndarray:
        away = phi if abs(phi) * norm > _WEAKEST else _WEAKEST / norm
        own = (diagonals(lag, np.array([away]))[0] - 1) / away
        return np.r_[own, lag.lu(phi).solve(lagged).T.ravel()]

    sizes = np.r_[norm, np.abs(lagged).mean(axis=0) + 1e-300]
    found = form.over_lag(exact, np.repeat(sizes, form.n))
    return lambda draws: found(draws).reshape(-1, len(sizes), form.n)


def responses(form: ReducedForm, shapes: np.ndarray, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """The effects of a = each shape, and of b = each shape: (draw, shape, direct or total).

    `shapes` is (shape, unit), such as the derivatives of some columns in a variable. Effects are
    linear in a and b, so any others are sums of these.
    """
    reach, (own, passed) = _reach(form, shapes), np.empty((2, len(form.phi), len(shapes), 2))
    for draws in form.batches():
        slopes, found = _slopes(form, draws, scale) / form.n, reach(draws)
        passed[draws, :, 0] = (slopes * found[:, 0]) @ shapes.T
        passed[draws, :, 1] = (found[:, 1:] @ slopes[:, :, None])[..., 0]
        own[draws] = (slopes @ shapes.T)[..., None] + form.phi[draws, None, None] * passed[draws]
    return own, passed


def impact_terms(problem: Problem) -> pd.Index:
    """Every regressor but the intercept and the Durbin lags."""
    lags = [LAGGED + term for term in problem.durbin]
    terms = problem.regressors.columns.drop([INTERCEPT, *lags], errors="ignore")
    if terms.empty:
        raise InputError("The model has no regressor whose impacts could be computed.")
    return terms


def by_term(form: ReducedForm, scale: str) -> np.ndarray:
    """The effects of each term, with the others held fixed: (draw, term, kind)."""
    problem, terms = form.problem, impact_terms(form.problem)
    beta = pd.DataFrame(form.beta, columns=problem.regressors.columns)
    theta = beta[[LAGGED + term for term in problem.durbin]].set_axis(problem.durbin, axis=1)
    a, b = (x.reindex(columns=terms, fill_value=0.0).to_numpy()[..., None] for x in (beta, theta))
    own, passed = responses(form, np.ones((1, form.n)), scale)
    direct, total = np.moveaxis(a * own + b * passed, 2, 0)
    return np.stack([direct, total - direct, total], axis=2)
