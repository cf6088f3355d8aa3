"""Whitened coordinates, in which every method works.

The columns [Z, x, y] are factorized as QR. In terms of the orthonormal Q, the model keeps its form:

    y = Q(outcome) = Q(regressors) δ + v + u₁,        x = Q(endogenous) = Q[:, :q] F + u₂,

but δ and F are now deviations from least squares in units of standard errors, and Ω is near the
identity. The columns' units, means and correlations then cannot affect accuracy or mixing.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxspatial.data.design import Design
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.kernels.noise import namespace
from jaxspatial.linalg.dense import diagonal_blocks


class Geometry(NamedTuple):
    """The whitened data, as coefficients on the d columns of Q."""

    outcome: Any  # (d,)
    regressors: Any  # (d, k), orthonormal
    endogenous: Any  # (d, m); zero in the first q rows
    n: Any

    @property
    def sizes(self) -> tuple[int, int, int]:
        """k regressors, q instruments (exogenous regressors included), m endogenous."""
        d, m = self.endogenous.shape
        return self.regressors.shape[1], d - m - 1, m


class Units(NamedTuple):
    """The affine map from whitened parameters back to the user's."""

    beta_center: Any  # (k,), least squares
    beta_map: Any  # (k, k)
    first_center: Any  # (q, m), least squares
    first_map: Any  # (q·m, q·m), for F flattened row by row
    error_map: Any  # (1 + m, 1 + m), upper triangular; errors are whitened errors times this
    omega_map: Any  # the same for Ω flattened

    def restore(self, delta: Any, first: Any, omega: Any, sigma2: Any) -> dict[str, Any]:
        """The model's variables. Works in NumPy or JAX, over any leading axes."""

        def affine(x: Any, matrix: Any, center: Any) -> Any:
            flat = x.reshape(-1, len(matrix)) @ matrix.T + center.reshape(1, -1)
            return flat.reshape(x.shape)

        variables = {"beta": affine(delta, self.beta_map, self.beta_center)}
        if self.first_center.size:
            variables["first_stage"] = affine(first, self.first_map, self.first_center).swapaxes(
                -1, -2
            )
        variables["omega"] = affine(omega, self.omega_map, np.zeros(1))
        if sigma2 is not None:
            variables["sigma2_spatial"] = sigma2 * self.error_map[0, 0] ** 2
        return variables


@dataclass(frozen=True)
class Coordinates:
    """A design in whitened form. `factor` is R, for columns [exogenous, instruments, x, y]."""

    basis: np.ndarray
    factor: np.ndarray
    geometry: Geometry
    units: Units


def _positive_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    q, r = np.linalg.qr(matrix)
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    return q * signs, r * signs[:, None]


def upper_inverse(triangle: np.ndarray) -> np.ndarray:
    """The inverse of an upper-triangular matrix of full rank."""
    return lapack.dtrtri(triangle)[0] if len(triangle) else triangle


def _kron(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, None, :, None] * b[:, None]).reshape((len(a) * len(b),) * 2)


def whiten(design: Design) -> Coordinates:
    """Factorize a checked design."""
    parts = [design.exogenous, design.instruments, design.endogenous, design.outcome]
    columns = np.hstack([part.to_numpy(dtype=float) for part in parts])
    (n, d), p, m = columns.shape, design.exogenous.shape[1], design.endogenous.shape[1]
    q, means = d - m - 1, np.zeros(d)
    if p and design.exogenous.columns[0] == INTERCEPT:
        means[1:] = columns[:, 1:].mean(axis=0)
    basis, factor = _positive_qr(columns - means)
    factor[0] += np.sqrt(n) * means

    regressors, triangle = _positive_qr(factor[:, [*range(p), *range(q, q + m)]])
    explained = regressors.T @ factor[:, -1]
    residual = factor[:, -1] - regressors @ explained
    sigma = np.linalg.norm(residual) / np.sqrt(n)
    error_map = diagonal_blocks(np.array([[sigma]]), factor[q:-1, q:-1] / np.sqrt(n))
    to_beta, to_first = upper_inverse(triangle), upper_inverse(factor[:q, :q])
    units = Units(
        beta_center=to_beta @ explained,
        beta_map=sigma * to_beta,
        first_center=to_first @ factor[:q, q:-1],
        first_map=_kron(to_first, error_map[1:, 1:].T),
        error_map=error_map,
        omega_map=_kron(error_map.T, error_map.T),
    )
    geometry = Geometry(residual / sigma, regressors, np.sqrt(n) * np.eye(d, m, -q), np.float64(n))
    return Coordinates(basis, factor, geometry, units)


def assemble_omega(psi: Any, gamma: Any, omega22: Any) -> Any:
    """Ω from ψ = Var(u₁ | u₂), the regression γ of u₁ on u₂, and Var(u₂)."""
    xp = namespace((psi, gamma, omega22))
    cross = (omega22 * gamma[..., None, :]).sum(axis=-1)
    corner = psi + (cross * gamma).sum(axis=-1)
    top = xp.concatenate([corner[..., None], cross], axis=-1)[..., None, :]
    return xp.concatenate([top, xp.concatenate([cross[..., None], omega22], axis=-1)], axis=-2)
