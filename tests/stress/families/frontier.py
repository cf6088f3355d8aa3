"""Stochastic frontiers, against dense algebra, the closed-form likelihood and the truth.

The library sees shuffled rows, text ids, and x and W in random units. The oracles see none of that.
"""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse, special, stats

import jaxspatial as js
from stress import frontier_fits, graphs
from stress.checks import close, distributed_as, require
from stress.frontier_fits import law_of, log_convolution, plausible

COUNT = 120


class Shape(NamedTuple):
    graph: str | None
    n: int
    periods: int
    effects: bool = True
    varies: bool = True
    intercept: bool = True
    law: str = "exponential"
    determinant: bool = False


LAWS = {
    "blocks": {"law": "half_normal"},
    "nearest": {"law": "truncated_normal", "determinant": True},
    "bands": {"determinant": True},
}
# Each shape compiles once, so each has one graph. The last three are rare: no intercept, too many
# periods for one product of slopes, and too many units for dense eigenvectors.
SHAPES = [
    Shape(None, 120, 1, effects=False, law="half_normal", determinant=True),
    Shape(None, 50, 4, effects=False, varies=False, law="truncated_normal"),
    Shape(None, 50, 4, varies=False),
    *(Shape(kind, 30, 6, **LAWS.get(kind, {})) for kind in graphs.KINDS),
    Shape("islands", 30, 6, intercept=False),
    Shape("chain", 12, 18, effects=False),
    Shape("lattice", 204, 2, effects=False),
]
ODDS = [6, 4, 4, *[2] * len(graphs.KINDS), 1, 1, 0.4]


def links(problem, shape):
    """The graph, and the dense W that the model should use, with a spectral radius of at most 1."""
    if shape.graph is None:
        return None, np.zeros((shape.n, shape.n))
    graph = graphs.draw(np.random.default_rng(1), shape.graph, shape.n).toarray()
    if problem.choose("standardize", [True, False]):
        return graph, graph / np.maximum(graph.sum(axis=1, keepdims=True), 1)
    graph = graph / max(np.abs(np.linalg.eigvals(graph)).max(), graph.sum(axis=1).mean())
    return graph, graph


def least_squares(y, x, groups=None):
    """Residuals, and their degrees of freedom, with a dummy for each group if there are any."""
    if groups is not None:
        x = np.column_stack([x, groups[:, None] == np.unique(groups)])
    fit, _, rank, _ = np.linalg.lstsq(x, y)
    return y - x @ fit, len(y) - rank


def simulate(problem, shape, w):
    """Cost data whose residuals are skewed the right way, since otherwise a warning is due."""
    rng, (n, periods) = problem.rng, shape[1:3]
    rho = problem.between("rho", 0, 0.9) if w.any() else 0.0
    extreme = rng.random() < 0.25
    ratio = problem.signal_to_noise() if extreme else problem.log_uniform("signal_to_noise", 1, 6)
    between = problem.log_uniform("effects_to_noise", 0.5, 300 if shape.varies else 3)
    between *= shape.effects
    sigma = problem.log_uniform("sd", 0.05, 1) / np.linalg.norm([1, ratio / (1 - rho), between])
    slope = sigma * problem.log_uniform("slope_to_noise", 0.1, 1e4)
    seen = rng.random((n, periods)) > problem.choose("unobserved", [0, 0.15]) * (periods > 2)
    seen[:, 0] = seen[0] = True
    unit = np.nonzero(seen)[0]
    z, law = (
        rng.standard_normal((n, 1)),
        plausible(shape.law, ratio * sigma, 0.3 * shape.determinant),
    )
    centre = z[unit].mean()
    while True:
        own = law_of(law, z, centre).rvs((n, periods if shape.varies else 1), rng)
        u = np.broadcast_to(np.linalg.solve(np.eye(n) - rho * w, own), seen.shape)[seen]
        x = np.column_stack([np.ones(len(u)), 1 + rng.standard_normal(len(u))])
        x = x if shape.intercept else x[:, 1:]
        y = slope * x[:, -1] + 3 * shape.intercept + u
        y += sigma * (between * rng.standard_normal(n)[unit] + rng.standard_normal(len(u)))
        residuals = least_squares(y, x)[0]
        means = np.bincount(unit, residuals) / seen.sum(axis=1)
        if stats.skew(residuals - shape.effects * means[unit] if shape.varies else means) > 0:
            break
    noise = residuals.var()
    if shape.effects or not shape.varies:
        within, freedom = least_squares(y, x, unit)
        noise = min(noise, 10 * within @ within / freedom)
    priors = {"sigma2": 0.005 * noise, "sigma2_unit": 0.005 * residuals.var()}
    data = {"y": y, "x": x, "u": u, "unit": unit, "seen": seen, "w": w, "priors": priors}
    truth = {"rho": rho, "slope": slope, "sigma": sigma, "own_sd": ratio * sigma, "law": law}
    data |= {"z": z, "centre": centre}
    return SimpleNamespace(**data, **truth, prior_own=max(ratio, 1) * sigma)


def build(problem, shape, graph, case):
    """The model as a user might pose it, and a function that puts its variables in our units."""
    sign, x_unit, w_unit = problem.choose("sign", [1, -1]), problem.scale("x"), problem.scale("W")
    ids = np.array([f"firm {k:03}" for k in range(shape.n)])
    columns = {"firm": ids[case.unit], "year": 1990 + np.nonzero(case.seen)[1]}
    data = pd.DataFrame(columns | {"y": sign * case.y, "x": x_unit * case.x[:, -1]})
    data["z"] = (z_unit := problem.scale("z")) * case.z[case.unit, 0]
    standardize = problem.facts.get("standardize", True)
    model = js.SpatialFrontier(
        "y ~ x" if shape.intercept else "y ~ 0 + x",
        data.iloc[problem.rng.permutation(len(data))],
        weights=shape.graph and js.Weights.from_sparse(sparse.csr_array(w_unit * graph), ids),
        unit="firm",
        time="year",
        kind="cost" if sign > 0 else "production",
        effects="random" if shape.effects else None,
        time_varying=shape.varies,
        inefficiency=shape.law,
        determinants="z" if shape.determinant else None,
        prior_efficiency=np.exp(-case.prior_own),
        efficiency_draws=64,
        standardize=standardize,
    )
    units = {"beta": sign * np.array([1, x_unit])[-case.x.shape[1] :]}
    units |= {"rho": 1 if standardize else w_unit, "delta": z_unit}

    def convert(p):
        p = {name: np.asarray(p[name]) * units.get(name, 1) for name in p}
        return p | ({"delta": p["delta"][..., 0]} if shape.determinant else {})

    return model, ids, convert


def log_prior(case, p):
    """Of the logs of the variances and of 1/E(ũ), and of the standardised `mu` and `delta`."""
    total, z, factor = 0, case.z.mean(), 1 if "rate" in p else 0.8679
    if "mu" in p:
        sd = np.sqrt(p["sigma2_u"])
        shape = (p["mu"] + p.get("delta", 0) * z) / sd
        mean = sd * (shape + np.exp(stats.norm.logpdf(shape) - special.log_ndtr(shape)))
        total -= (shape**2 + (p.get("delta", 0) * case.z.std() / sd) ** 2) / 8
    else:
        mean = 1 / p["rate"] if "rate" in p else np.sqrt(2 / np.pi * p["sigma2_u"])
        mean = mean * np.exp(p.get("delta", 0) * (z - case.centre))
        total -= (p.get("delta", 0) * case.z.std()) ** 2 / 2
    total -= np.log(mean) + factor * case.prior_own / mean
    for name in set(case.priors) & set(p):
        total = total - np.log(p[name]) / 2 - case.priors[name] / p[name]
    return total


def check_logdensity(problem, case, model, convert):
    """Its changes between points are those of the dense posterior, with the Jacobian."""
    gaps, sizes, same = [], [], case.unit[:, None] == case.unit
    start = jax.tree.map(np.asarray, model.initial_position())
    if case.w.any():
        top = convert(model.constrain(start | {"scalars": np.r_[start["scalars"][:-1], 50]}))["rho"]
    for _ in range(3):
        position = {k: x + 0.3 * problem.rng.standard_normal(x.shape) for k, x in start.items()}
        p = convert(model.constrain(position))
        own, rho = p["own_inefficiency"], p.get("rho", 0)
        u = np.linalg.solve(np.eye(len(own)) - rho * case.w, own)
        errors = case.y - case.x @ p["beta"] - np.broadcast_to(u, case.seen.shape)[case.seen]
        cov = p["sigma2"] * np.eye(len(errors)) + p.get("sigma2_unit", 0) * same
        deviance = np.linalg.slogdet(2 * np.pi * cov)[1] + errors @ np.linalg.solve(cov, errors)
        sizes.append(1e-7 * (abs(deviance) + len(errors)))
        close("the deviance", p["deviance"], deviance, sizes[-1])
        slopes = special.expit(position["own"]) * own / np.logaddexp(0, position["own"])
        latent = np.sum(law_of(p, case.z, case.centre).logpdf(own) + np.log(slopes))
        dense = latent + log_prior(case, p) + (np.log(rho * (top - rho)) if rho else 0)
        gaps.append(float(model.logdensity(position)) - dense + deviance / 2)
    close("the log-density", gaps, gaps[0], max(sizes))


def check_scores(case, post, ids, draws):
    """Each stored draw's scores, and the tables made of them."""
    own = post.efficiency_draws("own_inefficiency").sel(unit=ids).to_numpy()
    table, seen = post.efficiency().sort_index(), case.seen
    close("ũ", table["own_inefficiency"], own[:, seen].mean(axis=0), 1e-9 * case.prior_own)
    kept = post.stats["snapshot"].to_numpy() >= 0
    rho = draws["rho"][kept] if "rho" in draws else np.zeros(len(own))
    whole = seen.all(axis=0) | (not case.w.any())  # periods with no unreported ũ to spill over
    own, cells = np.nan_to_num(own), (seen & whole)[seen]
    spread = np.linalg.inv(np.eye(len(ids)) - rho[:, None, None] * case.w)
    best = spread.sum(axis=2, keepdims=True)
    absolute = spread @ np.exp(-own) / best
    direct = np.einsum("sii,sit->sit", spread, np.exp(-own)) / best
    expected = {"absolute": absolute, "direct": direct, "indirect": absolute - direct}
    if whole.all():
        expected["relative"] = absolute / absolute[:, seen].max(axis=1)[:, None, None]
    for name, values in expected.items():
        close(name, table[name][cells], values[:, seen & whole].mean(axis=0), 1e-4)
    return table, cells, (spread @ own)[:, seen & whole]


def check_overall(case, post, table, cells, u):
    require("there is no overall score", "overall" in table)
    close("u", table["inefficiency"][cells], u.mean(axis=0), 1e-8 * u.max())
    close("overall", table["overall"][cells], np.exp(-u).mean(axis=0), 1e-8)
    by_unit = table["overall"].groupby("firm").mean().sort_values(ascending=False)
    close("the ranked scores", post.ranks("overall")["mean"], by_unit, 1e-9)
    near_truth("log mean u", np.log(u.mean(axis=1)), np.log(case.u[cells].mean()))


def near_truth(name, draws, truth):
    close(name, np.median(draws), truth, 6 * np.std(draws))


def check_truth(case, draws):
    near_truth("the slope", draws["beta"][..., -1], case.slope)
    for name, truth in case.law.items():
        scale = np.log if name in ("rate", "sigma2_u") else np.asarray
        near_truth(name, scale(draws[name]), scale(truth))
    if "rho" in draws:
        near_truth("rho", draws["rho"], case.rho)
    noise, truth = np.log(draws["sigma2"]), 2 * np.log(case.sigma)
    if case.own_sd / (1 - case.rho) < 10 * case.sigma:
        near_truth("log sigma2", noise, truth)
    else:  # too small to measure, so the manual promises only an upper bound
        require("sigma2 is too small", truth < noise.mean() + 6 * noise.std())


def marginal_loglik(case, shape, p):
    """Without spillovers, a unit's mean error is a normal plus ũ."""
    member = case.unit[:, None] == np.arange(shape.n)
    counts, columns = member.sum(axis=0), np.column_stack([case.y, case.x])
    means = member.T @ columns / counts[:, None]
    weights = np.column_stack([np.ones(len(p["beta"])), -p["beta"]])
    within = np.sum((weights @ np.linalg.qr(columns - means[case.unit], "r").T) ** 2, axis=1)
    total = -(within / p["sigma2"] + (len(case.y) - shape.n) * np.log(p["sigma2"])) / 2
    sd = np.sqrt(p["sigma2"] / counts[:, None] + p.get("sigma2_unit", 0))
    return total + log_convolution(p, case.z, case.centre, means @ weights.T, sd).sum(axis=0)


def check_posterior(problem, shape, case, draws):
    """Importance sampling, from a heavy-tailed cloud that reaches well beyond the draws."""
    names, rng, size = [name for name in draws if name != "beta"], problem.rng, 10_000
    free = [draws[n] if n in ("mu", "delta") else np.log(draws[n]) for n in names]
    points = np.concatenate([draws["beta"], np.stack(free, 2)], 2)
    flat = points.reshape(-1, points.shape[2])
    centre, root = flat.mean(axis=0), np.linalg.cholesky(np.cov(flat.T))
    white = np.linalg.solve(root, (flat - centre).T).T
    knots, wide = white[rng.choice(len(white), 100)], stats.t(3, scale=1.5)
    cloud = knots[rng.integers(100, size=size)] + 0.5 * rng.standard_normal((size, len(root)))
    cloud[: size // 4] = wide.rvs((size // 4, len(root)), rng).clip(-30, 30)
    squares = np.sum(cloud**2, 1)[:, None] - 2 * cloud @ knots.T + np.sum(knots**2, 1)
    near = np.exp(-2 * squares).mean(axis=1) * (2 / np.pi) ** (len(root) / 2)
    proposal = np.log(0.75 * near + 0.25 * wide.pdf(cloud).prod(axis=1))
    values = centre + cloud @ root.T
    p = {
        n: x if n in ("mu", "delta") else np.exp(x)
        for n, x in zip(names, values.T[2:], strict=True)
    }
    p["beta"] = values[:, :2]
    with np.errstate(all="ignore"):
        # In the far tail the likelihood's terms cancel, and the prior has left no mass there.
        precision = p["rate"] ** 2 if "rate" in p else 1 / p["sigma2_u"]
        reach = precision * (p["sigma2"] + p.get("sigma2_unit", 0)) < 1e10
        reach &= p.get("mu", 0) ** 2 * precision < 400
        log_mass = marginal_loglik(case, shape, p) + log_prior(case, p) - proposal
        log_mass += ("mu" in p) * np.log(precision) / 2  # the prior is on mu over its sd
    mass = special.softmax(np.where(reach, log_mass, -np.inf))
    for k, name in enumerate(["the intercept", "the slope", *names]):
        slack = 2 * np.linalg.norm(mass)
        distributed_as(name, points[..., k], lambda x, k=k: mass @ (values[:, k] <= x), slack)


def check(problem):
    if problem.choose("call", ["sample", "fit"], [1, 2]) == "fit":
        return frontier_fits.check(problem)
    shape = problem.choose("shape", SHAPES, ODDS)
    graph, w = links(problem, shape)
    case = simulate(problem, shape, w)
    model, ids, convert = build(problem, shape, graph, case)
    post = model.sample(500, ess=800, max_draws=8000, seed=problem.seed, progress=False)
    draws = convert(post)
    check_truth(case, draws)
    scores = check_scores(case, post, ids, draws)
    with jax.enable_x64():
        check_logdensity(problem, case, model, convert)
    if shape.graph is None:
        check_posterior(problem, shape, case, draws)
    return check_overall(case, post, *scores)
