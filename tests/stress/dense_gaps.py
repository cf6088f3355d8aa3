"""Panels with gaps by dense algebra: the known outcomes as one multivariate normal."""

from functools import cache

import numpy as np
from scipy import integrate, linalg


def standardised(w):
    sums = w.sum(axis=1, keepdims=True)
    return w / np.where(sums > 0, sums, 1)


def on_rows(links, units, times, standardize=True):
    """W among the rows of each period."""
    w = links[np.ix_(units, units)] * (times[:, None] == times)
    return standardised(w) if standardize else w


class DensePanel:
    """`y` is NaN where unknown. θ is (φ, τ, κ), with zero for a term that the model lacks.

    `outside` puts the effects outside the error filter. Fixed effects are removed by contrasts.
    """

    def __init__(self, y, x, w, units, times, effects, outside, m=None):
        self.y, self.x, self.w, self.m = y, x, w, w if m is None else m
        self.seen, self.effects, self.outside = ~np.isnan(y), effects, outside
        self.z, self.eye = 1.0 * (units[:, None] == np.unique(units)), np.eye(len(y))
        self.dummies = self.z[:, : self.z.shape[1] * (effects in ("fixed", "two_way"))]
        if effects == "two_way":
            self.dummies = np.hstack([self.z, times[:, None] == np.unique(times)[1:]])
        self.dof = self.seen.sum() - self.dummies.shape[1]

    def adjust_at(self, tau):
        """Fix the τ at which φ's score is adjusted, if it is."""

    def _loadings(self, phi, tau):
        """What all outcomes get from β, the fixed effects, ε and the random effects."""
        lag, error = np.linalg.inv(self.eye - phi * self.w), np.linalg.inv(self.eye - tau * self.m)
        root = lag @ error
        spread = lag if self.outside else root
        return lag @ self.x, spread @ self.dummies, root, spread @ self.z

    def moments(self, phi, tau, ratio):
        """The first two of those, and the covariance over σ²."""
        x, fixed, root, random = self._loadings(phi, tau)
        return x, fixed, root @ root.T + ratio * random @ random.T

    def _contrasts(self, fixed):
        return (
            linalg.null_space(fixed[self.seen].T)
            if fixed.size
            else self.eye[self.seen][:, self.seen]
        )

    def whitened(self, theta):
        """[X, y] as independent rows of variance σ², and the log-determinant of that map."""
        x, fixed, root, random = self._loadings(*theta[:2])
        c = self._contrasts(fixed)
        root = np.linalg.qr(np.c_[root, theta[2] ** 0.5 * random][self.seen].T @ c, mode="r").T
        rows = linalg.solve_triangular(root, c.T @ np.c_[x, self.y][self.seen], lower=True)
        return rows, -np.log(np.abs(np.diag(root))).sum()

    def profile(self, theta, posterior=False):
        """The log-likelihood at the best β and σ², and those; or with them integrated out."""
        rows, logdet = self.whitened(theta)
        r = np.linalg.qr(rows, mode="r")
        beta, sigma2 = np.linalg.solve(r[:-1, :-1], r[:-1, -1]), r[-1, -1] ** 2 / self.dof
        height = logdet - self.dof / 2 * (np.log(2 * np.pi * sigma2) + 1)
        if posterior:
            height += len(beta) * np.log(sigma2) / 2 - np.log(np.abs(np.diag(r)[:-1])).sum()
        return height, beta, sigma2

    def information(self, theta, beta, sigma2, active):
        """For β, the active ones of φ and τ, σ², and any σ²_unit. Effects are at their best."""
        phi, tau, ratio = theta
        x, fixed, cov = self.moments(*theta)
        c, seen = self._contrasts(fixed), self.seen
        known = np.ix_(seen, seen)
        weight = np.linalg.inv(cov[known])
        left = fixed[seen].T @ weight
        levels = np.linalg.solve(left @ fixed[seen], left @ (self.y - x @ beta)[seen])
        precision = c @ np.linalg.solve(c.T @ cov[known] @ c, c.T) / sigma2

        def at(p):
            x, fixed, cov = self.moments(p[0], p[1], p[3] / p[2])
            return (x @ beta + fixed @ levels)[seen], p[2] * cov[known]

        p, means, changes = np.array([phi, tau, sigma2, ratio * sigma2], complex), [], []
        for k in np.flatnonzero([active[0], active[1], True, active[2]]):
            step = 1e-30 * (sigma2 if k > 1 else 1 / np.abs(self.m if k else self.w).max())
            mean, change = at(p + 1j * step * np.eye(4)[k])
            means.append(mean.imag / step)
            changes.append(precision @ change.imag / step)
        slopes = np.c_[x[seen], np.transpose(means)]
        traces = np.einsum("aij,bji->ab", changes, changes) / 2
        return slopes.T @ precision @ slopes + np.pad(traces, (len(beta), 0))

    def conditional(self, theta, beta):
        """The unknown outcomes' means, and their covariance over σ², given the known ones."""
        x, fixed, cov = self.moments(*theta)
        c = linalg.null_space(fixed.T) if fixed.size else self.eye
        precision, out = c @ np.linalg.solve(c.T @ cov @ c, c.T), ~self.seen
        cov = np.linalg.inv(precision[np.ix_(out, out)])
        gap = (self.y - x @ beta)[self.seen]
        return x[out] @ beta - cov @ precision[np.ix_(out, self.seen)] @ gap, cov

    def log_likelihood(self, theta, beta, sigma2):
        """Each known outcome's, given the others."""
        x, fixed, cov = self.moments(*theta)
        c = self._contrasts(fixed)
        precision = c @ np.linalg.solve(c.T @ cov[np.ix_(self.seen, self.seen)] @ c, c.T) / sigma2
        variance = 1 / np.diag(precision)
        gap = variance * (precision @ (self.y - x @ beta)[self.seen])
        return -(np.log(2 * np.pi * variance) + gap**2 / variance) / 2


class DenseAdjusted(DensePanel):
    """Fixed effects and a lag when W differs among periods."""

    def adjust_at(self, tau):
        b = self.eye - tau * self.m
        residual_maker = np.linalg.solve(b, self._projection(tau)[0] @ b)

        def score_mean(phi):
            return np.sum(residual_maker.T * np.linalg.solve(self.eye - phi * self.w, self.w))

        known = {0.0: 0.0}

        def adjustment(phi):
            start = min(known, key=lambda other: abs(other - phi))
            if start != phi:
                known[phi] = known[start] - integrate.quad(score_mean, start, phi, epsabs=1e-6)[0]
            return known[phi]

        self._adjustment, self._projection = adjustment, cache(self._projection)

    def information(self, theta, beta, sigma2, active):
        """The inverse of the sandwich, since φ's score is not a likelihood's."""
        variance, k = super().information(theta, beta, sigma2, active), len(beta)
        q, b = self._projection(theta[1])[0], self.eye - theta[1] * self.m
        lag = b @ self.w @ np.linalg.inv(b @ (self.eye - theta[0] * self.w))
        error, slope = self.m @ np.linalg.inv(b), variance.copy()
        slope[k, k] += np.trace(q @ lag @ (self.eye - q) @ lag)
        slope[k, k + 1] += active[1] * np.trace(q @ lag @ (self.eye - q) @ (error + error.T))
        return slope.T @ np.linalg.solve(variance, slope)

    def _projection(self, tau):
        basis, r = np.linalg.qr((self.eye - tau * self.m) @ self.dummies)
        return self.eye - basis @ basis.T, np.log(np.abs(np.diag(r))).sum()

    def whitened(self, theta):
        (phi, tau, _), b = theta, self.eye - theta[1] * self.m
        q, volume = self._projection(tau)
        logdet = self._adjustment(phi) + np.linalg.slogdet(b)[1] - volume + self._projection(0)[1]
        return q @ (b @ np.c_[self.x, self.y - phi * self.w @ self.y]), logdet


def dense_panel(y, x, w, units, times, effects, *, absent, lag, baltagi, m=None):
    """The right one of the two. Call `adjust_at` before using it."""
    varies = absent and effects in ("fixed", "two_way")
    kind = DenseAdjusted if varies and lag else DensePanel
    return kind(y, x, w, units, times, effects, baltagi or varies, m)


def theta_of(values):
    """(φ, τ, κ) from a fit's parameters."""
    ratio = values.get("sigma2_unit", 0) / values["sigma2"]
    return np.array([values.get("rho_lag", 0), values.get("rho_error", 0), ratio])
