"""A spatial probit's or tobit's posterior and effects, by dense algebra."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp


class Model(NamedTuple):
    """`limits` is None for a probit, and `bounds` has a range for each spatial parameter."""

    y: np.ndarray
    x: np.ndarray
    w: np.ndarray
    m: np.ndarray
    limits: tuple | None
    bounds: dict
    prior_sd: float


def moments(model, p):
    """S, and the latent mean and a root of its covariance, for parameters with a leading axis."""
    eye, zero = np.eye(len(model.y)), np.zeros(len(p["beta"]))
    s = np.linalg.inv(eye - p.get("rho_lag", zero)[:, None, None] * model.w)
    root = s * np.sqrt(p.get("sigma2", 1 + zero))[:, None, None]
    if "rho_error" in p:
        root = root @ np.linalg.inv(eye - p["rho_error"][:, None, None] * model.m)
    return s, np.einsum("dij,dj->di", s, p["beta"] @ model.x.T), root


def effects(model, p, own, lagged, scale="observed"):
    """Direct, indirect and total effects of a term with these coefficients, for each draw."""
    s, mean, root = moments(model, p)
    sd = np.linalg.norm(root, axis=2)
    low, high = ((limit - mean) / sd for limit in model.limits or (0, np.inf))
    slope = (stats.norm.pdf(low) - stats.norm.pdf(high)) / sd
    if scale == "observed" and model.limits:
        slope = ndtr(high) - ndtr(low)
    matrix = own[:, None, None] * s + lagged[:, None, None] * (s @ model.w)
    matrix = matrix if scale == "latent" else slope[:, :, None] * matrix
    direct, total = np.einsum("dii->d", matrix), matrix.sum(axis=(1, 2))
    return np.column_stack([direct, total - direct, total]) / len(model.y)


def log_likelihood(model, p, rng, paths=8):
    """The log of an unbiased estimate, by the Geweke–Hajivassiliou–Keane simulator."""
    side, bound = 2 * model.y - 1, 0 * model.y
    if model.limits:
        side, bound = 1.0 * (model.y >= model.limits[1]) - (model.y <= model.limits[0]), model.y
    order, (_, mean, root) = np.argsort(side != 0, kind="stable"), moments(model, p)
    factor = np.linalg.qr(root[:, order].swapaxes(1, 2), mode="r")
    factor = factor * np.sign(np.einsum("dii->di", factor))[:, :, None]
    shocks, total = np.zeros((len(mean), paths, len(side))), np.zeros((len(mean), paths))
    for k, i in enumerate(order):
        before, sd = (shocks @ factor[:, :, k, None])[..., 0], factor[:, k, k, None]
        edge = (bound[i] - mean[:, i, None] - before) / sd
        if side[i] == 0:
            shocks[..., k], total = edge, total - edge**2 / 2 - np.log(sd)
        else:
            mass = log_ndtr(-side[i] * edge)
            shocks[..., k] = -side[i] * ndtri_exp(mass - rng.standard_exponential(mass.shape))
            total = total + mass
    return logsumexp(total, axis=1)


def posterior(model, guide, rng, count=6000):
    """Weighted draws. Their proposal is a wide t about `guide`, which affects only the error."""
    k, names = model.x.shape[1], [*model.bounds, *["sigma2"] * bool(model.limits)]
    free = [np.log(guide[n]) if n == "sigma2" else guide[n] for n in names]
    free = np.column_stack([guide["beta"], *free])
    centre, sd = free.mean(axis=0), free.std(axis=0)
    proposal = stats.multivariate_t(shape=1.3 * np.corrcoef(free.T), df=4, seed=rng)
    drawn = proposal.rvs(count)
    values, log_weights = centre + sd * drawn, -proposal.logpdf(drawn)
    p = {"beta": values[:, :k]} | dict(zip(names, values[:, k:].T, strict=True))
    inside = np.ones(count, bool)
    for name, (low, high) in model.bounds.items():
        inside &= (p[name] > low) & (p[name] < high)
    p = {name: np.exp(x[inside]) if name == "sigma2" else x[inside] for name, x in p.items()}
    log_weights = log_weights[inside] + log_likelihood(model, p, rng)
    log_weights -= np.mean((p["beta"] @ model.x.T) ** 2, axis=1) / (2 * model.prior_sd**2)
    return p, np.exp(log_weights - logsumexp(log_weights))
