"""Predictions and impacts by variable against dense kriging and dense multipliers."""

import numpy as np
import pandas as pd
from scipy import sparse, stats

import jaxspatial as js
from stress.checks import Z_LIMIT, close, require
from stress.dense_prediction import Regression, conditional, intrinsic_covariance

COUNT = 140
KINDS = ("conditional", "unconditional", "counterfactual")


def draw_map(problem, n, new, symmetric=False):
    """Links among n fitted units and then the new ones, which are scattered among them."""
    links, rng = problem.graph(n + new, symmetric=symmetric).toarray(), problem.rng
    order = np.argsort(rng.permutation(n + new) < new, kind="stable")
    return links[np.ix_(order, order)] * problem.scale("weights")


def labelled(problem, links):
    """The weights, with their units in another order."""
    order = problem.rng.permutation(len(links))
    return js.Weights(sparse.csr_array(links[np.ix_(order, order)]), order)


def some_draws(posterior):
    """A posterior of 100 draws, and those draws."""
    every = np.arange(4000).reshape(4, 1000) % 40 == 0
    kept = posterior.restrict(every)
    return kept, [kept.draws.isel(chain=0, draw=k) for k in range(100)]


def compare_mixture(table, means, variances, floor):
    sd = np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    close("the mean", table["mean"], means.mean(axis=0), 0.01 * sd + floor)
    close("the sd", table["sd"], sd, 0.01 * sd + floor)
    noisy = variances.min(axis=0) > (1e-3 * sd + floor) ** 2
    for end, p in (("lower", 0.025), ("upper", 0.975)):
        at = table[end].to_numpy()[noisy]
        below = stats.norm.cdf(at, means[:, noisy], np.sqrt(variances[:, noisy])).mean(axis=0)
        close(f"the mass below the {end} end", below, p, 0.002)


def compare_draws(draws, table, df=np.inf):
    sd = table["sd"].to_numpy() / np.sqrt(1 - 2 / df)
    count, floor = draws.shape[1], 1e-9 * table["mean"].abs().to_numpy()
    close("the draws' mean", draws.mean(axis=1), table["mean"], Z_LIMIT * sd / count**0.5 + floor)
    close("the draws' sd", draws.std(axis=1), sd, 1.2 * Z_LIMIT * sd / (2 * count) ** 0.5 + floor)


def table_of_rows(problem, n, new, layout, effects):
    """The fitted rows and then the new ones, and how many are fitted."""
    rng, units = problem.rng, np.arange(n + new)
    if layout == "panel":
        later = effects != "two_way" and problem.choose("new period", (True, False))
        cells = [(u, t) for u in units[:n] for t in range(3)]
        fitted, cells = len(cells), cells + [(u, 3) for u in units] * later
        cells += [(u, t) for u in units[n:] for t in (1, 2)]
        return pd.DataFrame(cells, columns=["id", "t"]), fitted
    if layout == "nested":
        old = np.repeat(units[:n], rng.integers(2, 5, n))
        more = np.r_[np.repeat(units[n:], 2), rng.integers(0, n, 8)]
        return pd.DataFrame({"id": np.r_[old, more], "t": 0}), len(old)
    return pd.DataFrame({"id": units, "t": 0}), n


def check_regression(problem):
    rng, layout = problem.rng, problem.choose("layout", ("cross-section", "panel", "nested"))
    choices = {"panel": ("pooled", "random", "fixed", "two_way"), "nested": ("pooled", "random")}
    effects = problem.choose("effects", choices.get(layout, (None,)))
    n = problem.choose("fitted units", (60, 230), (8, 1 + 3 * (layout == "cross-section")))
    many = n > 100 and layout == "cross-section"  # the solver is sparse above 200 unknowns
    new = (
        0 if effects in ("fixed", "two_way") else problem.choose("new", (0, 12, 210), (1, 4, many))
    )
    links = draw_map(problem, n, new)
    standardize = problem.choose("standardize", (True, False), (3, 1))
    maps = [links[:n, :n], links]
    if standardize:
        maps = [w / np.where(w.any(axis=1), w.sum(axis=1), 1)[:, None] for w in maps]
    dense = problem.facts["graph"] in ("bands", "blocks")
    form = problem.choose("form", ("lag", "durbin", "error", "both"), (3, 2, 2 * (not dense), 1))
    top = 1 / np.abs(links if not standardize else maps[1]).sum(axis=1).max()
    noise = 1 / problem.signal_to_noise()
    truth = {"Intercept": 1.0, "x": 1.0, "sigma2": noise**2}
    if form != "error":
        truth["rho_lag"] = top * problem.between("rho", 0.0, 0.97 if noise < 0.1 else 0.6)
    truth["rho_error"] = 0.4 * top * (form in ("error", "both"))

    rows, fitted = table_of_rows(problem, n, new, layout, effects)
    rows["x"] = rng.standard_normal(len(rows)) + 2 * rng.standard_normal(n + new)[rows["id"]]
    w = Regression(rows[:fitted], rows[:fitted], None, maps, effects).w
    errors = rng.standard_normal(fitted)
    errors += rng.standard_normal(n)[rows["id"][:fitted]] * (effects not in (None, "pooled"))
    errors = np.linalg.solve(np.eye(fitted) - truth["rho_error"] * w, noise * errors)
    y = np.linalg.solve(
        np.eye(fitted) - truth.get("rho_lag", 0) * w, 1 + rows["x"][:fitted] + errors
    )
    y, rows["x"] = y * problem.scale("y"), rows["x"] * problem.scale("x")
    rows.index = 1000 + rows.index
    again = rng.choice(fitted, 10, replace=False)
    changed = rows.copy()
    changed.iloc[again[:7], 2] += rows["x"].std()
    asked = rng.permutation(np.r_[again, fitted : len(rows)])

    options = {"lag": form != "error", "error": form in ("error", "both"), "effects": effects}
    options |= {"durbin": form == "durbin", "standardize": standardize, "unit": "id"}
    options |= {"time": "t" if layout == "panel" else None}
    data = rows[:fitted].assign(y=y).sample(frac=1, random_state=rng)
    model = js.SpatialRegression("y ~ x", data, weights=labelled(problem, links[:n, :n]), **options)
    kind = problem.choose("kind", KINDS, (3, 1, 1))
    oracle, floor = Regression(rows, changed, y, maps, effects), 1e-7 * np.abs(y).max()
    how = {"weights": labelled(problem, links), "kind": kind}

    def moments(p):
        mean, cov = oracle.moments(p, kind)
        return mean[asked], np.maximum(np.diag(cov)[asked], 0)

    if problem.choose("posterior", (True, False), (n < 100 and layout != "nested", 5)):
        result, draws = some_draws(model.sample())
        scalars = [name for name in result if name != "beta"]
        points = [
            d["beta"].to_series().to_dict() | {k: float(d[k]) for k in scalars} for d in draws
        ]
        table = result.predict(changed.iloc[asked], **how)
        compare_mixture(table, *np.array([moments(p) for p in points]).swapaxes(0, 1), floor)
        compare_draws(result.predict_draws(changed.iloc[asked], draws=100, **how), table)
        return
    fit = model.fit()
    table, p = fit.predict(changed.iloc[asked], **how), fit.params
    require("the ids", (table.index.get_level_values(0) == rows["id"].iloc[asked]).all())
    (mean, variance), steps = moments(p), 1e-3 * fit.bse.fillna(0) * (fit.params.index != "sigma2")
    slopes = np.array(
        [(moments(p + step * (p.index == k))[0] - mean) * 1e3 for k, step in steps.items()]
    )
    correlations = np.nan_to_num(fit.cov / np.outer(fit.bse, fit.bse))
    sd = np.sqrt(variance + np.sum(slopes * (correlations @ slopes), axis=0))
    close("the mean", table["mean"], mean, 1e-5 * sd + floor)
    close("the sd", table["sd"], 1.025 * sd, 0.035 * sd + 10 * floor)  # with degrees of freedom
    compare_draws(fit.predict_draws(changed.iloc[asked], **how), table, 50)


def check_ivcar(problem):
    """On the fitted map, with changed regressors; or on a wider one that is connected."""
    rng, n = problem.rng, problem.choose("fitted units", (60, 230), (3, 1))
    links = draw_map(problem, n, 12, symmetric=True)
    connected = sparse.csgraph.connected_components(links > 0)[0] == 1
    new = 12 * (connected and sparse.csgraph.connected_components(links[:n, :n] > 0)[0] == 1)
    links = links[: n + new, : n + new]
    prior = intrinsic_covariance(links, links.max())
    centre = np.eye(n + new) - (np.arange(n + new) < n) / n * bool(new)
    prior, (values, vectors) = centre @ prior @ centre.T, np.linalg.eigh(prior)
    effects = vectors @ (np.sqrt(np.abs(values)) * rng.standard_normal(n + new))
    x, z, shock = rng.standard_normal((3, n + new))
    x = z + 0.5 * shock + 0.5 * x
    y = problem.signal_to_noise() * x + 1.5 * effects / effects.std() + shock
    y, x = y * problem.scale("y"), x * problem.scale("x")
    data = pd.DataFrame({"id": range(n + new), "y": y, "x": x, "z": z})
    model = js.IVCAR("y ~ [x ~ z]", data[:n], weights=labelled(problem, links[:n, :n]), unit="id")
    rows, (result, draws) = data.assign(x=x + x.std())[n - 10 :], some_draws(model.sample())
    found = []
    for d in draws:
        (level, slope), omega = d["beta"].values, d["omega"].values
        gamma, (start, pull) = omega[0, 1] / omega[1, 1], d["first_stage"].values[0]
        residual = (y - level - slope * x - gamma * (x - start - pull * z))[:n]
        v = float(d["sigma2_spatial"]) * prior
        noise = (omega[0, 0] - gamma * omega[0, 1]) * np.eye(n)
        cov = np.block([[v[:n, :n] + noise, v[:n]], [v[:, :n], v]])
        mean, cov = conditional(np.zeros(len(cov)), cov, np.zeros((len(cov), 0)), residual)
        mean, variance = mean[-len(rows) :], np.diag(cov)[-len(rows) :]
        found.append([level + slope * rows["x"].to_numpy() + mean, variance + omega[0, 0]])
    table = result.predict(rows, weights=(wide := labelled(problem, links)))
    compare_mixture(table, *np.array(found).swapaxes(0, 1), 1e-9 * np.abs(y).max())
    compare_draws(result.predict_draws(rows, weights=wide, draws=100), table)


def check_impacts(problem):
    rng, n = problem.rng, problem.choose("units", (80, 400), (3, 1))
    links = draw_map(problem, n, 0)
    standardize = problem.choose("standardize", (True, False))
    w = links / np.where(links.any(axis=1) & standardize, links.sum(axis=1), 1)[:, None]
    top = 1 / w.sum(axis=1).max()
    a, b = rng.standard_normal(n), np.exp(problem.choose("spread", (1, 3)) * rng.standard_normal(n))
    trend = a + 0.3 * a**2 + np.log(b) + 0.5 * a * np.log(b) + top * w @ a
    noise = 1 / problem.signal_to_noise()
    rho = top * problem.between("rho", 0.0, 0.97 if noise < 0.1 else 0.6)
    y = np.linalg.solve(np.eye(n) - rho * w, trend + noise * rng.standard_normal(n))
    a, b = a * problem.scale("a"), b * problem.scale("b")
    data = pd.DataFrame({"id": range(n), "y": y, "a": a, "b": b})
    options = {"weights": labelled(problem, links), "standardize": standardize}
    options["durbin"] = ["a"] * (problem.facts["graph"] != "blocks")  # there W_a can span Wy
    fit = js.SpatialRegression("y ~ a * log(b) + I(a**2)", data, unit="id", **options).fit()
    p, found = fit.params, fit.impacts(by="variable")
    spill = np.linalg.inv(np.eye(n) - p["rho_lag"] * w)
    of_a = (
        np.diag(p["a"] + 2 * p["I(a ** 2)"] * a + p["a:log(b)"] * np.log(b)) + p.get("W_a", 0) * w
    )
    for name, inner in (("a", of_a), ("b", np.diag((p["log(b)"] + p["a:log(b)"] * a) / b))):
        direct, total = np.trace(spill @ inner) / n, np.sum(spill @ inner) / n
        within = 1e-6 * np.abs(spill @ inner).sum() / n + 1e-4 * found.loc[name, "se"]
        close(
            f"{name}'s impact", found.loc[name, "estimate"], [direct, total - direct, total], within
        )


def check(problem):
    checks = {"regression": check_regression, "ivcar": check_ivcar, "impacts": check_impacts}
    checks[problem.choose("subject", tuple(checks), (12, 1, 3))](problem)
