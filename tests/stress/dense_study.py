"""Cost functions with several outputs, a quasi-fixed input and covariates, in free parameters φ.

A point is k prices, m outputs, f quasi-fixed inputs and perhaps time. `w` holds the covariates,
whose coefficients come last in φ. Every function takes φ with any leading axes.
"""

import itertools

import numpy as np

from stress.dense_cost import System


class Technology:
    """What both forms share. Each gives `level`, `elasticities`, `plain` and `tilt`."""

    def __init__(self, k, m, f, timed, shifts):
        self.k, self.m, self.f, self.timed, self.shifts = k, m, f, timed, shifts
        self.positive = k + m + f

    def cost(self, phi, z, w):
        own, d = np.split(phi, [self.own], axis=-1)
        return self.level(own, z) * np.exp(d @ w.T)

    def slacks(self, phi, z, convex):
        """(vector, point, condition), with the curvatures from differences of the elasticities."""
        k, m, n = self.k, self.m, self.positive
        e, steps = self.elasticities(phi, z), np.exp(1e-4 * np.eye(z.shape[1])[:n])
        turns = [self.elasticities(phi, z * s) - self.elasticities(phi, z / s) for s in steps]
        bowl = np.stack(turns, axis=-1) / 2e-4 + e[..., None] * (e[..., None, :] - np.eye(n))
        blocks = [-bowl[..., : k - 1, : k - 1]]
        if convex:
            blocks += [bowl[..., k : k + m, k : k + m], bowl[..., k + m :, k + m :]][: 1 + self.f]
        least = [np.linalg.eigvalsh(block)[..., :1] for block in blocks]
        return np.concatenate([e[..., : k + m], -e[..., k + m :], *least], axis=-1)


class InLogs(Technology):
    """log(c/p_last) is a full quadratic in log relative prices, the other logs and time."""

    def __init__(self, *counts):
        super().__init__(*counts)
        self.width = self.positive - 1 + self.timed
        self.pairs = np.triu_indices(self.width)
        self.own = 1 + self.width + len(self.pairs[0])

    def _parts(self, phi, z):
        k, logs = self.k, np.log(z[:, : self.positive])
        x = np.c_[logs[:, : k - 1] - logs[:, k - 1 : k], logs[:, k:], z[:, self.positive :]]
        g = np.zeros((*phi.shape[:-1], self.width, self.width))
        g[..., *self.pairs] = g[..., *self.pairs[::-1]] = phi[..., 1 + self.width : self.own]
        return x, phi[..., None, 1 : 1 + self.width], x @ g

    def level(self, phi, z):
        x, a, gx = self._parts(phi, z)
        return z[:, self.k - 1] * np.exp(phi[..., :1] + np.sum(x * (a + gx / 2), axis=-1))

    def elasticities(self, phi, z):
        _, a, gx = self._parts(phi, z)
        first, rest = np.split((a + gx)[..., : self.positive - 1], [self.k - 1], axis=-1)
        return np.concatenate([first, 1 - first.sum(axis=-1, keepdims=True), rest], axis=-1)

    def plain(self, convex):
        k, m = self.k, self.m
        a, bends = np.zeros((2, self.width))
        a[: self.positive - 1] = [1 / k] * (k - 1) + [0.95 / m] * m + [-0.2] * self.f
        bends[k - 1 : k - 1 + m] = 0.8 if convex else 0.3
        return np.r_[0, a, np.diag(bends)[self.pairs], np.zeros(self.shifts)]

    def tilt(self):
        """A direction in which concavity is lost."""
        return 0.4 * np.eye(self.own + self.shifts)[1 + self.width]

    def sides(self, cost, shares, z):
        """What the equations explain. Without shares it is cost alone."""
        level = np.log(cost)[..., None]
        return level if shares is None else np.concatenate([shares[..., :-1], level], axis=-1)

    def observe(self, sides, z):
        """The reverse, for the whole system."""
        first = sides[..., :-1]
        return np.exp(sides[..., -1]), np.c_[first, 1 - first.sum(axis=-1)]


class InLevels(Technology):
    """The Generalized Leontief, quadratic in the outputs, with Morrison's quasi-fixed terms."""

    def __init__(self, *counts):
        super().__init__(*counts)
        unit, pairs = np.eye(self.positive + self.timed), itertools.combinations_with_replacement
        p, y, fixed, t = np.split(unit, [self.k, self.k + self.m, self.positive])
        terms = [((a + b) / 2 + c, 1 / self.m) for c in y for a, b in pairs(p, 2)]
        extras = [(0 * y[0], 0.2), *((a + b, 0.2 * (a @ b)) for a, b in pairs(y, 2))]
        extras += [(x, 0) for s in t for x in (s, *(y + s), *(y + 2 * s))]
        extras += [term for s in fixed for term in [(s, 0.05), *(((c + s) / 2, -0.3) for c in y)]]
        terms += [(a + extra, value) for extra, value in extras for a in p]
        self.e, self._plain = map(np.array, zip(*terms, strict=True))
        self.own = len(terms)

    def _terms(self, z):
        return np.prod(z[:, None] ** self.e, axis=2)

    def level(self, phi, z):
        return phi[..., : self.own] @ self._terms(z).T

    def elasticities(self, phi, z):
        terms = phi[..., None, : self.own] * self._terms(z)
        return terms @ self.e[:, : self.positive] / terms.sum(axis=-1, keepdims=True)

    def plain(self, convex):
        return np.r_[self._plain, np.zeros(self.shifts)]

    def tilt(self):
        prices = self.e[:, : self.k].max(axis=1)
        is_b = self._plain == 1 / self.m
        return np.r_[np.where(prices < 1, -1.3, 0.65 * is_b) / self.m, np.zeros(self.shifts)]

    def _size(self, z):
        y = z[:, self.k : self.k + self.m]
        return y if self.m == 1 else np.mean(y / y.mean(axis=0), axis=1, keepdims=True)

    def sides(self, cost, shares, z):
        each = cost[..., None] / self._size(z)
        return each if shares is None else shares * each / z[:, : self.k]

    def observe(self, sides, z):
        spending = sides * self._size(z) * z[:, : self.k]
        return spending.sum(axis=1), spending / spending.sum(axis=1, keepdims=True)


class Sample(System):
    """Observed cost and perhaps shares, fitted by Gauss–Newton steps from `start`."""

    def __init__(self, form, z, w, cost, shares, start):
        self.form, self.z, self.w, self.alone = form, z, w, shares is None
        self.y, self.free = form.sides(cost, shares, z), start
        for _ in range(2000):
            errors, design = self.whitened(self.free)
            flat = design.reshape(errors.size, -1)
            step = np.linalg.lstsq(flat, errors.ravel())[0]
            self.free = self.free + step
            if np.linalg.norm(flat @ step) < 1e-5:
                break
        self.root = np.linalg.inv(np.linalg.qr(flat, mode="r"))

    def fitted(self, phi):
        form, z = self.form, self.z
        shares = None if self.alone else form.elasticities(phi, z)[..., : form.k]
        return form.sides(form.cost(phi, z, self.w), shares, z)

    def design(self, phi):
        steps = 1e-4 * np.eye(len(phi))
        return np.moveaxis(self.fitted(phi + steps) - self.fitted(phi - steps), 0, -1) / 2e-4

    def whitened(self, phi):
        errors = self.y - self.fitted(phi)
        mix = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(errors)))
        return errors @ mix.T, mix @ self.design(phi)

    def loglik(self, phi):
        errors, (rows, n) = self.y - self.fitted(phi), self.y.shape
        logdet = np.linalg.slogdet(errors.swapaxes(-1, -2) @ errors / rows)[1]
        return -rows / 2 * (n * np.log(2 * np.pi * np.e) + logdet)

    def covariance(self, phi, groups=None):
        """Classical, or with rows of one group correlated. One equation counts its terms."""
        (errors, design), rows = self.whitened(phi), len(self.y)
        bread, terms = (
            np.linalg.inv(np.einsum("rea,reb->ab", design, design)),
            len(phi) * self.alone,
        )
        if groups is None:
            return bread * rows / (rows - terms)
        scores = np.einsum("re,rea->ra", errors, design)
        sums = np.array([scores[groups == group].sum(axis=0) for group in np.unique(groups)])
        count, factor = len(sums), rows / (rows - terms)
        if count < rows:
            factor = count / (count - 1) * (rows - 1) / (rows - max(terms, 1))
        return factor * bread @ sums.T @ sums @ bread

    def recover(self, cost, shares):
        """The φ whose fitted cost and shares these are."""
        target, phi = self.form.sides(cost, None if self.alone else shares, self.z), self.free
        for _ in range(12):
            flat = self.design(phi).reshape(target.size, -1)
            phi = phi + np.linalg.lstsq(flat, (target - self.fitted(phi)).ravel())[0]
        return phi
