"""Lag and error models with a dense row and column for each observation, and their quadrature."""

import numpy as np
from scipy import interpolate, special, stats
from scipy.sparse import csgraph

DEPTH = 13


def eigenvalues(w):
    """By strongly connected component, which keeps rounding out of a defective matrix's."""
    labels = csgraph.connected_components(w != 0, connection="strong")[1]
    blocks = (w[np.ix_(labels == k, labels == k)] for k in np.unique(labels))
    return np.concatenate(
        [np.linalg.eigvalsh(b) if (b == b.T).all() else np.linalg.eigvals(b) for b in blocks]
    )


def bounds(w, values):
    norm = min(np.abs(w).sum(axis=0).max(), np.abs(w).sum(axis=1).max())
    real = values.real[np.abs(values.imag) <= 1e-5 * np.abs(values)]
    high = real.max() if real.max() > 1e-3 * norm else norm
    return 1 / real.min() if real.min() < -1e-3 * norm else -1 / high, 1 / high


def narrowed(grid, heights, count):
    """New points on the first axis, over the stretch that holds the mass and a step beyond."""
    alive, last = heights > heights.max(axis=0) - DEPTH, len(grid) - 1
    places = (
        np.maximum(alive.argmax(axis=0) - 1, 0),
        np.minimum(last + 1 - alive[::-1].argmax(axis=0), last),
    )
    ends = (np.take_along_axis(grid, np.asarray(k)[None], 0)[0] for k in places)
    return np.linspace(*ends, count)


def cdf_from(points, log_density):
    fine = np.linspace(points[0], points[-1], 4001)
    curve = interpolate.PchipInterpolator(points, log_density - log_density.max())
    mass = np.cumsum(np.exp(curve(fine)))
    return lambda value: np.interp(value, fine, mass / mass[-1])


class Dense:
    """y = φWy + Xβ + u, u = τWu + e, where e has covariance σ²(I + κZZ′).

    `roots` are the eigenvalues of W that count `copies` times, and `has` says which of φ, τ and κ
    are free. Rows are turned so that ZZ′ is diagonal.
    """

    def __init__(self, y, x, w, z, roots, copies, limits, has):
        self.sizes = np.zeros(len(y))
        if has[2]:
            sizes, turn = np.linalg.eigh(z @ z.T)
            self.sizes, y, x, w = sizes.round(), turn.T @ y, turn.T @ x, turn.T @ w @ turn
        self.y, self.x, self.w, self.limits, self.has = y, x, w, limits, has
        self.roots, self.copies, (self.n, self.k) = roots, copies, x.shape
        self.columns = np.column_stack([x, w @ y, y])
        self.lagged = w @ self.columns
        s = np.linspace(-20, 20, 1601)
        self.spline = interpolate.CubicSpline(s, self.logdet(self.rho(s)))

    def rho(self, s):
        return self.limits[0] + np.ptp(self.limits) * special.expit(s)

    def logit(self, rho):
        return np.log((rho - self.limits[0]) / (self.limits[1] - rho))

    def logdet(self, rho):
        return self.copies * np.log(np.abs(1 - np.multiply.outer(rho, self.roots))).sum(axis=-1)

    def loglik(self, p):
        """At β, φ, τ, σ² and σ²_unit."""
        phi, tau, sigma2, sigma2_unit = p[-4:]
        errors = (self.columns - tau * self.lagged) @ np.r_[-p[:-4], -phi, 1]
        variances = sigma2 + sigma2_unit * self.sizes
        fit = np.sum(errors**2 / variances + np.log(2 * np.pi * variances))
        return self.logdet(phi) + self.logdet(tau) - fit / 2

    def covariance(self, p, free):
        """The inverse of the expected information of the `free` parameters."""
        phi, tau, sigma2, sigma2_unit = p[-4:]
        variances, eye = sigma2 + sigma2_unit * self.sizes, np.eye(self.n)
        sd = np.sqrt(variances)[:, None]
        lag, error = (
            np.linalg.solve(eye - r * self.w, self.w) if r else self.w for r in (phi, tau)
        )
        means = np.column_stack([self.x, lag @ (self.x @ p[:-4])])
        means = (means - tau * (self.w @ means)) / sd
        changes = [(m := k * sd.T / sd) + m.T for k in (lag, error)]
        changes += [np.diag(1 / variances), np.diag(self.sizes / variances)]
        changes = np.reshape(changes, (4, -1))
        information = np.pad(means.T @ means, (0, 3))
        information[-4:, -4:] += changes @ changes.T / 2
        information = information[np.ix_(free, free)]
        scale = np.outer(*[np.diag(information) ** -0.5] * 2)
        return np.linalg.inv(information * scale) * scale

    def _slices(self, error, log_ratio, posterior, count):
        """For each (τ, κ), a grid over φ's mass, the heights there, and the data's QR factor."""
        tau, spread = self.rho(error) * self.has[1], 1 + np.outer(np.exp(log_ratio), self.sizes)
        whiten = spread[..., None] ** -0.5
        r = np.array([np.linalg.qr((self.columns - t * self.lagged) * whiten, "r") for t in tau])

        def own(s):
            return self.spline(s) + posterior * stats.logistic.logpdf(s)

        rest = (self.has[1] * own(error))[:, None] - np.log(spread).sum(axis=1) / 2
        if posterior:
            rest -= np.log(np.abs(np.diagonal(r, 0, 2, 3)[..., :-2])).sum(axis=-1)
            rest += self.has[2] * stats.logistic.logpdf(log_ratio)

        def heights(s):
            squares = self._squares(r, self.rho(s) * self.has[0])
            fit = (self.n - posterior * self.k) * (np.log(2 * np.pi * squares / self.n) + 1)
            return rest + self.has[0] * own(s) - fit / 2

        if not self.has[0]:
            return (grid := np.zeros((1, *rest.shape))), heights(grid), r
        grid = np.linspace(np.full(rest.shape, -14), 18, 25)
        for _ in range(14):
            before, grid = grid, narrowed(grid, heights(grid), 25)
            if (np.ptp(grid, axis=0) > 0.6 * np.ptp(before, axis=0)).all():
                break
        grid = np.linspace(grid[0], grid[-1], count)
        return grid, heights(grid), r

    @staticmethod
    def _squares(r, phi):
        return (r[..., -2, -1] - phi * r[..., -2, -2]) ** 2 + r[..., -1, -1] ** 2

    def grid(self, posterior):
        """The axes of τ and κ, and `_slices` on them, after closing in on the mass."""
        outer = sum(self.has[1:])
        spans = zip([(-14, 18), (-22, 34)], self.has[1:], strict=True)
        axes = [
            np.linspace(*span, 97 if outer == 1 else 25) if on else np.zeros(1)
            for span, on in spans
        ]
        for counts in [
            (41, 41) if outer == 1 else (21, 15),
            (161, 161) if outer == 1 else (61, 31),
        ]:
            heights = self._slices(*axes, posterior, 25)[1].max(axis=0)
            axes = [
                narrowed(axis, heights.max(axis=1 - a), counts[a]) if len(axis) > 1 else axis
                for a, axis in enumerate(axes)
            ]
        return axes, *self._slices(*axes, posterior, (801, 161, 81)[outer])

    def highest(self):
        """A lower bound on the maximum of the log-likelihood."""
        return self.grid(False)[2].max()

    def posterior(self, rng):
        """The distribution functions of φ, τ, κ, σ² and, by its position, each coefficient."""
        axes, grid, heights, r = self.grid(True)
        step = grid[1] - grid[0] if self.has[0] else 1
        mass = np.exp(heights - heights.max()) * step
        mass /= mass.sum()
        cdfs = {}
        if self.has[0]:
            cdfs["rho_lag"] = lambda v: np.sum(
                mass * np.clip((self.logit(v) - grid) / step + 0.5, 0, 1)
            )
        for a, (name, to_axis) in enumerate([("rho_error", self.logit), ("ratio", np.log)]):
            if self.has[a + 1]:
                cdf = cdf_from(axes[a], np.log(mass.sum(axis=(0, 2 - a)) + 1e-300))
                cdfs[name] = lambda v, cdf=cdf, to_axis=to_axis: cdf(to_axis(v))
        # Given the rest, σ² is inverse gamma and each coefficient is Student's t.
        picks = np.cumsum(mass).searchsorted((np.arange(3000) + 0.5) / 3000)
        i, j, k = np.unravel_index(picks, mass.shape)
        s = grid[i, j, k] + np.broadcast_to(step, grid.shape[1:])[j, k] * rng.uniform(
            -0.5, 0.5, 3000
        )
        r, phi, dof = r[j, k], self.rho(s) * self.has[0], self.n - self.k
        squares, inverse = self._squares(r, phi), np.linalg.inv(r[:, :-2, :-2])
        centres = np.einsum("mab,mb->am", inverse, r[:, :-2, -1] - phi[:, None] * r[:, :-2, -2])
        scales = np.linalg.norm(inverse, axis=2).T * np.sqrt(squares / dof)
        cdfs["sigma2"] = lambda v: special.chdtrc(dof, squares / v).mean()
        for term, (centre, scale) in enumerate(zip(centres, scales, strict=True)):
            cdfs[term] = lambda v, c=centre, s=scale: special.stdtr(dof, (v - c) / s).mean()
        return cdfs
