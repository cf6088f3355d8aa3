"""`SpatialRegression.sample` with endogenous regressors: the posterior and the impacts."""

import numpy as np
from scipy import linalg

from stress import disguise
from stress.checks import close, distributed_as
from stress.dense_posteriors import Range, Triangular, Weighted
from stress.families.regression import draw_rho, impacts

COUNT = 150
# Units, periods and effects. The log-determinant's threshold lies at 300 units.
SHAPES = [(80, 1, None), (300, 1, None), (301, 1, None), (50, 3, "fixed"), (50, 3, "two_way")]
FORMS = {
    "one": "y ~ x + [a ~ z1]",
    "overidentified": "y ~ x + [a ~ z1 + z2]",
    "two": "y ~ x + [a + b ~ z1 + z2]",
    "durbin": "y ~ x + [a ~ z1]",
}


def draw_columns(problem, space, form, phi, effects):
    rng, size = problem.rng, len(space.unit)
    x, z1, z2, first, second, own = rng.standard_normal((6, size))
    strength = np.sqrt(problem.log_uniform("first_stage_f", 70, 1e6) / size)
    correlation = problem.between("correlation", -1, 1)
    error = correlation * first + np.sqrt(1 - correlation**2) * own
    level = bool(effects) * rng.standard_normal(len(space.w))[space.unit]
    level = level + (effects == "two_way") * space.time + problem.choose("origin", [0, 5])
    columns = {"x": x + level, "z1": z1, "z2": z2, "b": strength * z2 + second + first / 2}
    columns["a"] = level + x + strength * (z1 + (form == "overidentified") * z2) + first
    mean = 1 + level + x - columns["a"] + (form == "two") * columns["b"]
    mean += (form == "durbin") * space.limits[1] / 2 * (space.rows @ (x + columns["a"]))
    shock = mean + error / problem.signal_to_noise()
    return columns | {"y": np.linalg.solve(np.eye(size) - phi * space.rows, shock)}


def check(problem):
    n, periods, effects = problem.choose("shape", SHAPES, [6, 1, 3, 2, 2])
    space = disguise.draw_map(problem, n, periods)
    graph, rows, roots = problem.facts["graph"], space.rows, space.roots
    form = problem.choose("form", list(FORMS), [3, 2, 2, 2 * (graph != "blocks")])
    has_barrier = graph != "directed" and effects != "two_way"
    phi = draw_rho(problem, "rho_lag", space.w, space.limits, has_barrier)
    columns = draw_columns(problem, space, form, phi, effects)
    durbin = ["x", "a"] if form == "durbin" else False
    model, units = disguise.build(
        problem, FORMS[form], space, columns, effects=effects, durbin=durbin
    )
    post = model.sample(seed=problem.seed, progress=False)

    known = columns | {"Intercept": np.ones(len(rows))}
    known |= {f"W_{name}": rows @ values for name, values in known.items()}
    known |= {f"C(year)[T.{t}]": 1.0 * (space.time == t) for t in range(periods)}
    centred = effects == "two_way" and np.ptp(rows.sum(axis=1)) < 1e-9
    contrasts = np.eye(n)
    if effects:
        contrasts = np.kron(linalg.helmert(n) if centred else contrasts, linalg.helmert(periods))
        roots = np.delete(roots, np.abs(roots - rows[0].sum()).argmin()) if centred else roots
    endogenous = ["a", "b"] if form == "two" else ["a"]
    structural = endogenous + ["W_a"] * bool(durbin)
    exogenous = [term for term in post["beta"].get_index("term") if term not in structural]
    excluded = {"one": ["z1"], "durbin": ["z1", "W_z1"]}.get(form, ["z1", "z2"])
    names = ["y"], [*structural, "W_y"], exogenous, exogenous + excluded, endogenous
    y, *others = (contrasts @ np.column_stack([known[name] for name in part]) for part in names)
    system = Triangular(y[:, 0], *others)
    limits = np.array(model.bounds["rho_lag"]) * units["w"]
    spatial = Range(limits, roots, periods - bool(effects))

    # The oracle's coefficients are gaps from the truth, less what a change in φ explains.
    truth = np.array([{"a": -1, "b": 1}.get(name, space.limits[1] / 2) for name in structural])
    fitted = system.z @ np.linalg.lstsq(system.z, system.x)[0]
    proxies = np.column_stack([system.exogenous, fitted, system.regressors[:, system.m :]])
    pull = np.linalg.lstsq(proxies[:, :-1], proxies[:, -1])[0][system.p :]
    errors = np.linalg.norm(np.linalg.pinv(proxies), axis=1) / problem.facts["signal_to_noise"]

    def coefficients(points):
        rho = spatial.value(points[:, -1:])
        return np.hstack([truth + points[:, :-1] - (rho - phi) * pull, rho])

    start = [*((0, 2 * error) for error in errors[system.p : -1]), spatial.start(phi, errors[-1])]
    sample = Weighted(
        lambda points: system.height(coefficients(points)) + spatial.height(points[:, -1]),
        [np.transpose(start)],
        problem.rng,
        1000,
    )
    h, slack = coefficients(sample.points), 0.005 + 3 * sample.error
    draws = {term: disguise.coefficient(post, term, units) for term in structural}
    draws |= {"rho_lag": post["rho_lag"] * units["w"], "sigma2": post["sigma2"] / units["y"] ** 2}
    draws |= {term: disguise.coefficient(post, term, units) for term in exogenous}
    cdfs = [*map(sample.cdf, h.T), *system.conditional_cdfs(h, sample.weights)]
    for (name, values), cdf in zip(draws.items(), cdfs, strict=True):
        distributed_as(name, values, cdf, slack)
    at = [np.asarray(draws.get(name, 0 * draws["a"]))[0, 0] for name in ("a", "W_a", "rho_lag")]
    expected = impacts(space.w, *at)[0]
    got = post.impact_draws().sel(term="a")[0, 0] * units["a"] / units["y"]
    close("an impact", got, expected, 1e-3 * np.abs(expected).max())
