"""Posteriors with Student-t errors or endogenous regressors, by dense algebra and brute force."""

import numpy as np
from scipy import special, stats


class Weighted:
    """Importance draws from a density of a few coordinates, by an adaptive mixture of t's.

    Each start is a centre and a scale for every coordinate.
    """

    def __init__(self, logdensity, starts, rng, size=3000, rounds=7):
        parts = [(np.array(c), np.diag(np.square(s))) for c, s in starts]
        for left in reversed(range(rounds)):
            count = (size if left else 4 * size) // len(parts)
            roots = [np.linalg.cholesky(cov) for _, cov in parts]
            white = stats.multivariate_t(np.zeros(len(roots[0])), df=4, seed=rng)
            pairs = [(c, root) for (c, _), root in zip(parts, roots, strict=True)]
            points = np.vstack([c + white.rvs(count).reshape(count, -1) @ r.T for c, r in pairs])
            each = [
                white.logpdf(np.linalg.solve(r, (points - c).T).T) - np.log(np.diag(r)).sum()
                for c, r in pairs
            ]
            with np.errstate(all="ignore"):
                heights = np.concatenate([logdensity(x) for x in np.array_split(points, 24)])
            logs = np.where(np.isfinite(heights), heights, -np.inf) - special.logsumexp(each, 0)
            if left:
                owned = logs + special.log_softmax(each, axis=0)
                parts = [_refit(points, *pair) for pair in zip(owned, parts, strict=True)]
        weights = special.softmax(logs)
        self.points, self.weights = points[weights > 0], weights[weights > 0]
        self.error = 0.5 * np.sqrt(weights @ weights)  # of a probability

    def cdf(self, values):
        return lambda at: self.weights @ (values <= at)


def _refit(points, logs, old):
    """The weighted moments, with the weights flattened until a hundred points count."""
    for power in 0.7 ** np.arange(80):
        if (weights := special.softmax(power * logs)) @ weights < 0.01:
            break
    center = weights @ points
    return center, 0.8 * (weights * (points - center).T) @ (points - center) + 1e-3 * old[1]


class Range:
    """A spatial parameter as a logit, with the eigenvalues that its determinant counts."""

    def __init__(self, limits, roots, copies):
        self.low, self.high = limits
        self.roots, self.copies = roots, copies

    def value(self, s):
        return self.low + (self.high - self.low) * special.expit(s)

    def start(self, rho, error):
        """The logit of a value, and a scale for it."""
        share = (rho - self.low) / (self.high - self.low)
        return special.logit(share), min(1, error / (self.high - self.low) / share / (1 - share))

    def height(self, s):
        """The log-determinant and the uniform prior."""
        logdet = np.log(np.abs(1 - self.value(s)[:, None] * self.roots)).sum(axis=1)
        return self.copies * logdet + special.log_expit(s) + special.log_expit(-s)


def student_loglik(errors, sigma, nu, periods=None, effect_sd=None):
    """For rows of errors. With `periods`, each unit's effect is integrated out by quadrature.

    The effects are flat, or normal with the sd given.
    """
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu * sigma**2) / 2
    constant, z = constant * errors.shape[1], errors / (sigma * np.sqrt(nu))[:, None]
    if periods is None:
        return constant - (nu + 1) / 2 * np.log1p(z**2).sum(axis=1)
    z, grid = z.reshape(len(z), -1, periods), np.linspace(-3.4, 3.4, 27)
    prior = 0 * nu if effect_sd is None else nu * (sigma / effect_sd) ** 2  # a precision
    precision = (prior + periods * nu)[:, None, None]
    center = np.median(z, axis=2, keepdims=True) * (1 - prior[:, None, None] / precision)
    nodes = center + np.sinh(grid) / np.sqrt(precision)
    product = np.prod([1 + (z[..., [t]] - nodes) ** 2 for t in range(periods)], axis=0)
    logs = -((nu + 1)[:, None, None] * np.log(product) + prior[:, None, None] * nodes**2) / 2
    each = special.logsumexp(logs + np.log(np.cosh(grid)), axis=2) - np.log(precision[..., 0]) / 2
    unit = np.log(nu * sigma**2 if effect_sd is None else prior) / 2
    return constant + each.sum(axis=1) + z.shape[1] * unit


class Triangular:
    """The system u = y − regressors·h − Xβ, x = ZΠ + u₂, on independent rows.

    `regressors` are x, then any lags of x, then Wy. Given h all else is a textbook regression: of u
    on X, and of x on Z and u.
    """

    def __init__(self, y, regressors, exogenous, z, x):
        self.y, self.regressors, self.exogenous, self.z, self.x = y, regressors, exogenous, z, x
        (self.n, self.m), self.p, self.q = x.shape, exogenous.shape[1], z.shape[1]

    def _left(self, columns, on):
        return columns - on @ np.linalg.lstsq(on, columns)[0]

    def _errors(self, h, on):
        return self._left(self.y, on) - h @ self._left(self.regressors, on).T

    def height(self, h):
        """log p(h), but for the determinant of I − φW."""
        u, x = self._errors(h, self.z), self._left(self.x, self.z)
        on_z, cross = np.sum(u**2, axis=1), u @ x
        scatter = x.T @ x - cross[:, :, None] * cross[:, None] / on_z[:, None, None]
        first = self.m * np.log(on_z) + (self.n - self.q - 2) * np.linalg.slogdet(scatter)[1]
        return -(first + (self.n - self.p) * np.log(self._squares(h))) / 2

    def _squares(self, h):
        return np.sum(self._errors(h, self.exogenous) ** 2, axis=1)

    def conditional_cdfs(self, h, weights):
        """Of Var(u₁), and of each coefficient of X."""
        squares, df = self._squares(h), self.n - self.p
        inverse = np.linalg.pinv(self.exogenous)
        centers = inverse @ self.y - h @ (inverse @ self.regressors).T
        errors = np.sqrt(squares[:, None] / df * np.sum(inverse**2, axis=1))
        found = [lambda at: weights @ stats.chi2.sf(squares / at, df)]
        return found + [
            lambda at, k=k: weights @ stats.t.cdf((at - centers[:, k]) / errors[:, k], df)
            for k in range(self.p)
        ]
