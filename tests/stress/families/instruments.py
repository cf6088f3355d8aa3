"""`SpatialRegression` by least squares, 2SLS and GMM: estimates, covariances, tests and impacts.

The oracle sees the problem in natural units and in order. The library sees it with rows shuffled,
text for ids, and any units and origins for the columns, the observation weights and W.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse, spatial

import jaxspatial as js
from stress import dense_instruments as dense
from stress.checks import close

COUNT = 700
LAYOUTS = [(1, None), (3, "pooled"), (3, "fixed"), (2, "fixed"), (3, "two_way")]


def draw_weights(problem, n):
    """The weights as given and as used, and a range within which I − ρW is invertible."""
    given = problem.graph(n).toarray()
    if problem.choose("weighted", [False, True], [3, 1]):
        given *= problem.rng.uniform(0.3, 1.5, (n, n))
    standardize = problem.choose("standardize", [True, False], [2, 1])
    sums = given.sum(axis=1, keepdims=True)
    w = given / np.where(sums > 0, sums, 1) if standardize else given
    return given, w, standardize, 1 / w.sum(axis=1).max()


def draw(problem):
    rng, c = problem.rng, SimpleNamespace()
    c.periods, c.effects = problem.choose("layout", LAYOUTS, [6, 1, 1, 1, 2])
    c.n = n = problem.choose("units", [200, 300, 301] if c.periods == 1 else [120, 150])
    c.given, c.w, c.standardize, c.top = draw_weights(problem, n)
    c.lag, c.error = problem.choose("terms", [(1, 0), (0, 1), (1, 1), (0, 0)], [4, 2, 2, 1])
    # Among many neighbours, lags vary too little to instrument Wy or to fix τ.
    dense_graph = problem.facts["graph"] in ("blocks", "bands")
    c.error = problem.note("error", bool(c.error) and not dense_graph)
    c.endogenous = problem.choose("endogenous", [False, True])
    c.durbin = problem.choose("durbin", [False, True], [3, 1]) and not dense_graph
    c.unit, c.time = np.divmod(np.arange(rows := n * c.periods), c.periods)
    c.big = big = np.kron(c.w, np.eye(c.periods))
    c.weights = np.ones(rows)
    if problem.choose("row_weights", [False, True], [2, 1]):
        c.weights = rng.uniform(0.3, 3, rows)
    c.x, c.other, c.z, shock, noise = rng.standard_normal((5, rows))
    signal = problem.signal_to_noise()
    if c.lag:  # weak regressors would be weak instruments
        signal = problem.note("signal_to_noise", max(signal, 10 if dense_graph else 3))
    c.p = 2 * c.z + shock
    errors = (noise + c.endogenous * shock) * np.exp(c.x / 3) / np.sqrt(c.weights) / signal
    phi = c.lag * c.top * problem.between("rho_lag", -0.7, 0.7 if signal < 100 else 0.98)
    tau = c.error * c.top * problem.between("rho_error", -0.4, 0.6)
    y = 1 + c.x - c.other + c.p / 2 + c.durbin * c.top * big @ c.x
    y += np.linalg.solve(np.eye(rows) - tau * big, errors)
    c.dummies = None
    if c.effects in ("fixed", "two_way"):
        c.dummies = np.eye(n)[c.unit]
        if c.effects == "two_way":
            c.dummies = np.hstack([c.dummies, np.eye(c.periods)[c.time]])
        y += c.dummies @ rng.standard_normal(c.dummies.shape[1])
    c.y, c.points = np.linalg.solve(np.eye(rows) - phi * big, y), rng.random((n, 2))
    return c


def draw_covariance(problem, c):
    """The library's arguments, and the oracle's kernel between rows."""
    same_unit, rows = 1.0 * (c.unit == c.unit[:, None]), len(c.y)
    kinds = ["robust"] if c.error else ["classical", "robust", "cluster", "conley"]
    options = {"cov": problem.choose("cov", kinds)}
    kernel = np.eye(rows) if c.dummies is None else same_unit
    c.group = problem.rng.permutation(c.n)[c.unit] % 50
    if options["cov"] == "cluster":
        options["cluster"], kernel = "group", 1.0 * (c.group == c.group[:, None])
    if options["cov"] == "conley":
        c.points_unit = problem.scale("distance")
        cutoff = problem.note("cutoff", problem.rng.uniform(0.05, 0.15))
        options |= {"coords": ["east", "north"], "cutoff": cutoff * c.points_unit}
        distance = spatial.distance.cdist(*[c.points[c.unit]] * 2)
        kernel = np.fmax(1 - distance / cutoff, 0)
        if c.effects == "pooled":
            options["lags"] = 1
            kernel *= np.fmax(1 - np.abs(c.time - c.time[:, None]) / 2, 0)
    return options, kernel


def build(problem, c):
    """The library's model, and what turns each of its parameters into the oracle's."""
    units = {name: problem.scale(name) for name in ("y", "x", "other", "p", "z", "weights", "W")}
    ids = np.array([f"u{k}" for k in problem.rng.permutation(c.n)])
    shift = problem.choose("origin", [0, 1e4])
    data = pd.DataFrame({k: getattr(c, k) * unit for k, unit in units.items() if k != "W"})
    data["other"] += shift * units["other"]
    data["z"] += shift * units["z"]
    data[["east", "north"]] = c.points[c.unit] * getattr(c, "points_unit", 1)
    data = data.assign(id=ids[c.unit], t=c.time, group=c.group)
    model = js.SpatialRegression(
        "y ~ x + other + " + ("[p ~ z]" if c.endogenous else "p"),
        data.sample(frac=1, random_state=problem.seed),
        weights=js.Weights(sparse.csr_array(c.given * units["W"]), ids),
        unit="id",
        time="t" if c.periods > 1 else None,
        effects=c.effects,
        lag=bool(c.lag),
        error=c.error,
        durbin="0 + x" if c.durbin else False,
        standardize=c.standardize,
        row_weights="weights" if problem.facts["row_weights"] else None,
    )
    of_w = 1 if c.standardize else units["W"]
    back = {name: units[name] / units["y"] for name in ("x", "other", "p")}
    return model, back | {"W_x": back["x"] * of_w, "rho_lag": of_w, "rho_error": of_w}


def columns(c, scale):
    """The regressors by name, the exogenous ones, and a basis of the instruments."""
    z = {"x": c.x, "other": c.other, "p": c.p} | ({"W_x": c.big @ c.x} if c.durbin else {})
    exogenous = [v for name, v in z.items() if name != "p" or not c.endogenous]
    level = [np.ones(len(c.y))] * (c.dummies is None)
    sources = np.column_stack(exogenous + level + [c.z] * c.endogenous)
    h = [sources]
    if c.effects == "two_way":
        means = np.eye(c.periods)[c.time]
        sources = sources - means @ (means.T @ sources) / c.n
    if c.lag:
        z["rho_lag"] = c.big @ c.y
        h += [c.big @ sources, c.big @ c.big @ sources]
    z |= {"Intercept": level[0]} if level else {}
    return (
        pd.DataFrame(z),
        scale @ np.column_stack(exogenous + level),
        dense.span(np.hstack(h), scale),
    )


def factor(c, cov, terms):
    """The small-sample factor that the manual states."""
    rows = len(c.y)
    periods = rows / (rows - (c.periods - 1) * (c.effects == "two_way"))
    if cov == "conley":
        return periods
    if cov == "robust" and c.dummies is None:
        return rows / (rows - terms)
    count = 50 if cov == "cluster" else c.n
    return periods * count / (count - 1) * (rows - 1) / (rows - max(terms, 1))


def check_tests(c, fit, y, z, exogenous, h, errors, kernel, dof):
    strength = fit.instrument_strength()["f"]
    expected = [
        dense.first_stage_f(z[name].to_numpy(), exogenous, h, dof) for name in strength.index
    ]
    close("the first-stage F", strength, expected, 1e-5 * np.array(expected))
    if h.shape[1] > z.shape[1]:
        test, expected = (
            fit.overidentification(),
            np.sum((h.T @ errors) ** 2) * dof / (errors @ errors),
        )
        if kernel is not None:
            expected = dense.hansen(y, z.to_numpy(), h, errors, kernel)
        close(
            "the over-identification statistic", test["statistic"], expected, 1e-4 * (1 + expected)
        )
        close("its degrees of freedom", test["df"], h.shape[1] - z.shape[1], 0)


def check_impacts(c, fit, params, cov, back):
    names = ["x", "W_x", "rho_lag"]
    at, cov = params.reindex(names, fill_value=0), cov.reindex(index=names, columns=names).fillna(0)
    steps = 1e-5 * np.diag([1, c.top, c.top * (1 - abs(at["rho_lag"]) / c.top)])
    slopes = [
        (dense.impacts(c.w, *(at + step)) - dense.impacts(c.w, *(at - step))) / (2 * step.sum())
        for step in steps
    ]
    se = np.sqrt(np.einsum("ai,ab,bi->i", slopes, cov, slopes))
    table, expected = fit.impacts().loc["x"] * back["x"], dense.impacts(c.w, *at)
    close("an impact", table["estimate"], expected, 0.01 * se + 1e-5 * np.abs(expected).max())
    close("an impact's standard error", table["se"], se, 0.01 * se + 1e-6 * se.max())


def check(problem):
    c = draw(problem)
    options, kernel = draw_covariance(problem, c)
    model, back = build(problem, c)
    fit = model.fit("2sls", **options)
    scale = dense.scaling(c.weights / c.weights.mean(), c.dummies)
    z, exogenous, h = columns(c, scale)
    instrumented, names = bool(c.lag or c.endogenous), list(z)
    terms = z.shape[1] * (not instrumented and not c.error)
    dof = len(c.y) - (0 if c.dummies is None else np.linalg.matrix_rank(c.dummies))
    if c.error:
        if c.effects == "two_way":  # the oracle lacks the correction for time effects
            close(
                "rho_error",
                fit.params["rho_error"] * back["rho_error"],
                problem.facts["rho_error"] * c.top,
                5.5 * fit.bse["rho_error"] * back["rho_error"],
            )
            return
        limits = np.array(model.bounds["rho_error"]) * back["rho_error"]
        limits = np.clip(limits, -5 * c.top, 5 * c.top)
        found = dense.gmm(
            c.y, z.to_numpy(), h if instrumented else None, c.big, scale, kernel, limits
        )
        if found is None:
            return
        params, cov, names = found.params, found.cov, [*names, "rho_error"]
        cov[:-1, :-1] *= factor(c, "robust", 0)
    else:
        y, z = scale @ c.y, pd.DataFrame(scale @ z.to_numpy(), columns=names)
        params, errors, influence = dense.two_stage(y, z.to_numpy(), h)
        kernel = (
            None if options["cov"] == "classical" else kernel * factor(c, options["cov"], terms)
        )
        cov = errors @ errors / (dof - terms) * influence.T @ influence
        if kernel is not None:
            cov = dense.meat(influence, errors, kernel)
        if instrumented:
            check_tests(c, fit, y, z, exogenous, h, errors, kernel, dof)
    params, cov = pd.Series(params, names), pd.DataFrame(cov, names, names)
    for name in params.index.drop("Intercept", errors="ignore"):
        se = np.sqrt(cov.loc[name, name])
        close(name, fit.params[name] * back[name], params[name], 1e-3 * se)
        close(f"the standard error of {name}", fit.bse[name] * back[name], se, 1e-3 * se)
    if abs(params.get("rho_lag", 0)) < c.top:
        check_impacts(c, fit, params, cov, back)
