"""Frontiers by maximum likelihood, against sums over grids of u and α, and against the truth."""

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxspatial as js
from stress.checks import close, require

LAWS = ["exponential", "half_normal", "truncated_normal"]
# Units, periods, time_varying, and whether there are unit effects.
LAYOUTS = [(900, 1, True, False), (300, 3, False, False), (300, 4, "decay", False)]
LAYOUTS += [(500, 3, False, True), (90, 8, True, True)]


def law_of(p, z, centre):
    """SciPy's distribution of ũ at the determinant z, from parameters as the manual has them."""
    if "mu" in p:
        mean, sd = p["mu"] + p.get("delta", 0) * z, np.sqrt(p["sigma2_u"])
        return stats.truncnorm(-mean / sd, np.inf, mean, sd)
    stretch = np.exp(p.get("delta", 0) * (z - centre))
    if "rate" in p:
        return stats.expon(0, stretch / p["rate"])
    return stats.halfnorm(0, stretch * np.sqrt(p["sigma2_u"]))


def plausible(law, sd, delta):
    """Parameters under which ũ has about this sd, with a determinant's effect in sds."""
    p = {
        "exponential": {"rate": 1 / sd},
        "half_normal": {"sigma2_u": (sd / 0.6) ** 2},
        "truncated_normal": {"sigma2_u": (sd / 0.7) ** 2, "mu": 0.5 * sd},
    }[law]
    return p | ({"delta": delta * (sd / 0.3 if "mu" in p else 1)} if delta else {})


def log_convolution(p, z, centre, value, sd):
    """The log-density of ũ plus a normal of this sd."""
    if "rate" in p:
        rate = p["rate"] * np.exp(-p.get("delta", 0) * (z - centre))
        tilt, t = rate * sd, value / sd
        return np.log(rate) + tilt * (tilt / 2 - t) + special.log_ndtr(t - tilt)
    index = p.get("delta", 0) * (z if "mu" in p else z - centre)
    mean, own = (
        (p["mu"] + index, p["sigma2_u"]) if "mu" in p else (0, p["sigma2_u"] * np.exp(2 * index))
    )
    total = own + sd**2
    kept = special.log_ndtr((mean * sd**2 + value * own) / (sd * np.sqrt(own * total)))
    kept -= special.log_ndtr(mean / np.sqrt(own))
    return kept - (value - mean) ** 2 / (2 * total) - np.log(2 * np.pi * total) / 2


def loglik(p, y, x, z, varying):
    """For balanced arrays by unit and period."""
    errors, sd = y - p["Intercept"] - p["x"] * x, np.sqrt(p["sigma2"])
    if varying is True and "sigma2_unit" in p:
        alpha = np.linspace(-7, 7, 141) * p["sigma2_unit"] ** 0.5
        rows = log_convolution(p, z[..., None], z.mean(), errors[..., None] - alpha, sd)
        prior = special.log_softmax(-(alpha**2) / (2 * p["sigma2_unit"]))
        return special.logsumexp(rows.sum(axis=1) + prior, axis=1).sum()
    value, spread, rest = measure(p, errors)
    return np.sum(log_convolution(p, z[:, 0], z.mean(), value, spread) + rest)


def path(p, periods):
    return np.exp(-p.get("eta", 0) * (np.arange(periods) - periods + 1))


def measure(p, errors):
    """Each unit's least-squares estimate of u with its sd, and the log-density of what is left."""
    periods = errors.shape[1]
    cov, h = p["sigma2"] * np.eye(periods) + p.get("sigma2_unit", 0), path(p, periods)
    pull = np.linalg.solve(cov, h)
    value, spread = errors @ pull / (h @ pull), (h @ pull) ** -0.5
    left = stats.multivariate_normal(cov=cov).logpdf(errors - np.outer(value, h))
    return value, spread, left + np.log(2 * np.pi * spread**2) / 2


def draw(problem, truth, n, periods, varying):
    """Data with the right skewness, since otherwise a warning is due."""
    rng = problem.rng
    while True:
        z, x = (
            rng.standard_normal((n, periods if varying is True else 1)),
            rng.standard_normal((n, periods)),
        )
        u = law_of(truth, z, z.mean()).rvs(random_state=rng) * path(truth, periods)
        effects = np.sqrt(truth.get("sigma2_unit", 0)) * rng.standard_normal((n, 1))
        errors = u + effects + np.sqrt(truth["sigma2"]) * rng.standard_normal((n, periods))
        means = errors.mean(axis=1, keepdims=True)
        shown = means if varying is not True or periods == 1 else errors - means
        if stats.skew(shown, axis=None) > 0.1:
            return truth["Intercept"] + truth["x"] * x + errors, x, z + 0 * x


def check_scores(p, table, y, x, z):
    """Of the first units, where u is all that is hidden."""
    value, spread, _ = measure(p, y - p["Intercept"] - p["x"] * x)
    for k in range(3):
        edges = np.linspace(max(value[k] - 12 * spread, 0), max(value[k], 0) + 9 * spread, 4001)
        u = (edges[1:] + edges[:-1]) / 2
        density = law_of(p, z[k, 0], z.mean()).logpdf(u) + stats.norm.logpdf(value[k], u, spread)
        mass, h = special.softmax(density), path(p, y.shape[1])
        rows = table[k * len(h) : (k + 1) * len(h)]
        close("overall", rows["overall"], mass @ np.exp(-np.outer(u, h)), 1e-3 * spread + 1e-12)
        upper = np.interp(0.975, mass.cumsum(), edges[1:])
        close("the upper end of u", rows["inefficiency_upper"], upper * h, 5e-3 * spread)


def check(problem):
    law = problem.choose("law", LAWS)
    n, periods, varying, effects = problem.choose("layout", LAYOUTS, [4, 2, 2, 1, 0.5])
    sd = problem.log_uniform("sd", 0.03, 0.6)
    # Repeated periods measure any noise, but a single one only what is not far below u.
    ratio = problem.log_uniform("signal_to_noise", 1.2, 3 if varying is True or effects else 1e4)
    has_z = problem.choose("determinant", [True, law == "truncated_normal"])
    truth = plausible(law, sd, has_z * problem.rng.choice([-0.4, 0.4]))
    truth |= {"Intercept": 3, "x": sd * problem.log_uniform("slope", 0.1, 1e4)}
    truth |= {"sigma2": (sd / ratio) ** 2} | ({"sigma2_unit": (sd / 1.7) ** 2} if effects else {})
    truth |= {"eta": problem.between("eta", -0.2, 0.2)} if varying == "decay" else {}
    y, x, z = draw(problem, truth, n, periods, varying)
    sign, x_unit, z_unit = problem.choose("sign", [1, -1]), problem.scale("x"), problem.scale("z")
    firm, year = np.indices(y.shape)
    columns = {"firm": firm, "year": 1990 + year, "y": sign * y, "x": x_unit * x, "z": z_unit * z}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    fit = js.SpatialFrontier(
        "y ~ x",
        data.sample(frac=1, random_state=problem.seed),
        unit="firm",
        time="year",
        kind="cost" if sign > 0 else "production",
        inefficiency=law,
        determinants="z" if has_z else None,
        effects="random" if effects else None,
        time_varying=varying,
    ).fit()
    units = pd.Series({"Intercept": sign, "x": sign * x_unit, "delta[z]": z_unit})
    units = units.reindex(fit.params.index, fill_value=1)
    estimates, cov = (
        (fit.params * units).rename({"delta[z]": "delta"}),
        fit.cov * np.outer(units, units),
    )

    def oracle(p):
        return loglik(dict(p), y, x, z, varying)

    close("the log-likelihood", fit.loglik, top := oracle(estimates), 1e-4 + 1e-9 * ratio * y.size)
    require("the truth is more likely than the estimates", oracle(truth) < top + 1e-4)
    se = np.sqrt(np.diag(cov))
    close("the slope", estimates["x"], truth["x"], 6 * se[1])
    # Along each column of the covariance, the log-likelihood is level, and bends by one half.
    for step in 0.02 * cov.to_numpy() / se[:, None]:
        up, down = oracle(estimates + step), oracle(estimates - step)
        close("the score", (up - down) / 0.04, 0, 0.02)
        close("the information", (2 * top - up - down) / 0.02**2, 1, 0.1)
    if varying is not True or periods == 1:
        check_scores(dict(estimates), fit.efficiency().sort_index(), y, x, z)
