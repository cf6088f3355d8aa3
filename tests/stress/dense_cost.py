"""Cost systems written out densely, in free parameters φ. A point is prices, output and time."""

import itertools

import numpy as np
from scipy import optimize


def least_eigenvalue(m):
    """Of symmetric matrices of size 1 or 2, in the last two axes."""
    a, d = m[..., 0, 0], m[..., -1, -1]
    return a if m.shape[-1] == 1 else (a + d) / 2 - np.hypot((a - d) / 2, m[..., 0, 1])


class Translog:
    """log(c/p_last) is a full quadratic in log relative prices, log output and perhaps time."""

    def __init__(self, k, timed):
        self.k, self.width = k, k + timed
        self.pairs = list(itertools.combinations_with_replacement(range(self.width), 2))
        self.size = 1 + self.width + len(self.pairs)
        self.g = np.zeros((self.width, self.width, self.size))
        for place, (i, j) in enumerate(self.pairs, 1 + self.width):
            self.g[i, j, place] = self.g[j, i, place] = 1
        self.a = np.eye(self.width, self.size, 1)

    def plain(self, elasticity, bend):
        """Equal shares, and this elasticity to output at the centre with this slope."""
        phi = self.a[: self.k - 1].sum(axis=0) / self.k
        return phi + elasticity * self.a[self.k - 1] + bend * self.g[self.k - 1, self.k - 1]

    def _slopes(self, z):
        k = self.k
        x = np.c_[np.log(z[:, : k - 1] / z[:, k - 1 : k]), np.log(z[:, k]), z[:, k + 1 :]]
        return x, self.a + np.tensordot(x, self.g, 1)

    def design(self, z):
        x, slopes = self._slopes(z)
        cost = np.eye(self.size)[0] + np.einsum("ri,rid->rd", x, self.a + slopes) / 2
        return np.concatenate([slopes[:, : self.k - 1], cost[:, None]], axis=1)

    def quantities(self, z, y):
        shares = np.concatenate([y[..., :-1], 1 - y[..., :-1].sum(-1, keepdims=True)], -1)
        return shares * np.exp(y[..., -1:]) * z[:, self.k - 1 : self.k] / z[:, : self.k]

    def responses(self, z, x):
        spending = x * z[:, : self.k]
        cost = spending.sum(axis=-1, keepdims=True)
        level = np.log(cost / z[:, self.k - 1 : self.k])
        return np.concatenate([(spending / cost)[..., :-1], level], axis=-1)

    def slacks(self, phi, z):
        """(vector, point, condition): shares, concavity, marginal cost, convexity."""
        m, slopes = self.k - 1, np.tensordot(phi, self._slopes(z)[1], (1, 2))
        g, s, e = np.tensordot(phi, self.g, (1, 2))[:, None], slopes[..., :m], slopes[..., m]
        bowl = s[..., None] * (np.eye(m) - s[..., None, :]) - g[..., :m, :m]
        rest = [1 - s.sum(axis=-1), least_eigenvalue(bowl), e, g[..., m, m] + e * e - e]
        return np.concatenate([s, np.stack(rest, axis=-1)], axis=-1)


class Monomials:
    """c = Σ φ·Π z^e: the Generalized Leontief, or an AIM, with fixed and scale terms."""

    def __init__(self, k, timed, order):
        self.k, parts = k, 2**order
        mixes = [e for e in itertools.product(range(parts + 1), repeat=k) if sum(e) == parts]
        extras = [(0, 0), (2, 0)] + [(1, 1), (0, 1), (1, 2)] * timed
        rows = [[*np.divide(e, parts), 1, 0] for e in mixes]
        rows += [[*price, *extra] for extra in extras for price in np.eye(k)]
        self.e, self.size = np.array(rows)[:, : k + 1 + timed], len(rows)

    def plain(self, *_):
        timeless = (self.e[:, self.k + 1 :] == 0).all(axis=1)
        return timeless * np.where(self.e[:, self.k] == 1, 1.0, 0.2)

    def _terms(self, z):
        return np.prod(z[:, None] ** self.e, axis=2)

    def design(self, z):
        divisor = z[:, : self.k] * z[:, self.k, None]
        return self._terms(z)[:, None] * self.e[:, : self.k].T / divisor[..., None]

    def quantities(self, z, y):
        return y * z[:, self.k, None]

    def responses(self, z, x):
        return x / z[:, self.k, None]

    def slacks(self, phi, z):
        terms, e, y = phi[:, None] * self._terms(z), self.e[:, : self.k - 1], self.e[:, self.k]
        bowl = np.tensordot(terms, e[:, :, None] * (np.eye(self.k - 1) - e[:, None]), 1)
        rest = np.stack([least_eigenvalue(bowl), terms @ y, terms @ (y * (y - 1))], axis=-1)
        return np.concatenate([terms @ self.e[:, : self.k], rest], axis=-1)


class System:
    """Responses y (row, equation) on a design x (row, equation, φ), fitted by iterated SUR."""

    def __init__(self, x, y):
        self.x, self.y, mix, self.free = x, y, np.eye(y.shape[1]), np.zeros(x.shape[2])
        for _ in range(5000):
            flat, before = (mix @ x).reshape(y.size, -1), self.free
            self.free = np.linalg.lstsq(flat, (y @ mix.T).ravel())[0]
            errors = y - x @ self.free
            mix = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(y)))
            if np.linalg.norm(flat @ (self.free - before)) < 1e-7:
                break
        self.root = np.linalg.inv(np.linalg.qr(flat, mode="r"))  # of the covariance

    def loglik(self, phi):
        errors, (rows, n) = self.y - np.tensordot(phi, self.x, (-1, -1)), self.y.shape
        logdet = np.linalg.slogdet(errors.swapaxes(-1, -2) @ errors / rows)[1]
        return -rows / 2 * (n * np.log(2 * np.pi * np.e) + logdet)

    def constrained(self, slacks, start):
        """A local maximum with `slacks(φ by row) ≥ 0`, by SLSQP."""
        steps = 1e-4 * np.vstack([self.root.T, -self.root.T])

        def slopes(function, u):
            return np.subtract(*np.split(function(self.free + self.root @ u + steps), 2)).T / 2e-4

        def flat(phi):
            return slacks(phi).reshape(len(phi), -1)

        u = np.linalg.solve(self.root, start - self.free)
        scale = np.linalg.norm(slopes(flat, u), axis=1) + 1e-300
        rules = {
            "type": "ineq",
            "fun": lambda u: flat((self.free + self.root @ u)[None])[0] / scale - 1e-5,
            "jac": lambda u: slopes(flat, u) / scale[:, None],
        }
        best = optimize.minimize(
            lambda u: self.loglik(self.free) - self.loglik(self.free + self.root @ u),
            u,
            jac=lambda u: -slopes(self.loglik, u),
            constraints=rules,
            method="SLSQP",
            options={"ftol": 1e-7, "maxiter": 80},
        )
        return self.free + self.root @ best.x

    def weighted_draws(self, slacks, rng, batches):
        """Student proposals that are regular, and their importance weights."""
        kept, logs, size = [], [], len(self.free)
        for _ in range(batches):
            u = rng.standard_normal((2000, size)) / np.sqrt(rng.chisquare(10, (2000, 1)) / 10)
            phi = self.free + 1.05 * u @ self.root.T
            regular = (slacks(phi) >= 0).all(axis=(1, 2))
            proposal = -(10 + size) / 2 * np.log1p(np.sum(u[regular] ** 2, axis=1) / 10)
            kept.append(phi[regular])
            logs.append(self.loglik(phi[regular]) - proposal)
        weights = np.exp(np.concatenate(logs) - self.loglik(self.free))
        return np.concatenate(kept), weights / max(weights.sum(), 1e-300)
