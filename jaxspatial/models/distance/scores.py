"""The periods' scores: their information, and their covariance across periods.

With σ² concentrated out and u = ε/σ, a period's estimates less their true values are B⁻¹ times

    (Q′u, (m′u + u′Cu)/√h)

to first order. Q is an orthonormal basis of X, m is the part of GXβ/σ that X does not explain,
h = m′m + 2tr(C²), and B′B is the information. These scores have no units and are near
orthonormal, so that their covariance inverts well however the regressors are scaled or shifted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxspatial.models.distance.feedback import Feedback, Traces
from jaxspatial.models.distance.prepare import Panel


@dataclass(frozen=True)
class Expansion:
    """What the scores are made of, at some coefficients. Every array has the period first."""

    coefficients: np.ndarray
    sigma: np.ndarray
    root: np.ndarray  # B
    factors: tuple[np.ndarray, np.ndarray]  # Q and R of X
    signal: np.ndarray  # m
    traces: Traces
    feedback: Feedback

    @property
    def basis(self) -> np.ndarray:
        return self.factors[0]

    @property
    def information(self) -> np.ndarray:
        """h, the information on ρ once β and σ² are allowed for."""
        return self.root[:, -1, -1] ** 2


class ScoreCovariance(NamedTuple):
    """Square matrices with a row for each (period, coefficient)."""

    matrix: np.ndarray
    correlation: np.ndarray  # of the two periods' errors
    overlap: np.ndarray  # what multiplies `correlation` in `matrix`, under normal errors


def _split(basis: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each period's vector as coordinates in its basis, and what is left."""
    inside = vectors[:, None, :] @ basis
    return inside[:, 0], vectors - (inside @ basis.swapaxes(1, 2))[:, 0]


def _root(triangle: np.ndarray, inside: np.ndarray, information: np.ndarray) -> np.ndarray:
    periods, k = inside.shape
    root = np.zeros((periods, k + 1, k + 1))
    root[:, :k, :k] = triangle
    root[:, :k, k] = inside
    root[:, k, k] = np.sqrt(information)
    return root


def _side_by_side(blocks: np.ndarray) -> np.ndarray:
    """(period, unit, coefficient) as (unit, period and coefficient)."""
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def expand(
    panel: Panel,
    factors: tuple[np.ndarray, np.ndarray],
    coefficients: np.ndarray,
    sigma: np.ndarray,
    removed: np.ndarray | None = None,
) -> Expansion:
    """The expansion around these coefficients and error sizes, given X's QR factors.

    The quadratic form leaves out the directions in `removed`, as in `Feedback`.
    """
    basis, triangle = factors
    removed = basis[:, :, :0] if removed is None else removed
    feedback = Feedback(panel.spatial, coefficients[:, -1], removed)
    trend = (panel.regressors @ coefficients[:, :-1, None])[:, :, 0]
    inside, signal = _split(basis, feedback.times(trend) / sigma[:, None])
    linear = np.sum(signal**2, axis=1)
    traces = feedback.traces(linear)
    information = linear + 2 * np.diag(traces.products)
    root = _root(triangle / sigma[:, None, None], inside, information)
    return Expansion(coefficients, sigma, root, factors, signal, traces, feedback)


def closed_form(expansion: Expansion, errors: np.ndarray, moments: np.ndarray) -> ScoreCovariance:
    """The covariance of linear-quadratic scores.

    Each unit's errors over the periods are an independent draw with covariance `moments`. Their
    third and fourth cumulants come from `errors`, which are centred, as (period, unit).
    """
    traces, size, sigma = expansion.traces, expansion.root.shape[1], expansion.sigma
    correlation = moments / np.outer(sigma, sigma)
    u, n = errors / sigma[:, None], errors.shape[1]
    excess = u**2 - np.mean(u**2, axis=1, keepdims=True)
    skewness = u @ excess.T / n
    kurtosis = excess @ excess.T / n - 2 * (u @ u.T / n) ** 2

    scale = expansion.information**-0.5
    linear = _side_by_side(np.dstack([expansion.basis, scale[:, None] * expansion.signal]))
    rho, scales = slice(size - 1, None, size), np.outer(scale, scale)
    overlap = linear.T @ linear
    overlap[rho, rho] += 2 * correlation * traces.products * scales
    repeated = np.kron(correlation, np.ones((size, size)))
    matrix = repeated * overlap
    mixed = skewness.repeat(size, axis=0) * (linear.T @ traces.diagonals.T) * scale
    matrix[:, rho] += mixed
    matrix[rho, :] += mixed.T
    matrix[rho, rho] += kurtosis * traces.diagonal_products * scales
    return ScoreCovariance(matrix, repeated, overlap)


def linear_estimates(panel: Panel, expansion: Expansion) -> np.ndarray:
    """The periods' estimates to first order: the point of expansion, plus B⁻¹ times the scores."""
    u = panel.errors(expansion.coefficients) / expansion.sigma[:, None]
    of_rho = np.sum(expansion.signal * u, axis=1) + expansion.feedback.quadratic(u)
    scores = np.column_stack([_split(expansion.basis, u)[0], of_rho / expansion.information**0.5])
    return expansion.coefficients + np.linalg.solve(expansion.root, scores[:, :, None])[:, :, 0]


def outer_product(panel: Panel, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """Azomahou's version at the first-stage estimates: B, and the scores' covariance.

    B comes from the observed information, and the covariance from each unit's share of the scores.
    """
    sigma, own = expansion.sigma[:, None], expansion.feedback.shift
    u = panel.errors(expansion.coefficients) / sigma
    inside, lagged = _split(expansion.basis, panel.lagged / sigma)
    rest = np.sum(lagged**2, axis=1) - 2 * u.shape[1] * own**2
    information = expansion.feedback.plus_trace_of_square(rest)
    of_rho = (lagged - own[:, None] * u) / np.sqrt(information)[:, None]
    shares = _side_by_side(np.dstack([expansion.basis, of_rho]) * u[:, :, None])
    return _root(expansion.root[:, :-1, :-1], inside, information), shares.T @ shares
