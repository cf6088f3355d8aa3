"""2SLS, GMM and their covariances from the textbook formulas, with dense matrices.

W and M act between rows. `scale` is the map from errors to independent rows: it multiplies by the
weights' roots and projects out any fixed effects. `kernel` says how far two rows may be correlated.
"""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize


def scaling(weights, dummies=None):
    root = np.diag(np.sqrt(weights))
    if dummies is None:
        return root
    basis = linalg.orth(root @ dummies)
    return root - basis @ (basis.T @ root)


def span(columns, scale):
    """An orthonormal basis, without the columns that the others or the fixed effects span."""
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(scale @ (columns / lengths), full_matrices=False)
    return left[:, values > 1e-9]


def two_stage(y, z, h):
    """The coefficients, the residuals, and F such that the coefficients' error is F′ε."""
    influence = np.linalg.pinv(h @ (h.T @ z)).T
    return (delta := influence.T @ y), y - z @ delta, influence


def meat(columns, errors, kernel):
    scores = columns * errors[:, None]
    return scores.T @ kernel @ scores


def hansen(y, z, h, errors, kernel):
    """The criterion of efficient two-step GMM at its minimum."""
    root = np.linalg.cholesky(meat(h, errors, kernel))
    left, right = np.linalg.solve(root, h.T @ z), np.linalg.solve(root, h.T @ y)
    return np.sum((right - left @ np.linalg.lstsq(left, right)[0]) ** 2)


def first_stage_f(column, exogenous, h, dof):
    small = column - exogenous @ np.linalg.lstsq(exogenous, column)[0]
    large = column - h @ (h.T @ column)
    ratio = (small @ small) / (large @ large) - 1
    return ratio * (dof - h.shape[1]) / (h.shape[1] - exogenous.shape[1])


def _lowest(criterion, low, high):
    """The lowest local minimum inside a range."""
    grid = np.linspace(low, high, 401)
    values = criterion(grid)
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    if not len(dips):
        return None
    best = dips[np.argmin(values[dips])]
    return optimize.minimize_scalar(
        lambda t: criterion(np.array([t]))[0],
        bounds=(grid[best - 1], grid[best + 1]),
        options={"xatol": 1e-12},
    ).x


def gmm(y, z, h, m, scale, kernel, limits):
    """Kelejian and Prucha's estimator, or None if τ reaches a limit. `h` is None for GLS."""
    unit = m / np.abs(m).sum(axis=1).max()
    forms = [a - np.diag(np.diag(a)) for a in (unit.T @ unit, (unit + unit.T) / 2)]

    def filtered(tau):
        ys, zs = scale @ (y - tau * m @ y), scale @ (z - tau * m @ z)
        delta, _, influence = two_stage(ys, zs, linalg.orth(zs) if h is None else h)
        return delta, zs, influence

    def moments(delta):
        plain, lagged = scale @ (y - z @ delta), scale @ (m @ (y - z @ delta))

        def at(taus):
            errors = plain[:, None] - taus * lagged[:, None]
            return np.array([np.sum(errors * (a @ errors), axis=0) for a in forms])

        return at

    def spread(delta, tau):
        """The joint covariance of the coefficients and the moments."""
        _, zs, influence = filtered(tau)
        errors = scale @ (y - z @ delta - tau * m @ (y - z @ delta))
        omega = kernel * np.outer(errors, errors)
        products = [a @ omega for a in forms]
        psi = np.array([[2 * np.sum(a * b.T) for a in products] for b in products])
        pulls = [-2 * (h is not None) * influence @ (zs.T @ a @ errors) for a in forms]
        whole = meat(np.column_stack([influence, *pulls]), errors, kernel)
        whole[-2:, -2:] += psi
        return whole

    at = moments(filtered(0)[0])
    if (first := _lowest(lambda t: np.sum(at(t) ** 2, axis=0), *limits)) is None:
        return None
    delta = filtered(first)[0]
    at, weight = moments(delta), np.linalg.pinv(spread(delta, first)[-2:, -2:], 1e-10)
    if (tau := _lowest(lambda t: np.sum(at(t) * (weight @ at(t)), axis=0), *limits)) is None:
        return None
    whole, slope = spread(delta, tau), at(tau + np.array([-0.5, 0.5])) @ [-1, 1]
    pull = np.linalg.pinv(whole[-2:, -2:], 1e-10) @ slope
    gain = linalg.block_diag(np.eye(len(delta)), -pull / (pull @ slope))
    return SimpleNamespace(params=np.r_[delta, tau], cov=gain @ whole @ gain.T)


def impacts(w, beta, theta, rho):
    """Direct, indirect and total."""
    effects = np.linalg.solve(np.eye(len(w)) - rho * w, beta * np.eye(len(w)) + theta * w)
    direct, total = np.trace(effects) / len(w), effects.sum() / len(w)
    return np.array([direct, total - direct, total])
