"""The weight α that best mixes two candidate matrices, αW¹ + (1 − α)W²."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxspatial.models.regression.results import SpatialFit


@dataclass(frozen=True)
class Mixture:
    """The result of `SpatialRegression.mix_weights`.

    Attributes:
        alpha: The weight on the model's own matrix.
        interval: The α that a likelihood-ratio test does not reject.
        profile: The maximised log-likelihood at every α that was tried.
        fit: The model at `alpha`. Its standard errors take α as known.
    """

    alpha: float
    interval: tuple[float, float]
    profile: pd.Series
    fit: SpatialFit


def best_mixture(
    loglik: Callable[[float], float], fit: Callable[[float], SpatialFit], prob: float
) -> Mixture:
    """Scan α, polish the best value, and find where the profile falls by the critical amount."""
    from scipy.optimize import brentq, minimize_scalar

    tried: dict[float, float] = {}

    @cache
    def profile(alpha: float) -> float:
        return tried.setdefault(float(alpha), loglik(alpha))

    best = max(np.linspace(0, 1, 11).tolist(), key=profile)
    near = (max(best - 0.1, 0), min(best + 0.1, 1))
    minimize_scalar(lambda a: -profile(a), bounds=near, method="bounded", options={"xatol": 1e-4})
    alpha = max(tried, key=profile)
    floor = profile(alpha) - chdtri(1, 1 - prob) / 2
    inside, ends = [a for a in tried if profile(a) >= floor], []
    for edge, limit in ((min(inside), 0.0), (max(inside), 1.0)):
        beyond = [a for a in tried if (a - edge) * (limit - edge) > 0]
        nearest = min(beyond, key=lambda a, edge=edge: abs(a - edge), default=None)  # type: ignore[misc]
        ends.append(
            edge
            if nearest is None
            else brentq(lambda a: profile(a) - floor, edge, nearest, xtol=1e-4)
        )
    table = pd.Series(tried, name="loglik").sort_index().rename_axis("alpha")
    return Mixture(alpha, (ends[0], ends[1]), table, fit(alpha))
