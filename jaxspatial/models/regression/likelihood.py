"""The maximum of the likelihood, and its information matrix."""

from typing import Any

import numpy as np
from scipy.special import expit

from jaxspatial.linalg.log_determinant import LogDeterminant
from jaxspatial.linalg.probes import EXACT_LIMIT, probes
from jaxspatial.models.regression.problem import Problem
from jaxspatial.models.regression.surface import Point, Surface

_MOST_PEAKS = 6


def _climb(surface: Surface, x: np.ndarray, reach: np.ndarray) -> tuple[float, np.ndarray]:
    """A pattern search on a 7 × 7 × 7 stencil, which halves whenever the best point is inside."""
    low, high = np.transpose(surface.ranges)
    for _ in range(400):
        steps = [
            np.arange(-3, 4) / 3 * r if on else np.zeros(1)
            for r, on in zip(reach, surface.active, strict=True)
        ]
        axes = [np.clip(x[a] + steps[a], low[a], high[a]) for a in range(3)]
        values = surface.values(axes, posterior=False)
        best = np.unravel_index(values.argmax(), values.shape)
        middle = values[tuple(n // 2 for n in values.shape)]
        x = np.array([axis[i] for axis, i in zip(axes, best, strict=True)])
        at_edge = (
            surface.active
            & np.isin(best, (0, 6))
            & (x > low)
            & (x < high)
            & (values.max() > middle)
        )
        reach = np.where(at_edge, 1.5 * reach, reach) if at_edge.any() else reach / 2
        if reach.max() < 1e-7:
            break
    return float(values.max()), x


def maximise(surface: Surface) -> tuple[float, np.ndarray]:
    """The highest of the surface's peaks, and its coordinates."""
    from scipy.ndimage import maximum_filter

    mesh = surface.mesh(posterior=False)
    is_peak = (mesh.values == maximum_filter(mesh.values, 3)) & (
        mesh.optimism >= mesh.values.max() - 1
    )
    peaks = np.argwhere(is_peak)[np.argsort(-mesh.values[is_peak])[:_MOST_PEAKS]]
    climbs = []
    for peak in peaks:
        x = np.array([centres[i] for centres, i in zip(mesh.centres, peak, strict=True)])
        widths = np.array([np.diff(edges)[i] for edges, i in zip(mesh.edges, peak, strict=True)])
        climbs.append(_climb(surface, x, np.minimum(widths, 1)))
    loglik, x = max(climbs, key=lambda climb: climb[0])
    # Nodes close around the peak pin down the slope and curvature there.
    added = [
        logdet.add(s + np.array([-0.03, 0, 0.03]))
        for logdet, s in zip(surface.logdets, x, strict=False)
        if logdet
    ]
    return _climb(surface, x, np.full(3, 0.01)) if any(added) else (loglik, x)


def _trace_of_square(logdet: LogDeterminant, rho: float) -> float:
    """tr((W(I − ρW)⁻¹)²), which is minus the log-determinant's second derivative."""
    s, step, (low, high) = float(logdet.filter.logit(rho)), 0.002, logdet.filter.bounds
    below, here, above = logdet(s + step * np.arange(-1, 2))
    slope, curve = (above - below) / (2 * step), (above - 2 * here + below) / step**2
    return float(-(curve - slope * (1 - 2 * expit(s))) / ((high - low) * expit(s) * expit(-s)) ** 2)


def _variance_information(
    problem: Problem, surface: Surface, point: Point, solvers: list
) -> np.ndarray:
    """½ tr(SₐS_b) for φ, τ, σ² and σ²_unit, with Sₐ the relative change in the covariance."""
    structure, (lag_lu, error_lu) = problem.structure, solvers
    counts, size = structure.counts, len(problem.scalars)
    information = np.zeros((size, size))
    spatial = size - 1 - problem.is_random
    within = structure.dof - len(counts) * (not structure.is_fixed)
    information[spatial, spatial] = within / 2 / point.sigma2**2
    variance = point.sigma2 * (1 + counts * point.ratio)
    scales = np.array([1 / variance, counts / variance][: 1 + problem.is_random])
    scales *= not structure.is_fixed
    information[spatial:, spatial:] += np.inner(scales, scales) / 2
    if structure.periods is not None:  # the filters act on each period's deviations too
        scales[0] += (structure.periods - 1) / point.sigma2
    root = np.sqrt(variance / counts)[:, None]

    def centre(z: np.ndarray) -> np.ndarray:
        return z - z.mean(axis=0) if structure.is_two_way else z

    def unfilter(z: np.ndarray, how: str = "N") -> np.ndarray:
        return z if error_lu is None else error_lu.solve(z, how)

    def refilter(z: np.ndarray, transposed: bool = False) -> np.ndarray:
        if problem.error is None:
            return z
        return z - point.tau * (
            (problem.error.matrix.T if transposed else problem.error.matrix) @ z
        )

    # On random probes alone, a lone parameter borrows exact traces from the log-determinant.
    lone = spatial == 1 and len(counts) > EXACT_LIMIT
    twist = 0.0
    for z in probes(len(counts), 200_000 if lone else 3_000_000) if spatial else ():
        z, pairs = centre(z), []  # each parameter's effect K on the whitened errors: Kz and K′z
        if problem.lag is not None:
            w = problem.lag.matrix
            forward = refilter(w @ lag_lu.solve(unfilter(root * z)))
            pairs.append(
                (
                    forward / root,
                    root * unfilter(lag_lu.solve(w.T @ refilter(z / root, True), "T"), "T"),
                )
            )
        if problem.error is not None:
            w = problem.error.matrix
            pairs.append((w @ unfilter(root * z) / root, root * unfilter(w.T @ (z / root), "T")))
        pairs = [(centre(a), centre(b)) for a, b in pairs]
        both = np.array([(a + b).ravel() for a, b in pairs])
        cross = both @ np.array([(scale[:, None] * z).ravel() for scale in scales]).T / 2
        information[:spatial, :spatial] += structure.copies * both @ both.T / 2
        information[:spatial, spatial:] += cross
        information[spatial:, :spatial] += cross.T
        twist += structure.copies * np.sum((pairs[0][0] - pairs[0][1]) ** 2) / 2
    if lone:
        logdet = surface.logdets[0] or surface.logdets[1]
        assert logdet is not None
        rho = point.phi + point.tau
        information[0, 0] = 2 * _trace_of_square(logdet, rho) + twist
        if not problem.is_random:
            ends = logdet(
                logdet.filter.logit(rho + np.array([-1e-5, 1e-5]) * logdet.filter.bounds[1])
            )
            trace = (ends[0] - ends[1]) / (2e-5 * logdet.filter.bounds[1])
            information[0, 1] = information[1, 0] = trace / point.sigma2
    return information


def covariance(problem: Problem, surface: Surface, point: Point) -> np.ndarray:
    """The inverse of the expected information, for β and then `problem.scalars`."""
    structure, units, k = problem.structure, surface.units, len(point.delta)
    filters = (problem.lag, point.phi), (problem.error, point.tau)
    solvers: list[Any] = [f and f.lu(rho) for f, rho in filters]
    strata = surface.strata
    design = strata.plain[:, :k] - point.tau * strata.lagged[:, :k]
    if problem.lag is not None:
        # φ's regressor is the mean of Wy, less the part that the whitening moved into δ.
        x = problem.regressors.to_numpy()
        trend = x @ units.beta(point.delta, np.array(point.phi))[:, None]
        expected = structure.lag(problem.lag.matrix, structure.across(solvers[0].solve, trend))
        rows = structure.strata(
            (expected - x @ units.pull[:, None]) / units.sigma,
            problem.error and problem.error.matrix,
        )
        design = np.hstack([design, rows.plain - point.tau * rows.lagged])
    design = design / np.sqrt(point.sigma2 * (1 + strata.size * point.ratio))[:, None]
    size = k + len(problem.scalars)
    information = np.zeros((size, size))
    information[: design.shape[1], : design.shape[1]] = design.T @ design
    information[k:, k:] += _variance_information(problem, surface, point, solvers)
    jacobian = np.diag(
        [1.0] * k + [units.sigma**2 if "sigma" in name else 1 for name in problem.scalars]
    )
    jacobian[:k, :k] = units.matrix
    if problem.lag is not None:
        jacobian[:k, k] = -units.pull
    scale = np.diag(information) ** -0.5
    inverse = np.linalg.pinv(information * np.outer(scale, scale), 1e-14, hermitian=True)
    return (jacobian * scale) @ inverse @ (jacobian * scale).T
