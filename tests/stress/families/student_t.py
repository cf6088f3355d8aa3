"""`SpatialRegression` with Student-t errors: the posterior, and the rows' weights."""

import numpy as np
from scipy import special

from stress import disguise
from stress.checks import close, distributed_as, require
from stress.dense_posteriors import Range, Weighted, student_loglik
from stress.families.regression import draw_rho

COUNT = 60
# Units, periods and effects. Thresholds lie at 300 units and at 500 rows.
SHAPES = [(80, 1, None), (301, 1, None), (500, 1, None), (24, 3, "fixed"), (24, 3, "random")]
FORMS = ["lag", "error", "both", "durbin"]


class Oracle:
    """Its coordinates are β's gap from a weighted fit at φ and τ, and then logits and logs."""

    def __init__(self, space, x, y, weights, spatial, effects):
        self.x, self.y, self.weights, self.effects = x, y, weights, effects
        self.space, self.spatial = space, spatial
        self.range = Range(space.limits, space.roots, space.periods - (effects == "fixed"))

    def unpack(self, points):
        k, rows = self.x.shape[1], self.space.rows
        found = {"sigma2": np.exp(points[:, -2]), "nu": 1 + np.exp(points[:, -1])}
        found |= {name: self.range.value(points[:, k + j]) for j, name in enumerate(self.spatial)}
        if self.effects == "random":
            found["sigma2_unit"] = found["sigma2"] * np.exp(points[:, -3])
        phi, tau = (found.get(name, 0 * found["nu"])[:, None] for name in ("rho_lag", "rho_error"))
        x, wy = self.x - tau[..., None] * (rows @ self.x), rows @ self.y
        y = self.y - phi * wy - tau * (rows @ self.y - phi * (rows @ wy))
        root = np.linalg.cholesky(np.linalg.inv((x.mT * self.weights) @ x))
        fit = root.mT @ (x.mT @ (self.weights * y)[..., None])
        beta = root @ (fit + points[:, :k, None])
        return found, beta[..., 0], y - (x @ beta)[..., 0], np.linalg.slogdet(root)[1]

    def __call__(self, points):
        k = self.x.shape[1]
        inside = (np.abs(points[:, k : k + len(self.spatial)]) < 16).all(axis=1)
        found, _, errors, height = self.unpack(points * inside[:, None])
        height += sum(self.range.height(points[:, k + j]) for j in range(len(self.spatial)))
        nu, periods, spread = found["nu"], self.effects and self.space.periods, None
        if self.effects == "random":
            height += special.log_expit(points[:, -3]) + special.log_expit(-points[:, -3])
            spread = found["sigma2_unit"] ** 0.5
        height += student_loglik(errors, found["sigma2"] ** 0.5, nu, periods, spread)
        return np.where(inside, height + np.log(nu * (nu - 1)) - nu / 10, -np.inf)


def check(problem):
    rng = problem.rng
    n, periods, effects = problem.choose("shape", SHAPES, [10, 5, 2, 1, 1])
    form = problem.choose("form", FORMS, [3, 2, 2, 1] if n in (80, 301) else [1, 0, 0, 0])
    space = disguise.draw_map(problem, n, periods)
    graph, size, rows = problem.facts["graph"], n * periods, space.rows
    durbin = form == "durbin" and graph != "blocks"
    spatial = ["rho_lag"] * (form != "error") + ["rho_error"] * (form in ("error", "both"))
    truth = {
        name: draw_rho(problem, name, space.w, space.limits, graph != "directed")
        for name in spatial
    }
    nu, sigma = problem.log_uniform("nu", 1.5, 60), 1 / problem.signal_to_noise()
    weights = rng.chisquare(nu, size) / nu
    if problem.choose("gross", [False, True], [3, 1]):
        weights[rng.integers(size)] = problem.log_uniform("outlier", 10, 1e5) ** -2
    x, noise = rng.standard_normal((2, size))
    x += problem.choose("origin", [0, 5])
    noise = sigma * (noise / weights**0.5 + bool(effects) * rng.standard_normal(n)[space.unit])
    noise = np.linalg.solve(np.eye(size) - truth.get("rho_error", 0) * rows, noise)
    mean = 1 + x + durbin * space.limits[1] / 2 * (rows @ x)
    y = np.linalg.solve(np.eye(size) - truth.get("rho_lag", 0) * rows, mean + noise)

    options = {"lag": form != "error", "error": "rho_error" in truth, "durbin": durbin}
    model, units = disguise.build(
        problem, "y ~ x", space, {"y": y, "x": x}, effects=effects, errors="student_t", **options
    )
    post = model.sample(seed=problem.seed, progress=False)
    space.limits = np.array(model.bounds[spatial[0]]) * units["w"]
    terms = post["beta"].get_index("term")
    known = {"Intercept": 1 + 0 * x, "x": x, "W_Intercept": rows.sum(axis=1), "W_x": rows @ x}
    design = np.column_stack([known[term] for term in terms])
    if effects == "fixed":
        sums = (weights[:, None] * design).reshape(n, periods, -1).sum(axis=1)
        design = design - (sums / np.bincount(space.unit, weights)[:, None])[space.unit]
    oracle = Oracle(space, design, y, weights, spatial, effects)

    reach = np.linalg.qr(np.column_stack([design, rows @ y]) * weights[:, None] ** 0.5)[1][-1, -1]
    errors = {"rho_lag": 2 * sigma / abs(reach), "rho_error": 3 * space.limits[1] / size**0.5}
    starts = []
    for values in (list(truth.values()), list(truth.values())[::-1])[: len(truth)]:
        pairs = [oracle.range.start(v, errors[k]) for k, v in zip(spatial, values, strict=True)]
        rest = [(0, 1)] * (effects == "random") + [(2 * np.log(sigma), 0.3), (np.log(nu - 1), 1)]
        starts.append(np.transpose([(0, 2 * sigma)] * len(terms) + pairs + rest))
    sample = Weighted(oracle, starts, rng, 1000 if effects else 2000)
    if (
        not sample.error < 0.05
    ):  # a gross outlier can make the posterior far narrower than the start
        sample = Weighted(oracle, starts, rng, 3000, rounds=25)
    require("the oracle has too few effective draws", sample.error < 0.05)
    found, beta, innovations, _ = oracle.unpack(sample.points)
    sizes = {"nu": 1, "rho_lag": 1 / units["w"], "rho_error": 1 / units["w"]}
    slack = 0.005 + 3 * sample.error
    for name, values in found.items():
        draws = post[name].to_numpy() / sizes.get(name, units["y"] ** 2)
        distributed_as(name, draws, sample.cdf(values), slack)
    for term, values in zip(terms, beta.T, strict=True):
        distributed_as(term, disguise.coefficient(post, term, units), sample.cdf(values), slack)
    if not effects:
        nu, sigma2 = found["nu"][:, None], found["sigma2"][:, None]
        expected = sample.weights @ ((nu + 1) / (nu + innovations**2 / sigma2))
        got = post.outlier_weights()[[f"u{k}" for k in range(n)]]
        close("a row's weight", got, expected, 0.04 + 4 * sample.error)
