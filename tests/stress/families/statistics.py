"""Autocorrelation statistics, tests on fits and multipliers, against their textbook formulas."""

from fractions import Fraction

import numpy as np
import pandas as pd
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import splu

import jaxspatial as js
from stress.checks import Z_LIMIT, close
from stress.lagged import Map, lm_error_after_lag, residuals

COUNT = 300


def sums_of_weights(w):
    return w.sum(), np.sum((w + w.T) ** 2) / 2, np.sum((w.sum(axis=0) + w.sum(axis=1)) ** 2)


def moran(w, z):
    """Cliff and Ord's statistic and z under relabelling."""
    (s0, s1, s2), n, kurtosis = sums_of_weights(w), len(z), np.mean(z**4)
    square = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    square -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - 1 / (n - 1) ** 2
    return z @ w @ z / s0, (z @ w @ z / s0 + 1 / (n - 1)) / np.sqrt(variance)


def getis_ord_z(links, values):
    """Getis and Ord's z for weights of one, in exact arithmetic."""
    x, n = [Fraction(value) for value in values], len(values)
    s0, s1, s2 = (int(s) for s in sums_of_weights(links))
    m1, m2, m3, m4 = (sum(value**power for value in x) for power in (1, 2, 3, 4))
    square = (
        ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) * m2**2
        - ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2) * m4
        - (2 * n * s1 - (n + 3) * s2 + 6 * s0**2) * m1**2 * m2
        + (4 * (n - 1) * s1 - 2 * (n + 1) * s2 + 8 * s0**2) * m1 * m3
        + (s1 - s2 + s0**2) * m1**4
    ) / ((m1**2 - m2) ** 2 * n * (n - 1) * (n - 2) * (n - 3))
    g = sum(x[i] * x[j] for i, j in zip(*links.nonzero(), strict=True)) / (m1**2 - m2)
    mean = Fraction(s0, n * (n - 1))
    return float(g - mean) / float(square - mean**2) ** 0.5


def check_variable(problem):
    area, rng = Map(problem, problem.choose("size", (20, 60, 150))), problem.rng
    n, w, links = area.n, area.matrix.toarray(), area.links.toarray()
    x = rng.exponential(size=n)
    x += problem.between("clustering", 0, 1) * w @ x + problem.log_uniform("level", 1e-3, 1e7)
    x *= problem.scale("scale of x")
    values, z = pd.Series(x, area.ids).iloc[rng.permutation(n)], stats.zscore(x - x.min())
    given = {"standardize": area.standardize}
    found = js.stats.moran(values, area.weights, **given)
    close("Moran's I and z", found[["statistic", "z"]], moran(w, z), 1e-6)
    close("G's z", js.stats.getis_ord(values, area.weights)["z"], getis_ord_z(links, x), 1e-5)

    local = js.stats.local_moran(values, area.weights, **given).loc[area.ids]
    close("local Moran", local["statistic"] / area.unit, z * (w @ z), 1e-6)
    i = rng.choice(np.flatnonzero((links.sum(axis=1) > 0) & (links.sum(axis=1) < n - 1)))
    row, rest = np.delete(w[i], i), np.delete(z, i)
    expected = (row @ rest - row.sum() * rest.mean()) / (rest.std() * row.std() * (n - 1))
    close("a local z", local["z"].iloc[i], np.sign(z[i]) * expected * np.sqrt(n - 2), 1e-6)
    null = rng.permuted(np.tile(rest, (4000, 1)), axis=1) @ row - row @ rest
    tail = min(np.mean(null >= -1e-9), np.mean(null <= 1e-9))
    error = Z_LIMIT * np.sqrt((tail + 0.003) * (1 / 999 + 1 / 4000))
    close("a local permutation p", local["p_permutation"].iloc[i] / 2, min(tail, 0.5), error)
    star, hot = links + np.eye(n), js.stats.local_getis_ord(values, area.weights).loc[area.ids]
    close("G*", hot["statistic"] / area.scale, star @ x / x.sum(), 1e-9)
    varies = star.std(axis=1) > 0
    expected = (star @ z)[varies] / (star[varies].std(axis=1) * n / np.sqrt(n - 1))
    close("G*'s z", hot["z"][varies], expected, 1e-6)


class CrossSection:
    """A lag model's data, which the library sees in other units."""

    def __init__(self, problem, n, **kinds):
        self.area = area = Map(problem, n, **kinds)
        rng, noise = problem.rng, 1 / problem.signal_to_noise()
        self.x = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
        rho = area.rho(problem, 0.995 if n > 4000 or noise < 0.1 else 0.95)
        self.y = self.solver(rho)(self.x @ [1, 0.8, -0.6] + noise * rng.standard_normal(n))
        of_y, of_a, of_b = (problem.scale(f"scale of {name}") for name in "yab")
        self.data = area.table(rng, y=of_y * self.y, a=of_a * self.x[:, 1], b=of_b * self.x[:, 2])
        self.units = np.array([of_y, of_y / of_a, of_y / of_b, 1 / area.unit])

    def solver(self, rho):
        return splu((sparse.eye_array(self.area.n) - rho * self.area.matrix).tocsc()).solve

    def fit(self, **terms):
        return js.SpatialRegression("y ~ a + b", self.data, **self.area.options, **terms).fit()


def check_residuals(problem):
    case = CrossSection(problem, problem.choose("size", (40, 150, 590, 640), (10, 10, 1, 3)))
    x, y, w, n = case.x, case.y, case.area.matrix.toarray(), case.area.n
    ols, e = case.fit(lag=False), residuals(x, y)
    s2, trace = np.mean(e**2), np.sum(w * (w + w.T))
    error, lag = e @ w @ e / s2, e @ w @ y / s2
    extra = np.sum(residuals(x, w @ (y - e)) ** 2) / s2
    robust = (error - trace * lag / (trace + extra)) ** 2 / (trace * extra / (trace + extra))
    tests = np.array(
        [error**2 / trace, lag**2 / (trace + extra), robust, (lag - error) ** 2 / extra]
    )
    close("an LM test", js.stats.lm_tests(ols)["statistic"][:4], tests, 1e-5 * (1 + tests))
    form = residuals(x, residuals(x, w + w.T).T) / 2
    mean = np.trace(form) / (n - 3)
    variance = (2 * np.sum(form**2) + np.trace(form) ** 2) / ((n - 3) * (n - 1)) - mean**2
    z = (error / n - mean) / np.sqrt(variance)
    close("the residuals' Moran z", js.stats.moran_residuals(ols)["z"], z, 1e-6 * (1 + abs(z)))
    koenker = n * (1 - residuals(x, e**2).var() / np.var(e**2))
    close("Breusch–Pagan", js.stats.breusch_pagan(ols)["statistic"], koenker, 1e-5)
    wald = n * (y.var() / s2 - 1)
    close("Wald", js.stats.wald(ols, ["a", "b"])["statistic"], wald, 1e-5 * (1 + wald))

    fit = case.fit()
    *beta, rho = fit.params[:4] / case.units
    lm = lm_error_after_lag(w, case.solver(rho)(w), x, beta, y - rho * w @ y - x @ beta)
    close("LM error after a lag", js.stats.lm_tests(fit)["statistic"], lm, 0.015 * lm + 1e-6)


def check_multipliers(problem):
    n = problem.choose("size", (50, 290, 330, 4100), (4, 2, 3, 2))
    kinds = {"kinds": ("lattice", "nearest", "chain", "islands")} if n > 4000 else {}
    case = CrossSection(problem, n, **kinds)
    fit = case.fit()
    _, slope, _, rho = fit.params[:4] / case.units
    solve, some = case.solver(rho), problem.rng.permutation(n)[:330]
    own = solve(sparse.eye_array(n, format="csc")[:, some].toarray())[some].diagonal()
    found = fit.multipliers()["estimate"][case.area.ids].to_numpy()
    close("a multiplier", found[some], own, 1e-6 * np.abs(own))
    impacts = fit.impacts()["estimate"]["a"] / case.units[1]
    expected = slope * np.array([found.mean(), solve(np.ones(n)).mean()])
    close("an impact", impacts[["direct", "total"]], expected, 1e-5 * np.abs(expected))


def dummy_likelihood(x, y, lagged, logdet, span):
    """The highest log-likelihood, but for a constant, with ρ within a span."""
    y, lagged = residuals(x, np.column_stack([y, lagged])).T

    def loss(rho):
        return len(y) / 2 * np.log(np.sum((y - rho * lagged) ** 2)) - logdet(rho)

    if span is None:
        return -loss(0)
    middle, best = np.mean(span), {"method": "bounded", "options": {"xatol": 1e-12}}
    return -optimize.minimize_scalar(lambda d: loss(middle + d), bounds=span - middle, **best).fun


def check_comparisons(problem):
    area, periods, rng = Map(problem, 40), 4, problem.rng
    n, w, noise = area.n, area.matrix.toarray(), 1 / problem.signal_to_noise()
    has_lag = problem.choose("lag", (False, True))
    rho = has_lag * problem.between("rho", -0.3, 0.3)
    a, e = rng.standard_normal((2, n, periods)) + rng.standard_normal((2, n, 1))
    shared = w @ rng.standard_normal(a.shape)
    a += 3 * max(1, noise) * shared / shared.std()  # so that even a dense graph tells of ρ
    y = np.linalg.solve(np.eye(n) - rho * w, 1 + a + noise * e)
    data = area.table(rng, y=problem.scale("scale of y") * y, a=problem.scale("scale of a") * a)

    def fit(effects, formula="y ~ a"):
        options = {"time": "t", "lag": has_lag, "effects": effects, **area.options}
        return js.SpatialRegression(formula, data, **options).fit()

    def logdet(rho):
        return periods * np.linalg.slogdet(np.eye(n) - rho * w)[1]

    def height(found, *columns):
        span = None
        if has_lag:
            span = area.unit * (found.params["rho_lag"] + found.bse["rho_lag"] * np.array([-2, 2]))
        x = np.column_stack([a.ravel(), *columns])
        return dummy_likelihood(x, y.ravel(), (w @ y).ravel(), logdet, span)

    of_units = np.kron(np.eye(n), np.ones((periods, 1)))
    of_periods = np.tile(np.eye(periods)[:, 1:], (n, 1))
    pooled, fixed, timed = fit("pooled"), fit("fixed"), fit("fixed", "y ~ a + C(t)")
    heights = height(pooled, np.ones(y.size)), height(fixed, of_units)
    found = js.stats.likelihood_ratio(pooled, fixed)[["statistic", "df"]]
    close("pooled against fixed", found, [2 * (heights[1] - heights[0]), n - 1], 1e-3)
    ratio = 2 * (height(timed, of_units, of_periods) - heights[1]) * (periods - 1) / periods
    found = js.stats.likelihood_ratio(fixed, fit("two_way"))[["statistic", "df"]]
    close("fixed against two-way", found, [ratio, periods - 1], 1e-3)

    random = fit("random", "y ~ a + C(t)")
    hausman = js.stats.hausman(timed, random)
    close("Hausman's df", hausman["df"], 1 + has_lag, 0)
    close("Hausman's statistic under the null", hausman["statistic"], 0, Z_LIMIT**2)
    if not has_lag:
        variance = timed.bse["a"] ** 2
        variance -= random.bse["a"] ** 2 * timed.params["sigma2"] / random.params["sigma2"]
        classic = (timed.params["a"] - random.params["a"]) ** 2 / variance
        close("Hausman's statistic", hausman["statistic"], classic, 1e-4 * (1 + classic))


def check(problem):
    topics = check_variable, check_residuals, check_multipliers, check_comparisons
    named = {topic.__name__.removeprefix("check_"): topic for topic in topics}
    named[problem.choose("topic", list(named), (3, 3, 2.5, 1.5))](problem)
