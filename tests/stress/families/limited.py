"""The probit and tobit against importance sampling and dense effects, in other units and orders."""

import numpy as np
import pandas as pd

import jaxspatial as js
from stress import dense_limited
from stress.checks import Z_LIMIT, close, share_error

COUNT = 40

FORMS = {
    "lag": {},
    "durbin": {"durbin": ["x"]},
    "error": {"lag": False, "error": True},
    "both": {"error": True},
}


def pose(problem, w, form, is_tobit):
    """The regressor, the outcome and its limits. A probit's signal stays short of separation."""
    rng, n, options = problem.rng, len(w), FORMS[form]
    reach = 1 / np.abs(w).sum(axis=1).max()
    phi = problem.between("rho_lag", -0.95, 0.95) * reach * options.get("lag", True)
    tau = problem.between("rho_error", -0.9, 0.9) * reach * options.get("error", False)
    signal = problem.signal_to_noise() if is_tobit else problem.log_uniform("signal", 0.1, 1)
    share = problem.choose("share", (0.25, 0.5, 0.75) if n < 100 else (0.05, 0.5, 0.9))
    while True:
        x, noise = rng.standard_normal((2, n))
        z = signal * x + np.linalg.solve(np.eye(n) - tau * w, noise)
        z = np.linalg.solve(np.eye(n) - phi * w, z)
        low, high = np.quantile(z, [share / 2, 1 - share / 4])
        if is_tobit:
            limits = problem.choose("limits", ((low, np.inf), (-np.inf, high), (low, high)))
            return x, z.clip(*limits), limits
        y = z > np.quantile(z, share)
        if np.sum(x[y] < x[~y].max()) > 2 < np.sum(x[y] > x[~y].min()):
            return x, 1.0 * y, None


def check_posterior(problem, dense, draws):
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    exact, weights = dense_limited.posterior(dense, flat, problem.rng)
    for name, ours in draws.items():
        for k, theirs in enumerate(exact[name].reshape(len(weights), -1).T):
            own = ours.reshape(*ours.shape[:2], -1)[..., k]
            for p in (0.1, 0.5, 0.9):
                point = np.quantile(own, p)
                chance = weights @ (theirs <= point)
                error = max(
                    np.linalg.norm(weights * ((theirs <= point) - chance)),
                    np.sqrt(p * (1 - p)) * np.linalg.norm(weights),
                )
                least, most = np.sqrt(p * (1 - p) / np.r_[own.size, 400])
                ours_error = np.clip(1.2 * share_error(own <= point), least, most)
                within = Z_LIMIT * np.hypot(ours_error, min(error, 0.04))
                close(f"P({name} {k} < {point:.4g})", p, chance, within)


def check(problem):
    is_tobit, form = problem.choose("tobit", (False, True)), problem.choose("form", tuple(FORMS))
    n = problem.choose("size", (30, 36, 320), (16, 2, 1))
    kinds = ("lattice", "nearest", "chain", "islands")
    links = (problem.graph(n) if n < 100 else problem.graph(n, kinds)).toarray()
    standardize = problem.choose("standardize", (True, False), (3, 1))
    w = links / np.maximum(links.sum(axis=1, keepdims=True), 1) if standardize else links
    x, y, limits = pose(problem, w, form, is_tobit)

    x_unit, w_unit = problem.scale("x_unit"), problem.scale("w_unit")
    y_unit, rho_unit = problem.scale("y_unit") if is_tobit else 1.0, 1 if standardize else w_unit
    ids = np.array([f"u{k}" for k in problem.rng.permutation(n)])
    data = pd.DataFrame({"id": ids, "y": y * y_unit, "x": x * x_unit})
    options = FORMS[form] | {"standardize": standardize, "unit": "id"}
    if is_tobit:
        options |= {"lower": limits[0] * y_unit, "upper": limits[1] * y_unit}
    else:
        options["prior_sd"] = 2.0  # so few binary rows may leave a ridge for the prior to close
    model = (js.SpatialTobit if is_tobit else js.SpatialProbit)(
        "y ~ x",
        data.sample(frac=1, random_state=problem.seed),
        weights=js.Weights.from_sparse(links * w_unit, ids),
        latent_draws=4,
        **options,
    )
    post = model.sample(seed=problem.seed)

    terms = list(post["beta"].get_index("term"))
    columns = {"Intercept": np.ones(n), "x": x, "W_Intercept": w.sum(axis=1), "W_x": w @ x}
    sizes = {"Intercept": 1, "x": x_unit, "W_Intercept": rho_unit, "W_x": x_unit * rho_unit}
    factors = {"beta": np.array([sizes[t] for t in terms]) / y_unit, "sigma2": y_unit**-2}
    draws = {name: post[name].to_numpy() * factors.get(name, rho_unit) for name in post}
    bounds = {name: np.multiply(ends, rho_unit) for name, ends in model.bounds.items()}
    regressors = np.column_stack([columns[t] for t in terms])
    dense = dense_limited.Model(y, regressors, w, w, limits, bounds, model.prior_sd / y_unit)
    if n < 100:
        check_posterior(problem, dense, draws)

    scale = problem.choose("scale", ("observed", "probability", "latent"), (4, 1, 1))
    ours = post.impact_draws(scale=scale).to_numpy().reshape(-1, 3) * x_unit
    ours /= 1 if scale == "probability" else y_unit
    picks = [0, 1, *(f(draws[name]) for name in bounds for f in (np.argmin, np.argmax))]
    p = {name: values.reshape(-1, *values.shape[2:])[picks] for name, values in draws.items()}
    theta = p["beta"][:, -1] * ("W_x" in terms)
    exact = dense_limited.effects(dense, p, p["beta"][:, 1], theta, scale)
    within = 1e-3 * np.abs(exact).max(axis=1, keepdims=True) + 1e-3 * ours.std(axis=0)
    close(f"the effects on the {scale} scale", ours[picks], exact, within)
