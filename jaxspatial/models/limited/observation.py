"""From a latent outcome to what is seen of it, on each scale."""

import numpy as np
from scipy.special import ndtr

from jaxspatial.models.limited.prepare import Limits

SCALES = ("observed", "probability", "latent")


def normal_density(x: np.ndarray) -> np.ndarray:
    """The standard normal's."""
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def observe(z: np.ndarray, limits: Limits | None, scale: str) -> np.ndarray:
    """z itself, the outcome, or for "probability" whether it is 1 or is uncensored."""
    if scale == "latent":
        return z
    low, high = limits or (0, np.inf)
    return z.clip(low, high) if limits and scale == "observed" else 1.0 * ((z > low) & (z < high))


def expected(mean: np.ndarray, sd: np.ndarray, limits: Limits | None, scale: str) -> np.ndarray:
    """The mean of `observe` for a normal z, whose sd may be zero."""
    if scale == "latent":
        return mean
    at_mean, safe = observe(mean, limits, scale), np.where(sd > 0, sd, 1)
    if limits is None or scale == "probability":
        low, high = limits or (0, np.inf)
        return np.where(sd > 0, ndtr((mean - low) / safe) - ndtr((mean - high) / safe), at_mean)
    for sign, limit in zip((1, -1), limits, strict=True):
        if np.isfinite(limit):  # the mean overshoot of a limit, from whichever side z lies on
            distance = np.abs(mean - limit) / safe
            at_mean = at_mean + sign * sd * (normal_density(distance) - distance * ndtr(-distance))
    return at_mean
