"""Minimum distance panels against the sandwich and its corrections, written out densely."""

import numpy as np
from scipy import linalg, stats

import jaxspatial as js
from stress import graphs
from stress.checks import close, require
from stress.lagged import Map, lm_error_after_lag, residuals

COUNT = 250
PERIODS = 4
NAMES = ["Intercept", "a", "b", "rho_lag"]


class Period:
    """One period's estimates to first order around θ: θ + linear′e + direction · e′(form)e."""

    def __init__(self, w, x, y, theta, removed):
        n = len(y)
        self.g = np.linalg.solve(np.eye(n) - theta[-1] * w, w)
        self.e = e = y - theta[-1] * w @ y - x @ theta[:-1]
        form = (self.g + self.g.T) / 2
        keep = np.eye(n) - removed / n
        if removed:
            form = form - form.mean(axis=0) - form.mean(axis=1)[:, None] + form.mean()
        self.form = form - np.trace(form) / np.trace(keep) * keep
        sigma = e.std()
        z = np.column_stack([x, self.g @ x @ theta[:-1]]) / sigma
        extra = [0, 0, 0, np.sqrt(2 * np.sum(self.form**2))]
        half = np.linalg.inv(np.linalg.qr(np.vstack([z, extra]), mode="r"))
        self.se = np.linalg.norm(half, axis=1)
        self.linear, self.direction = z @ half @ half.T / sigma, half @ half[-1] / sigma**2
        self.estimate = theta + e @ self.linear + self.direction * (e @ self.form @ e)


def covariance(one, other):
    e, f = one.e - one.e.mean(), other.e - other.e.mean()
    s, own, their = np.mean(e * f), np.diag(one.form), np.diag(other.form)
    cumulant = np.mean(e**2 * f**2) - e.var() * f.var() - 2 * s**2
    quadratic = 2 * s**2 * np.sum(one.form * other.form) + cumulant * own @ their
    return (
        s * one.linear.T @ other.linear
        + np.mean(e * f**2) * np.outer(their @ one.linear, other.direction)
        + np.mean(e**2 * f) * np.outer(one.direction, own @ other.linear)
        + quadratic * np.outer(one.direction, other.direction)
    )


def pool(periods, estimates, deal):
    """Generalised least squares: estimates, standard errors and the distance."""
    lower = np.linalg.cholesky(np.block([[covariance(p, q) for q in periods] for p in periods]))
    design, target = (linalg.solve_triangular(lower, v, lower=True) for v in (deal, estimates))
    basis, triangle = np.linalg.qr(design)
    inverse, left = np.linalg.inv(triangle), residuals(design, target)
    return inverse @ basis.T @ target, np.linalg.norm(inverse, axis=1), left @ left


def simulate(problem, area):
    """Regressors as (period, unit, term), and outcomes as (period, unit)."""
    rng, w = problem.rng, area.matrix.toarray()
    noise = 1 / problem.signal_to_noise()
    # In a dense graph, only regressors that neighbours share say much about ρ.
    dense = problem.facts["graph"] in ("bands", "blocks")
    rho = area.rho(problem, 0.99 if noise < 0.1 else 0.85)
    x = rng.standard_normal((PERIODS, area.n, 3))
    if dense:
        shared = w @ rng.standard_normal(x.shape)
        x += shared / shared.std() * max(1, 3 * noise)
    x[:, :, 0] = 1
    e = rng.standard_normal((PERIODS, area.n))
    if problem.choose("skewed", (False, True)):
        e = rng.exponential(size=e.shape) - 1
    e[1:] += problem.between("persistence", 0, 0.9) * e[:-1]
    return x, np.linalg.solve(np.eye(area.n) - rho * w, (x @ [1, 0.8, -0.6] + noise * e).T).T


def check_periods(table, units, w, x, y):
    """Each period's own fit is at the top of its likelihood, with the right errors and tests."""
    thetas, periods, n = table["estimate"][NAMES].to_numpy() / units, [], len(w)
    for t, theta in enumerate(thetas):
        periods.append(p := Period(w, x[t], y[t], theta, removed=0))
        close("a period's estimate", theta, p.estimate, 0.01 * p.se)
        close("a period's se", table["se"][NAMES].iloc[t] / units, p.se, 0.01 * p.se)
        lm = lm_error_after_lag(w, p.g, x[t], theta[:-1], p.e)
        close("lm_error", table["statistic", "lm_error"].iloc[t], lm, 0.02 * lm + 1e-4)

    def height(rho):
        squares = np.sum(residuals(x[0], y[0] - rho * w @ y[0]) ** 2)
        return np.linalg.slogdet(np.eye(n) - rho * w)[1] - n / 2 * np.log(squares)

    rivals = [height(rho) for rho in np.linspace(-0.9, 0.9, 7)]
    require("the first period is at its highest peak", height(thetas[0, -1]) > max(rivals) - 1e-3)
    return thetas, periods


def check(problem):
    n = problem.choose("size", (80, 240, 320, 620), (50, 40, 8, 2))
    area = Map(problem, n, kinds=(*graphs.KINDS, "blocks", "blocks"))
    (x, y), w = simulate(problem, area), area.matrix.toarray()
    of_y, of_a, of_b = (problem.scale(f"scale of {name}") for name in "yab")
    data = area.table(problem.rng, y=of_y * y.T, a=of_a * x[:, :, 1].T, b=of_b * x[:, :, 2].T)
    model = js.MinimumDistancePanel("y ~ a + b", data, time="t", **area.options)
    restriction = problem.choose("restriction", ("common_slopes", "equal"))
    units = np.array([of_y, of_y / of_a, of_y / of_b, 1 / area.unit])
    deal, own = np.tile(np.eye(4), (PERIODS, 1)), restriction == "common_slopes"
    if own:
        deal = np.hstack([np.kron(np.eye(PERIODS), np.eye(4, 1)), deal[:, 1:]])
    pooled_units = np.r_[[of_y] * (PERIODS - 1) * own, units]

    plain = model.fit(restriction, covariance="uncorrected")
    thetas, periods = check_periods(plain.by_period(), units, w, x, y)
    estimates, se, distance = pool(periods, thetas.ravel(), deal)
    close("an uncorrected estimate", plain.params / pooled_units, estimates, 0.03 * se)
    close("an uncorrected se", plain.bse / pooled_units, se, 0.01 * se)
    close("the distance", plain.specification_test()["statistic"], distance, 0.02 * distance)
    if stats.chi2.sf(distance, deal.shape[0] - deal.shape[1]) < 1e-3:
        return  # the corrections stop early for a restriction that is plainly false

    # The corrected estimates are those that a further correction leaves nearly where they are.
    fit = model.fit(restriction)
    params = fit.params.to_numpy() / pooled_units
    points = (deal @ params).reshape(PERIODS, 4)
    periods = [Period(w, x[t], y[t], points[t], removed=own) for t in range(PERIODS)]
    estimates, se, _ = pool(periods, np.concatenate([p.estimate for p in periods]), deal)
    close("a corrected estimate", params, estimates, 0.5 * se)
    close("a corrected se", fit.bse / pooled_units, 1.05 * se, 0.25 * se)
    reach = np.linalg.solve(np.eye(n) - params[-1] * w, np.ones(n)).mean()
    total = params[-3] * reach * x[0, :, 1].mean() / y[0].mean()
    found = fit.elasticities(total=True)["estimate"][0, "a"]
    close("a total elasticity", found, total, 1e-5 * abs(total))
