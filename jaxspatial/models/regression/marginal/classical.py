"""The likelihood's highest peak, and the covariance of the estimates there."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxspatial.kernels.peaks import Peak, climb
from jaxspatial.linalg.probes import STANDARD_ERROR_TOLERANCE, probe
from jaxspatial.models.regression import cautions, search
from jaxspatial.models.regression.classical import _inverse_root
from jaxspatial.models.regression.marginal.adjustment import AdjustedLogDeterminant
from jaxspatial.models.regression.marginal.surface import TabulatedSurface
from jaxspatial.models.regression.surface import Point

_RIVAL = 1.0  # a peak this close to the top of the rough table may be the higher one
_HALF_BOX, _MOST_BOXES = 0.25, 40
_TABLE_ERROR = 1e-3  # in log-likelihood, at the peak
_SETTLED, _MOST_ADJUSTMENTS = 1e-3, 10  # of a peak's width
_ADJUSTMENT_DOUBT = 1e-3
_PROBE_ENTRIES = 300_000


class Summit(NamedTuple):
    """A peak, and a surface that is accurate around it."""

    peak: Peak
    surface: TabulatedSurface


def _polish(surface: TabulatedSurface, peak: Peak) -> Summit:
    """Climb on small, fine tables, until the peak is well inside one and an exact value agrees."""
    half = _HALF_BOX
    for _ in range(_MOST_BOXES):
        local = surface.around(peak.x, half)
        start = peak.x.clip(*local.ranges.T)
        peak = climb(partial(local.values, posterior=False), start, local.ranges)
        peak = search.pin_down(local, peak)
        walls = np.where(local.ranges == surface.ranges, np.inf, local.ranges)
        if np.abs(walls - peak.x[:, None]).min() < half / 20:
            continue
        if local.error_at(peak.x) < _TABLE_ERROR:
            return Summit(peak, local)
        half /= 2
    return Summit(peak._replace(converged=False), local)


def _highest(surface: TabulatedSurface) -> Summit:
    peaks = search.find_peaks(surface, False)
    summits: list[Summit] = []
    for peak in peaks:
        if peak.height > peaks[0].height - _RIVAL:
            summits.append(_polish(surface, peak))
    return max(summits, key=lambda summit: summit.peak.height)


def maximise(surface: TabulatedSurface) -> Summit:
    """Where the score is adjusted, this leaves the adjustment at the estimate of τ."""
    summit, panel = _highest(surface), surface.panel
    if not (panel.needs_adjustment and surface.active[1]):
        return summit
    for _ in range(_MOST_ADJUSTMENTS):
        before, tau = summit.peak.x, summit.surface.point(summit.peak.x).tau
        surface.logdets = AdjustedLogDeterminant(panel, tau), surface.logdets[1]
        summit = _highest(surface)
        if (np.abs(summit.peak.x - before) <= _SETTLED * summit.peak.widths).all():
            return summit
    return summit._replace(peak=summit.peak._replace(converged=False))


class _Information:
    """The expected information of the known outcomes, in whitened units.

    In terms of BA(y − mean), their precision is R/σ², where R gives `System.fit`'s residuals. If Sₐ
    is the change in that vector's covariance over σ², the variances' part is ½ tr(RSₐRS_b).
    """

    def __init__(self, surface: TabulatedSurface, point: Point) -> None:
        self._surface, self._point, problem = surface, point, surface.panel.problem
        self._system = system = surface.exact.system.move(point.phi, point.tau, point.ratio)
        self._effects = system.design[:, system.unknowns :]
        pairs = (problem.lag, point.phi), (problem.error, point.tau)
        self._lus = [spatial and spatial.lu(rho) for spatial, rho in pairs]

    def _unfilter(self, axis: int, z: np.ndarray, how: str = "N") -> np.ndarray:
        if (lu := self._lus[axis]) is None:
            return z
        return self._surface.panel.problem.structure.across(lambda b: lu.solve(b, how), z)

    def of_mean(self) -> np.ndarray:
        """The part that comes from the outcome's mean."""
        surface, system, point = self._surface, self._system, self._point
        columns, units, problem = surface.exact.columns, surface.units, surface.panel.problem
        design = columns[:, :-2]
        if problem.has_lag:
            # Wy less its mean is W(BA)⁻¹ times the errors, of which fixed effects are no part.
            residual = columns @ np.r_[-point.delta, units.pivot - point.phi, 1]
            errors = system.filtered(residual[:, None])
            if problem.structure.is_fixed:
                errors = errors - self._effects @ system.fit(errors)[1][system.unknowns :]
            noise = system.lag @ self._unfilter(0, self._unfilter(1, errors))
            design = np.hstack([design, columns[:, -2:-1] - noise])
        factor = system.triangle(design)
        size = len(point.delta) + len(problem.scalars)
        return np.pad(factor.T @ factor / point.sigma2, (0, size - len(factor)))

    def _changes(self, z: np.ndarray) -> list[np.ndarray]:
        """Sₐz for each of the problem's scalars."""
        system, point, panel = self._system, self._point, self._surface.panel
        w, m, changes = system.lag, system.error, []

        def spread(z: np.ndarray, ratio: float) -> np.ndarray:
            return z + ratio * (self._effects @ (self._effects.T @ z)) if ratio else z

        if panel.problem.has_lag:
            errors = self._unfilter(1, spread(z, point.ratio))
            back = self._unfilter(0, w.T @ (z - point.tau * (m.T @ z)), "T")
            back = spread(self._unfilter(1, back, "T"), point.ratio)
            changes.append(system.filtered(w @ self._unfilter(0, errors)) + back)
        if panel.problem.error is not None:
            ratio = point.ratio * panel.filters_effects
            back = spread(self._unfilter(1, m.T @ z, "T"), ratio)
            changes.append(m @ self._unfilter(1, spread(z, ratio)) + back)
        changes.append(z / point.sigma2)
        if panel.problem.is_random:
            changes.append(self._effects @ (self._effects.T @ z) / point.sigma2)
        return changes

    def of_variance(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """The other part, summed over some probes."""
        total = 0
        for z in blocks:
            left = np.array([self._system.fit(change)[0] for change in self._changes(z)])
            right = np.array(self._changes(self._system.fit(z)[0]))
            total += np.tensordot(left, right, ((1, 2), (1, 2)))
        return np.add(total, np.transpose(total)) / 4


def _covariance(surface: TabulatedSurface, point: Point) -> tuple[np.ndarray, list[str], bool]:
    """Also any notes that its probes have warned of, and whether the information is regular."""
    problem, units, k = surface.panel.problem, surface.units, len(point.delta)
    information = _Information(surface, point)
    of_mean, scales = information.of_mean(), [units.sigma**2] * (1 + problem.is_random)
    to_natural = np.diag(np.r_[np.ones(len(of_mean) - len(scales)), scales])
    to_natural[:k, : k + 1] = np.column_stack([units.matrix, -units.pull * problem.has_lag])

    def root(traces: np.ndarray) -> tuple[np.ndarray, bool]:
        whitened, is_regular = _inverse_root(of_mean + np.pad(traces, (k, 0)))
        return to_natural @ whitened, is_regular

    traces = probe(
        len(problem.outcome),
        information.of_variance,
        lambda traces: np.linalg.norm(root(traces)[0], axis=1),
        budget=_PROBE_ENTRIES,
        tolerance=2 * STANDARD_ERROR_TOLERANCE,
        what="the standard errors",
    )
    spread, is_regular = root(traces.values)
    return spread @ spread.T, traces.notes, is_regular


class Estimates(NamedTuple):
    """`notes` have been warned of."""

    params: pd.Series
    cov: np.ndarray
    loglik: float
    notes: list[str]


def estimate(surface: TabulatedSurface) -> Estimates:
    """Maximum likelihood, with standard errors from the expected information."""
    (peak, local), problem = maximise(surface), surface.panel.problem
    if isinstance(adjusted := local.logdets[0], AdjustedLogDeterminant):
        while adjusted.refine(peak.x[:1], _ADJUSTMENT_DOUBT):
            pass
    point, units = local.point(peak.x), surface.units
    if local.ranges[2, 0] == surface.ranges[2, 0] and search.is_ratio_zero(local, peak):
        point = point._replace(ratio=0.0)
    variances = point.sigma2 * units.sigma**2 * np.array([1, point.ratio])
    scalars = np.r_[point.phi, point.tau, variances][np.insert(surface.active, 2, True)]
    names = [*problem.regressors, *problem.scalars]
    params = pd.Series(np.r_[units.beta(point.delta, np.array(point.phi)), scalars], names)
    cov, notes, is_regular = _covariance(local, point)
    doubts = cautions.bound_doubts(problem, params) + cautions.peak_doubts(surface, peak)
    if problem.is_random and point.ratio == 0:
        doubts.append("sigma2_unit is at its bound of zero: the data show no unit effects.")
    if surface.stalled:
        doubts.append(
            "The likelihood's table reached its limit of nodes, so it may have hidden a higher "
            "peak. Drop a spatial term."
        )
    if is_regular:
        doubts += cautions.identification_doubts(problem, pd.Series(np.diag(cov) ** 0.5, names))
    else:
        doubts.append(
            "The known outcomes cannot tell some parameters apart, and their standard errors mean "
            "nothing. Drop a spatial term, or add a regressor."
        )
    loglik = local.values(list(peak.x[:, None]), False).item()
    return Estimates(params, cov, loglik, notes + cautions.warned(doubts))
