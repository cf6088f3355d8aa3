"""Predictions from dense covariance matrices, by universal kriging."""

import numpy as np
from scipy import linalg


def krige(mean, cov, flat, seen, y):
    """Every entry's mean and covariance given the first `seen`, with flat priors on `flat`."""
    gain = linalg.solve(cov[:seen, :seen], cov[:seen], assume_a="sym").T
    mean, spread = mean + gain @ (y - mean[:seen]), cov - gain @ cov[:seen]
    return mean, spread, flat - gain @ flat[:seen]


def conditional(mean, cov, flat, y):
    """The same, with the flat coefficients estimated by generalised least squares."""
    seen = len(y)
    given, spread, left = krige(mean, cov, flat, seen, y)
    if flat.shape[1] == 0:
        return given, spread
    lower = np.linalg.cholesky(cov[:seen, :seen])
    solver = np.linalg.pinv(linalg.solve_triangular(lower, flat[:seen], lower=True), 1e-11)
    effects = solver @ linalg.solve_triangular(lower, y - mean[:seen], lower=True)
    return given + left @ effects, spread + left @ solver @ (left @ solver).T


def by_row(rows, fitted_map, wide_map):
    """W among the rows of a table. A period with a new unit has the wide map."""
    matrix = np.zeros((len(rows), len(rows)))
    for places in rows.groupby("t").indices.values():
        units = rows["id"].to_numpy()[places]
        w = wide_map if units.max() >= len(fitted_map) else fitted_map
        matrix[np.ix_(places, places)] = w[np.ix_(units, units)] / np.bincount(units)[units]
    return matrix


class Regression:
    """Lag, error and Durbin terms in x, on a table whose first rows have the outcomes y."""

    def __init__(self, rows, changed, y, maps, effects):
        self.rows, self.changed, self.y, self.effects = rows, changed, y, effects
        self.w = by_row(rows, *maps)
        self.units = np.eye(rows["id"].max() + 1)[rows["id"]]
        self.periods = np.eye(rows["t"].max() + 1)[rows["t"]]

    def trend(self, p, x):
        x, one = x.to_numpy(), np.ones(len(x))
        lagged = self.w @ (p.get("W_x", 0) * x + p.get("W_Intercept", 0) * one)
        dummies = [p.get(f"C(t)[T.{t}]", 0) for t in range(self.periods.shape[1])]
        return p.get("Intercept", 0) + p["x"] * x + lagged + self.periods @ dummies

    def moments(self, p, kind):
        """The mean and covariance of every row, for a kind of prediction."""
        n, seen, eye = len(self.rows), len(self.y), np.eye(len(self.rows))
        spill = np.linalg.inv(eye - p.get("rho_lag", 0) * self.w)
        shock = spill @ np.linalg.inv(eye - p.get("rho_error", 0) * self.w)
        before, after = (spill @ self.trend(p, rows["x"]) for rows in (self.rows, self.changed))
        lasting, flat = shock @ self.units, np.zeros((n, 0))
        if self.effects in ("fixed", "two_way"):
            removed = self.effects == "two_way" and "C(t)[T.1]" not in p
            flat = np.hstack([lasting, *[spill @ self.periods] * removed])
        shared, own = p.get("sigma2_unit", 0) * lasting @ lasting.T, p["sigma2"] * shock @ shock.T
        if kind == "unconditional" and not flat.size:
            return after, shared + own
        cov = np.block([[shared + own, shared], [shared, shared + own]])
        mean, cov = conditional(np.r_[before, after], cov, np.vstack([flat, flat]), self.y)
        mean[:n] += after - before
        again = {"conditional": np.arange(n) < seen, "unconditional": True}.get(kind, False)
        places = np.arange(n) + n * again
        return mean[places], cov[np.ix_(places, places)]


def intrinsic_covariance(adjacency, island_weight=1.0):
    """Of an intrinsic CAR that sums to zero on each component."""
    degrees = adjacency.sum(axis=1)
    laplacian = np.diag(degrees + island_weight * (degrees == 0)) - adjacency
    return np.linalg.pinv(laplacian, 1e-11, hermitian=True)
