"""CARRegression against importance sampling, in other units and with its rows in another order."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxspatial as js
from stress import dense_car
from stress.checks import Z_LIMIT, close, share_error

COUNT = 60

FAMILIES = ("poisson", "negative_binomial", "binomial", "gaussian", "student_t")
EFFECTS = ("bym2", "icar", "leroux", "proper")
BETA_SD = 2.0


def pose(problem, family, spatial, links, rows, level, sigma):
    """Data for the oracle, with one unit that has no rows. `level` is a mean count, or 1/noise."""
    rng, n = problem.rng, len(links)
    share = np.array([1.0 if spatial == "icar" else problem.between("share", 0, 1)])
    effects = sigma * dense_car.effect_roots(spatial, links, share)[0] @ rng.standard_normal(n)
    unit = np.repeat(np.delete(np.arange(n), n // 2), rows)
    x = np.column_stack([np.ones(len(unit)), rng.standard_normal(len(unit))])
    eta, size = x @ [0.2, 0.4] + effects[unit].clip(-5, 5), level * rng.uniform(0.5, 1.5, len(unit))
    if family == "binomial":
        size = np.ceil(2 * size)
        y = rng.binomial(size.astype(int), expit(eta))
    elif family in FAMILIES[3:]:
        noise = rng.standard_t(dense_car.NU if family == "student_t" else 1e9, len(eta))
        y, size = eta + noise / level, 0 * size
    else:
        mixing = rng.gamma(5, 1 / 5, len(eta)) if family == "negative_binomial" else 1
        y = rng.poisson(size * np.exp(eta) * mixing)
    return dense_car.Model(family, spatial, links, unit, y.astype(float), x, size, BETA_SD)


def compare(problem, dense, **settings):
    """Fit the same data in other units, with a suppressed row, and hold it to the oracle."""
    rng, family, n = problem.rng, dense.family, len(dense.links)
    x_unit, w_unit = problem.scale("x_unit"), problem.scale("w_unit")
    y_unit = problem.scale("y_unit") if family in FAMILIES[3:] else 1.0
    ids = np.array([f"u{k}" for k in rng.permutation(n)])
    columns = {"y": dense.y * y_unit, "x": dense.x[:, 1] * x_unit, "size": dense.size}
    data = pd.DataFrame({"id": ids[dense.unit], **columns})
    data.loc[len(data)] = [ids[n // 2], np.nan, 0.0, 3.0]
    priors = {"beta_sd": {"Intercept": BETA_SD * y_unit, "x": BETA_SD * y_unit / x_unit}}
    priors |= {"sigma": y_unit} | ({"nu": dense_car.NU} if family == "student_t" else {})
    priors |= {} if family in ("poisson", "binomial") else {"noise": y_unit}
    size = {"binomial": {"trials": "size"}, "gaussian": {}, "student_t": {}}
    post = js.CARRegression(
        "y ~ x",
        data.sample(frac=1, random_state=problem.seed),
        weights=js.Weights.from_sparse(dense.links * w_unit, ids),
        unit="id",
        family=family,
        spatial=dense.spatial,
        priors=priors,
        effect_draws=4000,
        **size.get(family, {"exposure": "size"}),
    ).sample(seed=problem.seed, **settings)

    exact, weights = dense_car.posterior(dense, rng)
    pairs = {
        name: (post[name] / (y_unit if "sigma" in name else 1), exact[name]) for name in dense.names
    }
    for k, scale in enumerate([y_unit, y_unit / x_unit]):
        pairs[f"beta {k}"] = post["beta"][..., k] / scale, exact["beta"][..., k]
    for k in (0, n // 2, n - 1):
        ours = post.spatial_effects().sel(unit=ids[k]) / y_unit
        pairs[f"effect {k}"] = ours, exact["effects"][..., k]
    for name, (ours, theirs) in pairs.items():
        ours = ours.to_numpy()
        for p in (0.1, 0.5, 0.9):
            point = np.quantile(ours, p)
            chance, error = dense_car.chance_below(theirs, weights, point)
            own = np.clip(
                1.2 * share_error(ours <= point), *np.sqrt(p * (1 - p) / np.r_[ours.size, 400])
            )
            close(f"P({name} < {point:.4g})", p, chance, Z_LIMIT * np.hypot(own, min(error, 0.03)))
    return post


def check(problem):
    family, spatial = problem.choose("family", FAMILIES), problem.choose("spatial", EFFECTS)
    links = problem.graph(14, symmetric=True).toarray()
    if problem.choose("weighted", (False, True)):
        strengths = np.exp(problem.rng.standard_normal(links.shape) / 2)
        links = links * strengths * strengths.T
    rows = problem.choose("rows", (1, 3))
    sigma = problem.choose("sigma", (0.0, 0.3, 1.0), (1, 2, 2))
    if family in FAMILIES[3:]:
        level = problem.signal_to_noise()
        level = max(level, 0.7)  # the prior of the noise is half-normal(1)
    else:
        level = problem.log_uniform("mean", 0.2 if rows > 1 else 1, 1e4)
    compare(problem, pose(problem, family, spatial, links, rows, level, sigma))
