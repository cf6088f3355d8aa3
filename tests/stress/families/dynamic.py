"""Dynamic panels: estimates, standard errors, stability, impacts, forecasts and the posterior.

The oracle sees the problem in natural units and in order. The library sees it with rows shuffled,
text for ids, and any units for the columns and for W.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

import jaxspatial as js
from stress import dense_regression as dense
from stress.checks import close, distributed_as, require

COUNT = 400
RHOS = ["rho_lag", "rho_time", "rho_space_time"]


def draw_theta(problem, w, omega, has, signal):
    """Stable, with ρ near a bound only if the data can show that the rest is stable there."""
    rng, (low, high) = problem.rng, dense.bounds(w, omega)
    if problem.facts["graph"] == "directed":
        low, high = np.array([-0.6, 0.6]) / np.abs(w).sum(axis=1).max()
    share = 0.99 * problem.between("share", -1, 1) if signal > 100 else rng.uniform(-0.5, 0.5)
    rho = has[0] * share * (high if share > 0 else min(-low, high))
    past = has[1:] * rng.uniform(-1, 1, 2) * [1, high]
    nodes = np.r_[omega, 1 / high, max(1 / low, -1 / high)]
    largest = np.abs((past[0] + past[1] * nodes) / (1 - rho * nodes)).max()
    radius = rng.uniform(0.1, 0.97 if signal > 100 else 0.7 if signal > 1 else 0.45)
    return problem.note("theta", np.r_[rho, past * radius / largest])


def draw(problem):
    """Thresholds lie at 300 and 1,000 units."""
    rng, n = problem.rng, problem.choose("units", [40, 80, 300, 301, 1001], [20, 12, 1, 1, 1])
    given = problem.graph(n).toarray()
    if problem.choose("weighted", [False, True], [3, 1]):
        strengths = rng.uniform(0.3, 1.5, (n, n))
        given *= strengths + strengths.T * problem.choose("mutual", [0, 1])
    standardize = problem.choose("standardize", [True, False], [2, 1])
    sums = given.sum(axis=1, keepdims=True)
    w = given / np.where(sums > 0, sums, 1) if standardize else given
    lag = problem.choose("lag", [True, False], [4, 1])
    dynamic = problem.choose("dynamic", [True, "time", "space_time"], [4, 1, 1])
    # Time effects absorb most of what peer groups and wide bands share.
    is_local = problem.facts["graph"] not in ("blocks", "bands")
    effects = problem.choose("effects", ["fixed", "two_way"], [1, is_local])
    durbin = problem.choose("durbin", [False, True], [3, is_local])
    has = np.array([lag, dynamic != "space_time", dynamic != "time"])
    omega, signal = dense.eigenvalues(w), problem.signal_to_noise()
    periods = problem.choose("periods", [4, 16], [signal > 10, 3])
    rho, tau, eta = draw_theta(problem, w, omega, has, signal)
    x, y = rng.standard_normal((2, periods + 3, n))
    x += problem.choose("origin", [0, 5])
    drive = x + durbin * x @ w.T / w.sum(axis=1).max() / 2 + rng.standard_normal(n) + y / signal
    drive += (effects == "two_way") * rng.standard_normal((len(x), 1))
    lu = linalg.lu_factor(np.eye(n) - rho * w)
    for t in range(1, len(y)):
        y[t] = linalg.lu_solve(lu, tau * y[t - 1] + eta * w @ y[t - 1] + drive[t])
    names = "n given w standardize lag dynamic effects durbin has omega periods x y"
    found = locals()
    return SimpleNamespace(**{name: found[name] for name in names.split()})


class Oracle:
    """Parameters are β, and then those of ρ, τ and η that the model has."""

    def __init__(self, case):
        self.case, w, t = case, case.w, case.periods
        self.two_way, y, x = case.effects == "two_way", case.y[: t + 1], case.x[1 : t + 1]
        lags = np.array([y[1:] @ w.T, y[:-1], y[:-1] @ w.T])[case.has]
        self.raw = np.array([x, *[x @ w.T] * case.durbin, *lags, y[1:]])
        within = self.raw - self.raw.mean(axis=1, keepdims=True)
        within -= self.two_way * within.mean(axis=2, keepdims=True)
        self.columns, self.k = within.reshape(len(within), -1).T, 1 + case.durbin
        self.dof = (case.n - self.two_way) * (t - 1)
        self.names = ["x", "W_x"][: self.k] + list(np.array(RHOS)[case.has])

    def theta(self, p):
        return p[..., self.k :] @ np.eye(3)[self.case.has]

    def score_mean(self, theta):
        """Each lag's covariance with the within errors, summed over the periods between them."""
        (rho, tau, eta), omega, t = theta, self.case.omega, self.case.periods
        w = sparse.csr_array(self.case.w)
        lu = sparse.linalg.splu(sparse.csc_array(sparse.eye_array(len(omega)) - rho * w))
        term, level, traces = 1 / (1 - rho * omega), lu.solve(np.ones(len(omega))), []
        for _ in range(t):
            plain = np.array([term.sum(), term @ omega]).real
            traces.append(plain - self.two_way * np.array([level.mean(), (w @ level).mean()]))
            term = term * (tau + eta * omega) / (1 - rho * omega)
            level = lu.solve(tau * level + eta * (w @ level))
        traces, shares = np.array(traces), 1 - np.arange(1, t) / t
        return np.r_[(t - 1) * traces[0, 1] - shares @ traces[1:, 1], -shares @ traces[:-1]]

    def equations(self, p):
        e = self.columns @ np.r_[-p, 1]
        means = np.r_[np.zeros(self.k), self.score_mean(self.theta(p))[self.case.has]]
        return e @ self.columns[:, :-1] * self.dof / (e @ e) - means

    def log_posterior(self, rhos):
        """With β and σ² integrated out. Any time effects need rows with one sum."""
        rho, tau, eta = (rhos @ np.eye(3)[self.case.has]).T[..., None]
        t, omega = self.case.periods, np.r_[self.case.omega, self.case.w[0].sum()]
        a, each = (tau + eta * omega) / (1 - rho * omega), (t - 1) * np.log(np.abs(1 - rho * omega))
        power = 1
        for s in range(1, t):
            power = power * a
            each += (t - s) / (t * s) * power.real
        triangle = np.linalg.qr(self.columns, mode="r")[self.k :, self.k :]
        squares = np.sum((np.c_[-rhos, np.ones(len(rhos))] @ triangle.T) ** 2, axis=1)
        total = each[:, :-1].sum(axis=1) - self.two_way * each[:, -1]
        total -= (self.dof - self.k) / 2 * np.log(squares)
        return np.where(np.abs(a).max(axis=1) < 1.02, total, -np.inf)


def build_model(problem, case):
    """The library's model, the rows to forecast, and the size of each parameter's unit."""
    of_y, of_x, of_w = (problem.scale(name) for name in ("unit_y", "unit_x", "unit_w"))
    ids, order = np.array([f"u{k}" for k in range(case.n)]), problem.rng.permutation(case.n)
    matrix = sparse.csr_array(of_w * case.given[np.ix_(order, order)])
    time, unit = np.indices(case.y.shape)
    table = {"id": ids[unit], "year": 1990 + time, "x": of_x * case.x, "y": of_y * case.y}
    table = pd.DataFrame({name: values.ravel() for name, values in table.items()})
    is_new = table["year"] > 1990 + case.periods
    model = js.SpatialRegression(
        "y ~ x",
        table[~is_new].sample(frac=1, random_state=problem.seed),
        weights=js.Weights.from_sparse(matrix, ids=ids[order]),
        unit="id",
        time="year",
        **{k: getattr(case, k) for k in ("effects", "lag", "dynamic", "durbin", "standardize")},
    )
    of_w = 1 if case.standardize else of_w
    units = {"y": of_y, "x": of_y / of_x, "W_x": of_y / of_x / of_w}
    return model, table[is_new], units | dict(zip(RHOS, [1 / of_w, 1, 1 / of_w], strict=True))


def check_estimates(case, fit, oracle, units):
    sizes = np.array([units[name] for name in oracle.names])
    p, se = (x[oracle.names].to_numpy() / sizes for x in (fit.params, fit.bse))
    root = np.linalg.cholesky(fit.cov.loc[oracle.names, oracle.names] / np.outer(sizes, sizes))
    slope = [oracle.equations(p - h) - oracle.equations(p + h) for h in 0.01 * root.T] @ root / 0.02
    step = root @ np.linalg.solve(slope, oracle.equations(p) @ root)
    close("an estimate's distance from the root", step, 0, (0.1 if case.n > 1000 else 0.01) * se)
    # The score's variance exceeds its slope only a little, except in short panels near a unit root.
    errors = np.sqrt(np.diag(root @ np.linalg.solve(slope, root.T)))
    close("a standard error", se, errors, 0.05 * errors)
    e = oracle.columns @ np.r_[-p, 1]
    close("sigma2", fit.params["sigma2"] / units["y"] ** 2 / (e @ e / oracle.dof), 1, 1e-4)
    return p


def check_consequences(case, fit, oracle, p, units, new):
    (rho, tau, eta), w, eye = oracle.theta(p), case.w, np.eye(case.n)
    radius = np.abs((tau + eta * case.omega) / (1 - rho * case.omega)).max()
    close("the largest root", fit.stability()["radius"], radius, 1e-3 if case.n <= 1000 else 0.02)
    inverse, change = np.linalg.inv(eye - rho * w), p[0] * eye + case.durbin * p[1] * w
    step, first = inverse @ (tau * eye + eta * w), inverse @ change
    effects = {
        "short": (fit.impacts(), first),
        "long": (fit.impacts("long"), np.linalg.solve(eye - step, first)),
        "second": (fit.responses(2, cumulative=False).xs(2, level="period"), step @ step @ first),
    }
    for name, (table, effect) in effects.items():
        values = np.array([effect.trace(), effect.sum() - effect.trace(), effect.sum()]) / case.n
        size = max(np.abs(values).max(), np.abs(first.sum()) / case.n, abs(p[0]))
        within = (2e-3 if case.n > 1000 else 1e-4) * size
        close(f"the {name} impacts", table["estimate"] / units["x"], values, within)
    if not oracle.two_way:
        y, means = case.y[case.periods], []
        own = np.tensordot(np.r_[-p, 1], oracle.raw, 1).mean(axis=0)
        for x in case.x[case.periods + 1 :]:
            means.append(y := step @ y + first @ x + inverse @ own)
        table = fit.predict(new) / units["y"]
        close("a forecast", table["mean"], np.ravel(means), 1e-3 * table["sd"])


def check_posterior(problem, post, oracle, units):
    names = oracle.names[oracle.k :]
    draws = np.stack([post[name].to_numpy() / units[name] for name in names], axis=-1)
    flat = draws.reshape(-1, len(names))
    root = np.linalg.cholesky(np.atleast_2d(np.cov(flat.T)))
    z = stats.t(5).rvs((count := 300_000 // min(len(oracle.case.w), 100), len(names)), problem.rng)
    points = flat.mean(axis=0) + z @ root.T
    logs = oracle.log_posterior(points) - stats.t(5).logpdf(z).sum(axis=1)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    require("the draws are far from the posterior's mass", weights @ weights < 4 / count)
    for k, name in enumerate(names):
        slack = 2 * np.linalg.norm(weights)
        distributed_as(name, draws[..., k], lambda x, k=k: weights @ (points[:, k] < x), slack)


def check(problem):
    case = draw(problem)
    (model, new, units), oracle = build_model(problem, case), Oracle(case)
    fit = model.fit()
    p = check_estimates(case, fit, oracle, units)
    check_consequences(case, fit, oracle, p, units, new)
    sums = case.w.sum(axis=1)
    if problem.choose("sampled", [True, False]) and not (oracle.two_way and np.ptp(sums) > 1e-9):
        check_posterior(problem, model.sample(seed=problem.seed, progress=False), oracle, units)
