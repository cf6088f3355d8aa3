"""The posterior of a small CAR model by importance sampling, in dense algebra.

The variances come from a Student's t that is refitted in rounds. Given them, the coefficients and
effects come from a widened Laplace approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.special import betaln, expit, softmax

NU = 6.0


class Model(NamedTuple):
    """Priors are β ~ N(0, beta_sd²), half-normal(1) for both sds, and the default for φ or ρ."""

    family: str
    spatial: str
    links: np.ndarray
    unit: np.ndarray
    y: np.ndarray
    x: np.ndarray
    size: np.ndarray
    beta_sd: float

    @property
    def names(self):
        share = {"bym2": ["phi"], "icar": []}.get(self.spatial, ["rho"])
        noise = {"poisson": [], "binomial": [], "negative_binomial": ["alpha"]}
        return ["sigma", *share, *noise.get(self.family, ["sigma_noise"])]


def scaled_icar(links):
    covariance, labels = np.eye(len(links)), connected_components(links)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        own = np.ix_(labels == label, labels == label)
        inverse = np.linalg.pinv(np.diag(links[own].sum(axis=1)) - links[own], 1e-11)
        covariance[own] = inverse / stats.gmean(np.diag(inverse))
    return covariance


def effect_roots(spatial, links, share):
    """For each share, a root of the effects' covariance over σ²."""
    links, share = links / links[links > 0].mean(), share[:, None]
    degree = links.sum(axis=1)
    if spatial == "proper":
        scale = np.where(degree > 0, degree, 1) ** -0.5
        values, vectors = np.linalg.eigh(scale[:, None] * links * scale)
        values, vectors = 1 / (1 - share * values.clip(max=1)), scale[:, None] * vectors
    elif spatial == "leroux":
        values, vectors = np.linalg.eigh(np.diag(degree) - links)
        values = 1 / (share * values.clip(0) + 1 - share)
    else:
        values, vectors = np.linalg.eigh(scaled_icar(links))
        values = share * values.clip(0) + 1 - share
    return vectors * np.sqrt(values)[:, None, :]


def log_likelihood(model, eta, sd):
    y, size = model.y, model.size
    if model.family == "poisson":
        rows = y * eta - size * np.exp(eta)
    elif model.family == "binomial":
        rows = y * eta - size * np.logaddexp(0, eta)
    elif model.family == "negative_binomial":
        r, ratio = sd**-2, np.log(size) + eta + 2 * np.log(sd)
        rows = y * ratio - (y + r) * np.logaddexp(0, ratio) - np.log(r + y) - betaln(r, y + 1)
    elif model.family == "gaussian":
        rows = -(((y - eta) / sd) ** 2) / 2 - np.log(sd)
    else:
        rows = -(NU + 1) / 2 * np.log1p(((y - eta) / sd) ** 2 / NU) - np.log(sd)
    return rows.sum(axis=-1)


def _slopes(model, eta, sd):
    y, size = model.y, model.size
    if model.family == "binomial":
        return y - size * expit(eta), size * expit(eta) * expit(-eta)
    if model.family in ("gaussian", "student_t"):
        weight = sd**-2 + 0 * eta
        if model.family == "student_t":
            weight = (NU + 1) / (NU * sd**2 + (y - eta) ** 2)
        return weight * (y - eta), weight
    mean, alpha = size * np.exp(eta), sd**2 * (model.family == "negative_binomial")
    return (y - mean) / (1 + alpha * mean), mean * (1 + alpha * y) / (1 + alpha * mean) ** 2


def _given(model, theta, rng, repeats):
    """Draws for each row of logs and logits, with their log posterior over their log proposal."""
    (m, k), (_, p) = theta.shape, model.x.shape
    sigma, sd, share = np.exp(theta[:, 0]), np.exp(theta[:, -1:]), np.ones(m)
    draws, prior = {"sigma": sigma}, theta[:, 0] - sigma**2 / 2
    if model.spatial != "icar":
        share = draws[model.names[1]] = expit(theta[:, 1])
        prior += (theta[:, 1] - 2 * np.logaddexp(0, theta[:, 1])) / (1 + (model.spatial == "bym2"))
    if k > len(draws):
        draws[model.names[-1]] = sd[:, 0] ** (1 + (model.family == "negative_binomial"))
        prior += theta[:, -1] - sd[:, 0] ** 2 / 2
    roots = sigma[:, None, None] * effect_roots(model.spatial, model.links, share)
    fixed = np.broadcast_to(model.beta_sd * model.x, (m, *model.x.shape))
    design = np.concatenate([fixed, roots[:, model.unit]], axis=2)
    eta = np.log((model.y + 0.5).clip(0.5) / model.size) if model.size.any() else model.y
    if model.family == "binomial":
        eta = np.log((model.y + 0.5) / (model.size - model.y + 0.5))
    eta = np.broadcast_to(eta, (m, len(eta)))
    for _ in range(1 if model.family == "gaussian" else 8):
        score, weight = _slopes(model, eta, sd)
        precision = (design.mT * weight[:, None]) @ design + np.eye(design.shape[2])
        mode = np.linalg.solve(precision, design.mT @ (weight * eta + score)[..., None])
        eta = eta + ((design @ mode)[..., 0] - eta).clip(-2, 2)
    root, wider = np.linalg.cholesky(precision), 1.0 if model.family == "gaussian" else 1.07
    noise = rng.standard_normal((m, design.shape[2], repeats))
    z = mode + wider * np.linalg.solve(root.mT, noise)
    logs = log_likelihood(model, (design @ z).mT, sd[..., None]) + (noise**2 - z**2).sum(axis=1) / 2
    logs += (prior - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1))[:, None]
    draws = {name: np.repeat(x[:, None], repeats, axis=1) for name, x in draws.items()}
    return draws | {"beta": model.beta_sd * z[:, :p].mT, "effects": (roots @ z[:, p:]).mT}, logs


def _round(model, law, rng, count, repeats):
    """Variances from `law`, draws given them, and their log weights."""
    theta = law.rvs(count, rng).reshape(count, -1)
    inside = (theta > -25).all(axis=1) & (theta[:, 0] < 3) & (theta < 30).all(axis=1)
    if model.names[-1] in ("alpha", "sigma_noise"):
        inside &= (theta[:, -1] > -12) & (theta[:, -1] < 3)
    with np.errstate(over="ignore"):
        draws, logs = _given(model, theta[inside], rng, repeats)
    return theta[inside], draws, logs - law.logpdf(theta[inside])[:, None]


def posterior(model, rng):
    """Draws by (variances, repeat, ...), and their weights. Continuous families have size 0."""
    law, settled = stats.multivariate_t(np.zeros(len(model.names)), 4, df=4), 0
    for _ in range(20):
        theta, _, logs = _round(model, law, rng, 600, 4)
        # Weights are flattened until enough draws count, so that the proposal cannot collapse.
        for power in 0.5 ** np.arange(40):
            own = softmax(power * logs).sum(axis=1)
            if own @ own < 1 / 40:
                break
        center = own @ theta
        law = stats.multivariate_t(center, ((theta - center).T * own) @ (theta - center), df=4)
        if (settled := settled + (power == 1)) == 2:
            break
    _, draws, logs = _round(model, law, rng, 4000, 12)
    return draws, softmax(logs)


def chance_below(values, weights, point):
    """The posterior probability, and its Monte Carlo error."""
    chance = np.sum(weights * (values <= point))
    return chance, np.linalg.norm(np.sum(weights * ((values <= point) - chance), axis=1))
