"""`SpatialRegression` with `gaps=` or Baltagi's errors: fits, impacts, predictions and posteriors.

The oracle sees the problem in natural units and in order. The library sees it with rows shuffled,
text for ids, and any units for the columns and for W.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import interpolate, sparse, special, stats

import jaxspatial as js
from stress import dense_gaps, dense_regression
from stress.checks import Z_LIMIT, close, distributed_as, require
from stress.families.regression import SCALARS, draw_rho, impacts

COUNT = 140
LAYOUTS = [("unknown", None), (None, "random")]
LAYOUTS += product(["absent", "unknown"], ["pooled", "random", "fixed", "two_way"])


def draw_rows(problem, case):
    """Thresholds lie at 300 and 600 rows, and at 500 unknown outcomes and effects."""
    rng, is_large = problem.rng, problem.choose("large", [False, True], [40, 1])
    shapes = {False: (90, 1), True: (610, 1)} if case.effects is None else [(30, 4), (305, 2)]
    n, periods = shapes[is_large]
    links = problem.graph(n).toarray()
    if problem.choose("weighted", [False, True], [3, 1]):
        links *= rng.uniform(0.3, 1.5, (n, n))
    unit, time = np.divmod(np.arange(n * periods), periods)
    kept = rng.random(len(unit)) > problem.choose("lost", [0.03, 0.2, 0.45]) * bool(case.gaps)
    if case.gaps == "absent" or case.effects in ("fixed", "two_way"):
        kept |= time == unit % periods
    kept[1] = not case.gaps
    kept[0] = True
    if case.gaps == "absent":
        unit, time, kept = unit[kept], time[kept], kept[kept]
    case.links, case.unit, case.time, case.kept = links, unit, time, kept
    case.standardize = problem.choose("standardize", [True, False], [2, 1])
    case.w = dense_gaps.on_rows(links, unit, time, case.standardize)


def draw(problem):
    rng, case = problem.rng, SimpleNamespace()
    case.gaps, case.effects = problem.choose("layout", LAYOUTS)
    case.lag, case.error = problem.choose("terms", [(1, 0), (0, 1), (1, 1)], [3, 2, 1.5])
    case.error |= case.gaps is None
    case.baltagi = case.error and case.effects == "random"
    case.baltagi &= case.gaps is None or problem.choose("baltagi", [False, True])
    draw_rows(problem, case)
    w, graph = case.w, problem.facts["graph"]
    case.durbin = problem.choose("durbin", [False, True], [3, graph != "blocks"])
    case.limits = dense_regression.bounds(w, dense_regression.eigenvalues(w))
    # A bound that only a few rows set, or none, is no barrier to the estimate.
    has_barrier = graph != "directed" and case.effects != "two_way" and case.gaps != "absent"
    phi, tau = (
        draw_rho(problem, name, w, case.limits, has_barrier) if on else 0.0
        for name, on in zip(SCALARS, (case.lag, case.error), strict=False)
    )
    case.x, noise = rng.standard_normal((2, len(w)))
    case.x += problem.choose(
        "origin", [0, 5], [1, case.durbin or case.gaps != "absent" or not case.lag]
    )
    effects, eye = 0, np.eye(len(w))
    if case.effects not in (None, "pooled"):
        spread = problem.log_uniform("effect_sd", 1, 1e3 if rng.random() < 0.3 else 5)
        effects = spread * rng.standard_normal(len(case.links))[case.unit]
    outside = case.baltagi or case.effects != "random"
    noise = np.linalg.solve(eye - tau * w, noise + effects * (not outside)) + effects * outside
    mean = 1 + case.x + case.durbin * case.limits[1] / 2 * (w @ case.x)
    y = np.linalg.solve(eye - phi * w, mean + noise / problem.signal_to_noise())
    case.y = np.where(case.kept, y, np.nan)
    return case


def build_oracle(case):
    """The dense model, and its terms' names."""
    is_fixed, effects, sums = case.effects in ("fixed", "two_way"), case.effects, case.w.sum(axis=1)
    columns = {"x": case.x} if is_fixed else {"Intercept": 1 + 0 * case.x, "x": case.x}
    totals = case.links.sum(axis=1)
    if effects == "two_way" and np.ptp(np.sign(totals) if case.standardize else totals):
        periods = range(1, case.time.max() + 1)
        columns |= {f"C(year)[T.{t}]": 1.0 * (case.time == t) for t in periods}
        effects = "fixed"
    if case.durbin:
        level = sums - pd.Series(sums).groupby(case.unit * is_fixed).transform("mean")
        columns |= {"W_Intercept": sums} if np.abs(level).max() > 1e-9 else {}
        columns["W_x"] = case.w @ case.x
    x, kinds = np.column_stack([*columns.values()]), {"lag": case.lag, "baltagi": case.baltagi}
    rows = case.y, x, case.w, case.unit, case.time, effects
    return dense_gaps.dense_panel(*rows, absent=case.gaps == "absent", **kinds), list(columns)


def build_model(problem, case):
    """The library's model, its table, and the size of each parameter's unit."""
    of_y, of_x, of_w = (problem.scale(name) for name in ("unit_y", "unit_x", "unit_w"))
    order = problem.rng.permutation(len(case.links))
    ids, links = np.char.add("u", np.arange(len(order)).astype(str)), case.links[order][:, order]
    table = {"id": ids[case.unit], "year": case.time, "x": of_x * case.x, "y": of_y * case.y}
    table = pd.DataFrame(table)
    model = js.SpatialRegression(
        "y ~ x",
        table.sample(frac=1, random_state=problem.seed),
        weights=js.Weights.from_sparse(sparse.csr_array(of_w * links), ids=ids[order]),
        unit="id",
        time=case.effects and "year",
        gaps=case.gaps,
        error_structure="baltagi" if case.baltagi else "kkp",
        **{name: getattr(case, name) for name in ("effects", "durbin", "standardize")},
        **{name: bool(getattr(case, name)) for name in ("lag", "error")},
    )
    of_w = 1 if case.standardize else of_w
    sizes = dict(zip(SCALARS, [1 / of_w, 1 / of_w, of_y**2, of_y**2], strict=True))
    sizes |= {"x": of_y / of_x, "W_x": of_y / of_x / of_w, "W_Intercept": of_y / of_w}
    return model, table, lambda name: sizes.get(name, of_y)


def check_fit(problem, case, fit, oracle, terms, unit):
    require(
        f"the terms are {list(fit.params.index)}", list(fit.params.index[: len(terms)]) == terms
    )
    sizes = [unit(name) for name in fit.params.index]
    params, errors = fit.params / sizes, fit.bse / sizes
    theta = dense_gaps.theta_of(params)
    oracle.adjust_at(theta[1])
    height, beta, sigma2 = oracle.profile(theta)
    close("the log-likelihood", fit.loglik + oracle.dof * np.log(unit("y")), height, 3e-3)
    se = np.sqrt(np.diag(np.linalg.inv(oracle.information(theta, beta, sigma2, case.active))))
    close("a standard error", errors, se, se * (0.015 if len(case.w) > 600 else 2e-3))
    close(
        "a coefficient",
        params[[*terms, "sigma2"]],
        [*beta, sigma2],
        errors[[*terms, "sigma2"]] / 100,
    )
    scales = errors.reindex(SCALARS, fill_value=0).to_numpy()[[0, 1, 3]] / [1, 1, sigma2]
    ends = np.array([0.999 * case.limits, 0.999 * case.limits, [0, np.inf]]).T
    rivals = [theta + step for step in np.r_[np.diag(scales), -np.diag(scales)] / 50 if step.any()]
    for _ in range(12 * (len(case.w) < 300)):
        rhos = problem.rng.uniform(*ends[:, 0], 2)
        rivals.append(np.r_[rhos, theta[2] * np.exp(problem.rng.normal())] * case.active)
    best = max(oracle.profile(np.clip(rival, *ends))[0] for rival in rivals)
    close("the shortfall from a higher point", max(best - height, 0), 0, 1e-5)
    if case.lag:
        values = impacts(case.w, params["x"], params.get("W_x", 0), theta[0])[0]
        got = fit.impacts().loc["x", "estimate"] / unit("x")
        close("an impact", got, values, 1e-4 * np.abs(values).max())
    return theta, params[terms].to_numpy(), sigma2


def marginal_cdfs(oracle, logits, to_theta):
    """By quadrature over one or two coordinates, on axes that reach well past the draws."""
    axes, size = [], 41 if len(logits) == 1 else 17
    for draws in logits:
        low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84])
        axis = middle + (high - low) / 2 * np.sinh(np.linspace(-3, 3, size))
        axes.append(axis[np.abs(axis - np.clip(middle, -8, np.inf)) < 14])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    heights = np.apply_along_axis(lambda s: oracle.profile(to_theta(s), True)[0], -1, points)
    heights += np.sum(special.log_expit(points) + special.log_expit(-points), axis=-1)
    fine = [np.interp(np.arange(0, len(a) - 1, 0.04), np.arange(len(a)), a) for a in axes]
    for k, (axis, more) in enumerate(zip(axes, fine, strict=True)):
        heights = interpolate.CubicSpline(axis, heights, axis=k)(more)
    mass = np.exp(heights - heights.max()) * np.prod(
        np.meshgrid(*map(np.gradient, fine), indexing="ij"), axis=0
    )
    for k, axis in enumerate(fine):
        shares = np.moveaxis(mass, k, 0).reshape(len(axis), -1).sum(axis=1) / mass.sum()
        yield lambda x, axis=axis, shares=shares: np.interp(x, axis, shares.cumsum() - shares / 2)


def check_posterior(case, post, oracle, terms, unit):
    draws = {name: post[name].to_numpy() / unit(name) for name in SCALARS if name in post}
    beta = post["beta"].to_numpy()[0] / [unit(name) for name in terms]
    zero, (low, high) = 0 * draws["sigma2"], case.limits
    theta = dense_gaps.theta_of({"rho_lag": zero, "rho_error": zero} | draws)
    # Given the other parameters, the squared errors over σ² are chi-squared.
    squares = []
    for k in range(0, 1000, 40):
        rows = oracle.whitened(theta[:, 0, k])[0]
        squares.append(np.sum((rows @ np.r_[-beta[k], 1]) ** 2) / draws["sigma2"][0, k])
    scores = stats.norm.ppf(stats.chi2.cdf(squares, oracle.dof))
    close("the mean normal score of the squared errors", scores.mean(), 0, Z_LIMIT / 5)
    # With both spatial terms the posterior may be a ridge, which a coarse grid cannot follow.
    if case.lag and case.error:
        return
    active = np.flatnonzero(case.active)
    logits = [
        special.logit((theta[k] - low) / (high - low)) if k < 2 else np.log(theta[k])
        for k in active
    ]

    def to_theta(s):
        s = np.eye(3)[:, active] @ s
        return np.r_[low + (high - low) * special.expit(s[:2]), np.exp(s[2])] * case.active

    for k, values, cdf in zip(active, logits, marginal_cdfs(oracle, logits, to_theta), strict=True):
        distributed_as(["rho_lag", "rho_error", "the ratio"][k], values, cdf, slack=0.015)


def check(problem):
    case = draw(problem)
    case.active = np.array([case.lag, case.error, case.effects == "random"], dtype=bool)
    (model, table, unit), limits = build_model(problem, case), case.limits
    for name, found in model.bounds.items():
        case.limits = np.array(found) / unit(name)
        close(f"a bound of {name}, over the true one", case.limits / limits, 0.9985, 0.00151)
    (oracle, terms), fit = build_oracle(case), model.fit()
    theta, beta, sigma2 = check_fit(problem, case, fit, oracle, terms, unit)
    if not case.kept.all():
        means, cov = oracle.conditional(theta, beta)
        got, sd = fit.predict(table[~case.kept]) / unit("y"), np.sqrt(sigma2 * np.diag(cov))
        close("an unknown outcome's mean", got["mean"], means, sd / 100)
        require("a prediction is too sure", (got["sd"] > 0.999 * sd).all())
    if len(case.w) < 300 and problem.choose(
        "sampled", [False, True], [1 + 3 * case.active.all(), 1]
    ):
        check_posterior(case, model.sample(seed=problem.seed, progress=False), oracle, terms, unit)
