"""`SpatialRegression`: bounds, estimates, standard errors, impacts and the posterior.

The oracle sees the problem in natural units and in order. The library sees it with rows shuffled,
text for ids, and any units for the columns and for W.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

import jaxspatial as js
from stress import dense_regression as dense
from stress.checks import close, distributed_as, require

COUNT = 700
SCALARS = ["rho_lag", "rho_error", "sigma2", "sigma2_unit"]
LAYOUTS = [
    ("cross-section", None),
    ("districts", "random"),
    ("districts", "pooled"),
    ("panel", "random"),
    ("panel", "fixed"),
    ("panel", "two_way"),
]


def draw_weights(problem, layout):
    """The weights as given, and as the model uses them. Thresholds lie at 300 and 600 units."""
    odds = [6, 10, 6, 1, 2, 0.3, 0.7] if layout == "cross-section" else [20, 10, 0, 0.3, 0.9, 0, 0]
    n = problem.choose("units", [40, 80, 200, 300, 301, 600, 601], odds)
    given = problem.graph(n).toarray()
    if problem.choose("weighted", [False, True], [3, 1]):
        strengths = problem.rng.uniform(0.3, 1.5, (n, n))
        given *= strengths + strengths.T * problem.choose("mutual", [0, 1])
    standardize = problem.choose("standardize", [True, False], [2, 1])
    sums = given.sum(axis=1, keepdims=True)
    return given, given / np.where(sums > 0, sums, 1) if standardize else given, standardize


def draw_rho(problem, name, w, limits, has_barrier):
    """Near a bound only if the determinant vanishes there: otherwise the estimate may reach it."""
    low, high = limits
    if not has_barrier:
        return problem.note(name, problem.rng.uniform(-0.5, 0.5) / np.abs(w).sum(axis=1).max())
    if low < -3 * high and problem.rng.random() < 2 / 3:
        low = -high
    middle = problem.between(name, -1, 1)
    return problem.note(name, 0.995 * middle * (high if middle > 0 else -low))


def draw_rows(rng, w, layout):
    """Each row's unit and period, and W between rows."""
    n = len(w)
    if layout == "districts":
        unit = np.repeat(np.arange(n), rng.integers(1, 5 if n < 100 else 3, n))
        return unit, 0 * unit, w[np.ix_(unit, unit)] / np.bincount(unit)[unit]
    periods = 1 if layout == "cross-section" else 3 if n < 100 else 2
    unit, time = np.divmod(np.arange(n * periods), periods)
    return unit, time, np.kron(w, np.eye(periods))


def draw(problem):
    rng = problem.rng
    layout, effects = problem.choose("layout", LAYOUTS, [10, 3, 0.5, 3, 2, 1.5])
    lag, error = problem.choose("terms", [(1, 0), (0, 1), (1, 1), (0, 0)], [3, 2, 4, 0.4])
    given, w, standardize = draw_weights(problem, layout)
    graph = problem.facts["graph"]
    # In equal peer groups W² is a blend of W and I, so Wx leaves φ unidentified.
    durbin = problem.choose("durbin", [False, True], [3, graph != "blocks"])
    roots = dense.eigenvalues(w)
    limits = dense.bounds(w, roots)
    has_barrier = graph != "directed" and effects != "two_way"
    phi, tau = (
        draw_rho(problem, name, w, limits, has_barrier) if on else 0.0
        for name, on in zip(SCALARS, (lag, error), strict=False)
    )
    unit, time, rows = draw_rows(rng, w, layout)
    x, noise = rng.standard_normal((2, len(unit)))
    x += problem.choose("origin", [0, 5])
    if effects not in (None, "pooled"):
        spread = problem.log_uniform("effect_sd", 1, 1e5 if rng.random() < 0.3 else 5)
        noise += spread * rng.standard_normal(len(w))[unit]
    eye, top = np.eye(len(unit)), limits[1]
    noise = np.linalg.solve(eye - tau * rows, noise) / problem.signal_to_noise()
    y = np.linalg.solve(eye - phi * rows, 1 + x + durbin * top / 2 * (rows @ x) + noise)
    names = "layout effects lag error durbin given w standardize roots limits unit time rows x y"
    found = locals()
    return SimpleNamespace(**{name: found[name] for name in names.split()})


def build_oracle(case, limits):
    """The dense model, and its terms' names."""
    n, periods, roots = len(case.w), case.time.max() + 1, case.roots
    is_fixed, sums = case.effects in ("fixed", "two_way"), case.w.sum(axis=1)
    even = np.ptp(sums) < 1e-9 * sums.max()
    columns = {"x": case.x} if is_fixed else {"Intercept": 1 + 0 * case.x, "x": case.x}
    centred = case.effects == "two_way" and (even or not (case.lag or case.error))
    if case.effects == "two_way" and not centred:
        columns |= {f"C(year)[T.{t}]": 1.0 * (case.time == t) for t in range(1, periods)}
    if case.durbin:
        columns |= {} if even or is_fixed else {"W_Intercept": sums[case.unit]}
        columns["W_x"] = case.rows @ case.x
    y, x, rows = case.y, np.column_stack(list(columns.values())), case.rows
    if is_fixed:
        contrasts = np.kron(linalg.helmert(n) if centred else np.eye(n), linalg.helmert(periods))
        y, x, rows = contrasts @ y, contrasts @ x, contrasts @ rows @ contrasts.T
        roots = np.delete(roots, np.abs(roots - sums[0]).argmin()) if centred else roots
    has = case.lag, case.error, case.effects == "random"
    oracle = dense.Dense(y, x, rows, np.eye(n)[case.unit], roots, periods - is_fixed, limits, has)
    return oracle, list(columns)


def build_model(problem, case):
    """The library's model, and the size of each parameter's unit."""
    of_y, of_x, of_w = (problem.scale(name) for name in ("unit_y", "unit_x", "unit_w"))
    ids, order = (
        np.array([f"u{k}" for k in range(len(case.w))]),
        problem.rng.permutation(len(case.w)),
    )
    matrix = sparse.csr_array(of_w * case.given[np.ix_(order, order)])
    table = {"id": ids[case.unit], "year": case.time, "x": of_x * case.x, "y": of_y * case.y}
    model = js.SpatialRegression(
        "y ~ x",
        pd.DataFrame(table).sample(frac=1, random_state=problem.seed),
        weights=js.Weights.from_sparse(matrix, ids=ids[order]),
        unit="id",
        time="year" if case.layout == "panel" else None,
        effects=case.effects,
        lag=bool(case.lag),
        error=bool(case.error),
        durbin=case.durbin,
        standardize=case.standardize,
    )
    of_w = 1 if case.standardize else of_w
    units = {"x": of_y / of_x, "W_x": of_y / of_x / of_w, "W_Intercept": of_y / of_w}
    units |= dict(zip(SCALARS, [1 / of_w, 1 / of_w, of_y**2, of_y**2], strict=True))
    return model, lambda name: units.get(name, of_y)


def impacts(w, beta, theta, phi):
    """Direct, indirect and total, and their derivatives in β, θ and φ."""
    inverse = np.linalg.inv(np.eye(len(w)) - phi * w)
    lagged = inverse @ w
    effect = beta * inverse + theta * lagged
    parts = np.array([(m.trace(), m.sum()) for m in (effect, inverse, lagged, lagged @ effect)])
    parts = parts @ [[1, -1, 0], [0, 1, 1]] / len(w)
    return parts[0], parts[1:]


def check_fit(case, fit, oracle, terms, unit):
    names = [*terms, *SCALARS]
    free = np.r_[np.arange(len(terms)), len(terms) + np.flatnonzero(np.insert(oracle.has, 2, 1))]
    require(
        f"the terms are {list(fit.params.index)}",
        list(fit.params.index) == [names[k] for k in free],
    )
    units = np.array([unit(name) for name in names])
    p = fit.params.reindex(names, fill_value=0).to_numpy() / units
    height, cov = oracle.loglik(p), oracle.covariance(p, free)
    close("the log-likelihood", fit.loglik + oracle.n * np.log(unit("y")), height, 2e-3)
    close("the shortfall from the maximum", max(oracle.highest() - height, 0), 0, 2e-3)
    se = np.sqrt(np.diag(cov))
    if p[-1] > 0 or not oracle.has[2]:
        for k, direction in zip(free, cov / se[:, None], strict=True):
            step = np.zeros(len(p))
            step[free] = 1e-3 * direction
            slope = (oracle.loglik(p + step) - oracle.loglik(p - step)) / 2e-3
            close(f"the distance of {names[k]} from the peak, in standard errors", slope, 0, 0.02)
    tolerance = 0.015 if len(case.w) > 600 else 1e-3
    close("a standard error", fit.bse / units[free], se, tolerance * se)
    if not (case.lag or case.durbin):
        return
    used = [names.index(name) if name in fit.params else -1 for name in ("x", "W_x", "rho_lag")]
    values, slopes = impacts(case.w, *np.r_[p, 0][used])
    whole = np.zeros((len(p) + 1, len(p) + 1))
    whole[np.ix_(free, free)] = cov
    errors = np.sqrt(np.einsum("ai,ab,bi->i", slopes, whole[np.ix_(used, used)], slopes))
    table = fit.impacts().loc["x"] / unit("x")
    close("an impact", table["estimate"], values, 0.02 * errors + 1e-6 * np.abs(values).max())
    close("an impact's standard error", table["se"], errors, (tolerance + 0.005) * errors)


def check_posterior(problem, case, post, oracle, terms, unit):
    draws = {name: post[name].to_numpy() / unit(name) for name in SCALARS if name in post}
    draws |= {
        k: post["beta"].sel(term=name).to_numpy() / unit(name) for k, name in enumerate(terms)
    }
    draws["ratio"] = draws.get("sigma2_unit", 0) / draws["sigma2"]
    for name, cdf in oracle.posterior(problem.rng).items():
        label = terms[name] if isinstance(name, int) else name
        distributed_as(label, draws[name], cdf, slack=0.015)
    if case.lag:
        at = np.unravel_index(draws["rho_lag"].argmax(), draws["rho_lag"].shape)
        theta = draws[terms.index("W_x")][at] if case.durbin else 0
        values = impacts(case.w, draws[terms.index("x")][at], theta, draws["rho_lag"][at])[0]
        got = post.impact_draws().sel(term="x")[at] / unit("x")
        close("the impact at the largest draw", got, values, 1e-3 * np.abs(values).max())


def check(problem):
    case = draw(problem)
    (model, unit), limits = build_model(problem, case), case.limits
    for name, found in model.bounds.items():
        limits = np.array(found) / unit(name)
        close(f"a bound of {name}, over the true one", limits / case.limits, 0.9985, 0.00151)
    oracle, terms = build_oracle(case, limits)
    check_fit(case, model.fit(), oracle, terms, unit)
    post = model.sample(seed=problem.seed, progress=False)
    check_posterior(problem, case, post, oracle, terms, unit)
