"""Average effects on the probability, on the observed outcome, or on the latent one.

Let a variable at unit j move that unit's own index by aⱼ, and the index that it passes to its
neighbours through the Durbin terms by bⱼ. Its effect on unit i is then dᵢ(Sᵢⱼaⱼ + (SW)ᵢⱼbⱼ), where
dᵢ is the slope of the expected outcome in the latent mean (LeSage and Pace 2009, chapter 10).
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxspatial.data.formula import INTERCEPT
from jaxspatial.data.slopes import Slope
from jaxspatial.models.limited.observation import expected, normal_density
from jaxspatial.models.limited.prepare import Limits, Problem
from jaxspatial.models.limited.reduced_form import ReducedForm
from jaxspatial.spatial import spectrum
from jaxspatial.spatial.durbin import LAGGED
from jaxspatial.spatial.multipliers import diagonals

KINDS = ["direct", "indirect", "total"]
_WEAKEST = 1e-7  # of φ times W's norm; nearer to zero, (Sᵢᵢ − 1)/φ would be mostly rounding


def _slopes(mean: np.ndarray, sd: np.ndarray, limits: Limits | None, scale: str) -> np.ndarray:
    """The derivative of `expected` in the mean."""
    if scale == "latent":
        return np.ones_like(mean)
    if limits is None:
        return normal_density(mean / sd) / sd
    low, high = ((limit - mean) / sd for limit in limits)
    if scale == "probability":
        return (normal_density(low) - normal_density(high)) / sd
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


class _Moves:
    """Changes in the design's columns, as sums of a few distinct `shapes`: (shape, unit)."""

    def __init__(self, form: ReducedForm, changes: Sequence[pd.DataFrame]) -> None:
        self._form, distinct = form, dict[bytes, int]()
        columns = form.problem.regressors.columns
        entries = [
            (k, term, distinct.setdefault(values.to_numpy(float).tobytes(), len(distinct)))
            for k, change in enumerate(changes)
            for term, values in change.items()
        ]
        self.shapes = np.array([np.frombuffer(x) for x in distinct]).reshape(-1, form.n)
        self._loadings = np.zeros((2, len(columns), len(changes), len(distinct)))
        for k, term, shape in entries:
            self._loadings[0, columns.get_loc(term), k, shape] = 1
            if term in form.problem.durbin:
                self._loadings[1, columns.get_loc(f"{LAGGED}{term}"), k, shape] = 1

    def weights(self, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """Those of a, and of φa + b, since S = I + φSW. Each is (draw, change, shape)."""
        own, lagged = (np.tensordot(self._form.beta[draws], x, 1) for x in self._loadings)
        return own, self._form.phi[draws, None, None] * own + lagged


def average_effects(form: ReducedForm, slopes: Sequence[Slope], scale: str) -> np.ndarray:
    """The effects of each slope: (draw, slope, kind).

    One with a baseline is a step from it. Its direct effect is that of each unit's stepping alone,
    with the others as observed, and its total effect is that of all stepping together.
    """
    problem, steps = form.problem, [k for k, x in enumerate(slopes) if x.baseline is not None]
    backs = [
        x.baseline - problem.regressors[x.baseline.columns]
        for x in slopes
        if x.baseline is not None
    ]
    moves = _Moves(form, [x.change for x in slopes] + [x.loc[:, x.any()] for x in backs])
    shapes, effects = moves.shapes, np.empty((2, len(form.phi), len(slopes)))
    reach = _reach(form, shapes)
    for draws in form.batches():
        (own, passed), found = moves.weights(draws), reach(draws)
        mean = sd = np.zeros((len(own), form.n))
        if scale != "latent":
            mean, sd = form.mean(draws), form.sd(draws)
        slope = _slopes(mean, sd, problem.limits, scale)[..., None] / form.n
        spread = np.array([shapes @ (slope * found[:, 0, :, None]), found[:, 1:] @ slope])
        effects[:, draws] = (own @ (shapes @ slope) + passed @ spread)[..., : len(slopes), 0]
        for back, k in enumerate(steps, len(slopes)):
            a, b = own[:, [back, k]] @ shapes, passed[:, [back, k]]
            for kind, more in enumerate([(b @ shapes) * found[:, :1], b @ found[:, 1:]]):
                ends = mean[:, None] + np.cumsum(a + more, axis=1)
                levels = expected(ends, sd[:, None], problem.limits, scale).mean(axis=2)
                effects[kind, draws, k] = levels[:, 1] - levels[:, 0]
    direct, total = effects
    return np.stack([direct, total - direct, total], axis=2)


def term_slopes(problem: Problem) -> list[Slope]:
    """A slope of 1 in each regressor but the intercept and the Durbin lags."""
    lags, ones = [LAGGED + term for term in problem.durbin], np.ones(len(problem.outcome))
    terms = problem.regressors.columns.drop([INTERCEPT, *lags], errors="ignore")
    return [Slope(term, pd.DataFrame({term: ones})) for term in terms]
