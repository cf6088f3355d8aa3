"""The log-determinant from sparse products, against eigenvalues or exact factorizations.

Small maps have the route forced. A few are large enough to take it, or leave it, by themselves.
"""

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, sparse, spatial, special
from scipy.sparse.linalg import splu

import jaxspatial as js
from stress import checks, dense_regression, graphs

COUNT = 100
WITHIN = 0.05  # standard errors


def triangulation(rng, n):
    starts, others = spatial.Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(others)), others, starts))


def _links(problem):
    n = problem.choose("n", [320, 500, 11_900, 12_100], [20, 10, 1, 3])
    kinds = ["lattice", "nearest", "triangulation", "islands", "chain"]
    kind = problem.choose("graph", kinds + ["bands", "blocks", "directed"] * (n < 1000))
    links = triangulation(problem.rng, n) if kind == "triangulation" else None
    links = graphs.draw(problem.rng, kind, n) if links is None else links
    order = problem.rng.permutation(n)
    return links[order][:, order]


def _factors(w, rho):
    return splu(sparse.csc_array(sparse.eye_array(w.shape[0]) - rho * w))


class Exact:
    """One spatial parameter's likelihood and posterior on a grid, with β and σ² removed."""

    def __init__(self, w, x, y, is_lag, grid, logdet):
        self.grid, self.logdet, self._is_lag, self._n = grid, logdet, is_lag, len(y)
        self._columns = np.column_stack([x, y])
        both = np.linalg.qr(np.hstack([self._columns, w @ self._columns]), mode="r")
        self._plain, self._lagged = np.split(both, 2, axis=1)

    def _triangle(self, rho):
        filtered = np.array([not self._is_lag] * (self._columns.shape[1] - 1) + [True])
        return np.linalg.qr(self._plain - np.multiply.outer(rho, filtered * self._lagged), mode="r")

    def loglik(self, rho):
        variance = self._triangle(rho)[..., -1, -1] ** 2 / self._n
        return self.logdet(rho) - self._n / 2 * (np.log(2 * np.pi * variance) + 1)

    def estimates(self):
        best = np.argmax(self.loglik(self.grid)).clip(1, len(self.grid) - 2)
        low, high = self.grid[[best - 1, best + 1]]
        share = optimize.minimize_scalar(
            lambda u: -self.loglik(low + u * (high - low)), bounds=(0, 1), options={"xatol": 1e-9}
        ).x
        r = self._triangle(rho := low + share * (high - low))
        return np.r_[np.linalg.solve(r[:-1, :-1], r[:-1, -1]), rho, r[-1, -1] ** 2 / self._n]

    def quantiles(self, grid, probabilities):
        logs = np.log(np.abs(np.diagonal(self._triangle(grid), axis1=1, axis2=2)))
        rest = self._n - logs.shape[1] + 1
        heights = self.logdet(grid) - logs[:, :-1].sum(axis=1) - rest * logs[:, -1]
        mass = np.exp(heights - heights.max())
        cdf = np.r_[0, np.cumsum((mass[1:] + mass[:-1]) * np.diff(grid))]
        return np.interp(probabilities, cdf / cdf[-1], grid)


def _by_factorizations(w, low, high, top):
    """A polynomial in the log of the distance from the upper bound."""
    nodes = np.interp(np.cos(np.pi * np.arange(11) / 10), [-1, 1], np.log(top - np.r_[high, low]))
    values = [np.log(np.abs(_factors(w, top - np.exp(x)).U.diagonal())).sum() for x in nodes]
    curve = interpolate.BarycentricInterpolator(nodes, values)
    return lambda rho: curve(np.log(top - rho))


def _dense_errors(w, x, estimates, is_lag):
    (*beta, rho, sigma2), n = estimates, len(x)
    system = np.eye(n) - rho * w
    k = np.linalg.solve(system, w)
    design = np.column_stack([x, k @ x @ beta] if is_lag else [system @ x, np.zeros(n)])
    information = np.pad(design.T @ design / sigma2, (0, 1))
    own = np.trace(k) / sigma2
    information[-2:, -2:] += [[np.sum(k * (k + k.T)), own], [own, n / 2 / sigma2**2]]
    scale = np.diag(information) ** -0.5
    return scale * np.diag(np.linalg.inv(information * scale * scale[:, None])) ** 0.5, k


def check(problem):
    links, rng = _links(problem), problem.rng
    n, sums = links.shape[0], links.sum(axis=1)
    is_small = n < 1000
    as_given = problem.choose("as given", [False, True], [3, is_small])
    w = links if as_given else sparse.diags_array(1 / np.maximum(sums, 1)) @ links
    roots = dense_regression.eigenvalues(w.toarray()) if is_small else None
    low, high = dense_regression.bounds(w.toarray(), roots) if is_small else (-1.0, 1.0)
    share = problem.choose("share", [-0.8, -0.3, 0.05, 0.5, 0.8, 0.95, 0.99, 0.997])
    share = min(share, 0.95) if problem.facts["graph"] in ("bands", "blocks") else share
    rho = share * (high if share > 0 else min(-low, 3 * high))
    is_lag, signal = problem.choose("lag", [True, False]), problem.signal_to_noise()
    x, noise = np.column_stack([np.ones(n), rng.normal(size=n)]), rng.normal(size=n)
    trend, solve = x @ [signal, signal], _factors(w, rho).solve
    y = solve(trend + noise) if is_lag else trend + solve(noise)

    of_y, of_x, of_w = problem.scale("y"), problem.scale("x"), problem.scale("W")
    of_rho = 1 / of_w if as_given else 1
    units = np.array([of_y, of_y / of_x, of_rho, of_y**2])
    data = pd.DataFrame({"id": np.arange(n), "y": y * of_y, "x": x[:, 1] * of_x})
    model = js.SpatialRegression(
        "y ~ x",
        data.sample(frac=1, random_state=rng),
        weights=js.Weights.from_sparse(links * of_w, ids=range(n)),
        unit="id",
        lag=is_lag,
        error=not is_lag,
        standardize=not as_given,
        solver="products" if is_small else "auto",
    )
    fit, name = model.fit(), "rho_lag" if is_lag else "rho_error"
    found, errors = fit.params.to_numpy() / units, fit.bse.to_numpy() / units

    near = np.clip(found[2] + 9 * errors[2] * np.r_[-1, 1], 0.99999 * low, 0.99999 * high)
    grid = near = np.linspace(*near, 2001)
    if is_small:
        grid = np.union1d(near, low + (high - low) * special.expit(np.linspace(-11, 11, 1001)))

        def logdet(rho):
            return np.log(np.abs(1 - np.multiply.outer(rho, roots))).sum(axis=-1)
    else:
        logdet = _by_factorizations(w, near[0], near[-1], high)
    exact = Exact(w, x, y, is_lag, grid, logdet)
    expected = exact.estimates()
    checks.close("the estimates", found, expected, WITHIN * errors)
    checks.close(
        "the log-likelihood", fit.loglik + n * np.log(of_y), exact.loglik(expected[2]), 0.5
    )
    if is_small:
        dense, k = _dense_errors(w.toarray(), x, found, is_lag)
        checks.close("the standard errors", errors, dense, 0.02 * dense)
        if is_lag:
            table = fit.impacts().loc["x"] / units[1]
            impacts = found[1] * (1 + found[2] * np.array([k.trace(), k.sum()]) / n)
            table = table.loc[["direct", "total"]]
            checks.close("the impacts", table["estimate"], impacts, WITHIN * table["se"])
    if problem.choose("sampled", [False, True], [2, 1]):
        draws = model.sample(draws=50_000, seed=problem.seed)[name].to_numpy() / of_rho
        points = exact.quantiles(grid, [0.1, 0.5, 0.9])
        checks.close(
            "the quantiles", np.quantile(draws, [0.1, 0.5, 0.9]), points, WITHIN * draws.std()
        )
