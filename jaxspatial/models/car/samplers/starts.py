"""A rough fit from the data alone, from which every method starts."""

import numpy as np
from scipy.special import expit

from jaxspatial.mcmc.program import Arrays
from jaxspatial.models.car.density import Data
from jaxspatial.models.car.families import CONTINUOUS, slopes
from jaxspatial.models.car.samplers.tuning import StandIn, stand_in


def first_guess(data: Data) -> tuple[StandIn, np.ndarray]:
    """A stand-in, and θ. `data.offset` holds a fit without effects, and a continuous y has sd 1."""
    form, (y, trials, *_), eta = data.form, data.outcome, data.offset
    variance, score, weight = 1.0, np.zeros_like(y), trials
    if form.family not in CONTINUOUS:
        # Each row is shrunk towards that fit by about two events.
        if form.family == "binomial":
            extra = 2 / np.maximum(expit(-np.abs(eta)), 1e-12)
            shrunk = np.log(y + extra * expit(eta) + 1e-300)
            shrunk -= np.log(trials - y + extra * expit(-eta) + 1e-300)
        else:
            shrunk = eta + np.log(y + 2) - np.logaddexp(eta, np.log(2))
        variance = float(np.clip(np.mean((shrunk - eta)[trials > 0] ** 2), 1e-3, 4))
        weight = slopes(form.family, data.outcome, eta)[1]
        variance += 0.3 / (1 + np.mean(weight[trials > 0]))
        eta, (score, weight) = shrunk, slopes(form.family, data.outcome, shrunk)
    theta = dict.fromkeys(form.names, 0.0) | {"log_sigma2": np.log(variance)}
    if "log_psi" in theta and not form.pooled:
        theta["log_sigma2"] = theta["log_psi"] = np.log(variance / 2)
    if form.free_nu:
        theta["log_nu"] = np.log(data.prior.nu[0] / data.prior.nu[1])
    psi = variance / (4 if form.pooled and form.spatial == "bym2" else 2)
    return stand_in(data, eta, score, weight, psi), np.array(list(theta.values()))


def positions(data: Data, rng: np.random.Generator, chains: int) -> Arrays:
    """Dispersed non-centred positions."""
    theta, n = first_guess(data)[1], len(data.graph.diagonal)
    fields = ["structured"] + ["independent"] * (data.form.spatial == "bym2")
    return {
        "coefficients": rng.normal(0, 0.2, (chains, len(data.columns))),
        "theta": theta + rng.uniform(-1, 1, (chains, len(theta))),
        **{name: rng.normal(0, 0.3, (chains, n)) for name in fields},
    }
