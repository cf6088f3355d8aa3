"""The data as a few small matrices, after which no evaluation depends on N.

In whitened columns [X, Wy, y], the sum of squares is c′(G₀ − τG₁ + τ²G₂)c with c = (−δ, −φ, 1).
With random effects the G depend smoothly on log κ, and are tabulated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from jaxspatial.data.formula import INTERCEPT
from jaxspatial.linalg.tables import Table, tabulate
from jaxspatial.models.regression.problem import Problem
from jaxspatial.models.regression.structure import Strata

LOG_RATIO_RANGE = (-20.0, 16.0)


class Units(NamedTuple):
    """β = center − φ·pull + matrix·δ, and whitened errors are errors over `sigma`."""

    center: Any
    pull: Any
    matrix: Any
    sigma: Any

    def beta(self, delta: Any, phi: Any) -> Any:
        """Over any leading axes, in NumPy or JAX."""
        lead = (None,) * (delta.ndim - 1)
        return self.center[lead] - phi[..., None] * self.pull[lead] + delta @ self.matrix.T


class Moments(NamedTuple):
    """`between` holds Σ log(1 + nᵢκ), and then the district means' G times (1 + κ)."""

    fixed: Any  # (3, d, d): the part of the G that κ does not touch
    between: Table | None
    dof: Any

    def at(self, tau: Any, log_ratio: Any) -> tuple[jax.Array, jax.Array]:
        """G, and Σ log(1 + nᵢκ), in JAX."""
        parts, logs = self.fixed, jnp.zeros(())
        if self.between is not None:
            values = self.between.at(log_ratio)
            parts = parts + values[1:].reshape(parts.shape) / (1 + jnp.exp(log_ratio))
            logs = values[0]
        return parts[0] + tau * (tau * parts[2] - parts[1]), logs

    def on_host(self, tau: np.ndarray, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same on a product of values: shapes (τ, κ, d, d) and (κ,)."""
        parts, logs = self.fixed[None], np.zeros(1)
        if self.between is not None:
            values = self.between.on_host(log_ratio)
            shrunk = values[:, 1:] / (1 + np.exp(log_ratio))[:, None]
            parts, logs = parts + shrunk.reshape(-1, *self.fixed.shape), values[:, 0]
        return np.tensordot(np.vander(-tau, 3, increasing=True), parts, (1, 1)), logs


def whiten(problem: Problem) -> tuple[Strata, Units]:
    """The strata of [X, Wy, y], with X orthonormal and the others its least-squares residuals."""
    x, structure = problem.regressors.to_numpy(), problem.structure
    columns, k = np.column_stack([x, problem.lagged_outcome(), problem.outcome]), x.shape[1]
    means = np.zeros(k + 2)
    if problem.regressors.columns[0] == INTERCEPT or structure.is_fixed:
        means = columns.mean(axis=0) * (np.arange(k + 2) > 0 if not structure.is_fixed else 1)
    columns = columns - means
    plain = structure.strata(columns, None).plain if structure.is_fixed else columns
    r = np.asarray(np.linalg.qr(plain, mode="r"))
    inverse = solve_triangular(r[:k, :k], np.eye(k))
    fitted, sigma = inverse @ r[:k, k:], np.linalg.norm(r[k:, -1]) / np.sqrt(structure.dof)
    white = np.hstack(
        [columns[:, :k] @ inverse, (columns[:, k:] - columns[:, :k] @ fitted) / sigma]
    )
    if not structure.is_fixed:  # put the means back, in the intercept
        fitted[0] += means[k:] - means[:k] @ fitted
        inverse[0] -= means[:k] @ inverse
    strata = structure.strata(white, None if problem.error is None else problem.error.matrix)
    return strata, Units(fitted[:, 1], fitted[:, 0], sigma * inverse, np.float64(sigma))


def _grams(plain: np.ndarray, lagged: np.ndarray) -> np.ndarray:
    cross = plain.T @ lagged
    return np.array([plain.T @ plain, cross + cross.T, lagged.T @ lagged])


def summarise(strata: Strata, problem: Problem) -> Moments:
    """One pass over the rows."""
    dof = np.float64(problem.structure.dof)
    if not problem.is_random:
        return Moments(_grams(strata.plain, strata.lagged), None, dof)
    order = np.argsort(strata.size, kind="stable")
    sizes, starts, counts = np.unique(strata.size[order], return_index=True, return_counts=True)
    grams = [
        _grams(strata.plain[rows], strata.lagged[rows]) for rows in np.split(order, starts[1:])
    ]

    def between(log_ratio: np.ndarray) -> np.ndarray:
        ratio = np.exp(log_ratio)[:, None]
        weights = (1 + ratio) / (1 + ratio * sizes[1:])
        logs = np.log1p(ratio * sizes[1:]) @ counts[1:]
        return np.column_stack([logs, weights @ np.reshape(grams[1:], (len(sizes) - 1, -1))])

    return Moments(grams[0], tabulate(between, *LOG_RATIO_RANGE, 120), dof)
