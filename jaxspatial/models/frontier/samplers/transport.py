"""Moving the parameters and carrying every ũ along with them.

Given ũ, the noise variance and ρ can hardly move. Here each ũ instead keeps its quantile in an
approximation to its conditional distribution, a truncated normal. The approximation affects only
how often a move is accepted, since the map's Jacobian is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxspatial.models.frontier.groups import Components, find_components, take
from jaxspatial.models.frontier.panel import Panel, Parameters
from jaxspatial.models.frontier.priors import Cells

# A normal's cumulative hazard at t is close to a multiple of _soft(t)², and that has an inverse.
_SHIFT, _ROUNDING = 0.75, 2.4
_UNSEEN = 0.01  # the precision of an unobserved cell's stand-in for data, over that of its law
_MEAN_HAZARD = 2.0
_POWER_STEPS = 60


def _soft(t: jax.Array) -> jax.Array:
    """A smooth positive part."""
    return (t + _SHIFT + jnp.sqrt((t + _SHIFT) ** 2 + _ROUNDING)) / 2


def to_hazard(own: jax.Array, mean: jax.Array) -> jax.Array:
    """ũ's cumulative hazard under a unit normal truncated at zero, which fixes its quantile."""
    return _soft(own - mean) ** 2 - _soft(-mean) ** 2


def from_hazard(hazard: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of `to_hazard`, and its derivative."""
    square = hazard + _soft(-mean) ** 2
    inverse = lax.rsqrt(square)
    own = mean + (square - _ROUNDING / 4) * inverse - _SHIFT
    return own, inverse * (1 + _ROUNDING / 4 * inverse**2) / 2


class Levels(NamedTuple):
    """Each component's weighted mean of ũ: the one that spillovers amplify most."""

    components: Components
    weights: Any  # (unit, 1), near the component's leading left eigenvector
    products: Any  # (3, component, 1): π′π, π′Wπ and π′WW′π for those weights π


def find_levels(matrix: sparse.csr_array) -> Levels:
    """By the power method."""
    components, x = find_components(matrix), np.ones(matrix.shape[0])
    label, step = components.label, matrix.T / abs(matrix).sum(axis=1).max()
    for _ in range(_POWER_STEPS):
        x = x + step @ x
        x /= np.bincount(label, x)[label]
    lagged = matrix.T @ x
    products = [np.bincount(label, pair) for pair in (x * x, x * lagged, lagged * lagged)]
    return Levels(components, x[:, None], np.array(products)[..., None])


class Transport:
    """The map between ũ and hazards that hardly depend on the parameters.

    The approximation reads ũ off the data as (I − ρW)u, as if that left the noise as it was. In
    truth strong spillovers pin each component's level down far more tightly. So with `levels`, all
    of a component's hazards are also multiplied by a factor that keeps its level near the data's.
    The factor depends only on their proportions, so it is its own Jacobian.

    Args:
        target: What the data say each u is.
        absorbed: The share of a rise in u's average that the intercept takes up. For the moves to
            be reversible the map must ignore the intercept, so it takes that average from the law.
    """

    def __init__(
        self, panel: Panel, levels: Levels | None, target: jax.Array, absorbed: Any
    ) -> None:
        self._panel, self._levels, self._absorbed = panel, levels, absorbed
        self._varies = varies = target.shape[1] > 1
        self._seen: Any = panel.seen > 0 if varies else True
        self._rows: Any = 1 if varies else panel.counts[:, None]
        self._offset = jnp.sum(self._rows * target) / jnp.sum(panel.counts)
        self._centred = jnp.where(self._seen, target - self._offset, 0)  # the unseen are average
        self._lagged = panel.lag(self._centred)
        self._row_sums = panel.lag(jnp.ones((len(target), 1)))

    def _approximate(self, p: Parameters, cells: Cells) -> tuple[Any, Any, Any, Any]:
        """Before truncation, each ũ's mean over its sd, and its sd. Then its signal and noise."""
        typical = cells.mean * self._panel.amplified(p)
        average = self._offset + self._absorbed * (typical - self._offset)
        signal = self._centred - p.rho * self._lagged + average * (1 - p.rho * self._row_sums)
        noise = p.sigma2 if self._varies else p.sigma2 / self._rows + p.sigma2_unit
        spreads = [lax.rsqrt(x + cells.curvature) for x in (1 / noise, _UNSEEN * p.rate**2)]
        sd = jnp.where(self._seen, *spreads)
        return (self._seen * signal * (1 / noise) - cells.b) * sd, sd, signal, noise

    def _factor(self, rho: jax.Array, mean: Any, sd: Any, signal: Any, noise: Any) -> Any:
        """A Newton step towards each level's signal, shrunk by how much more that knows."""
        if self._levels is None:
            return 1.0
        components, weights, (square, cross, lagged) = self._levels
        own, slopes = from_hazard(self._proportions, mean)
        gap = components.sums(weights * (signal - sd * own))
        reach = components.sums(weights * sd * slopes * self._proportions)
        excess = jnp.maximum(square / (square - rho * (2 * cross - rho * lagged)) - 1, 0)
        excess *= self._coverage / jnp.mean(noise)
        step = 1 + gap * reach * excess / (1 + reach**2 * excess)
        factor = lax.optimization_barrier((step + jnp.sqrt(step**2 + 0.04)) / 2)  # positive
        return take(factor, components.label)

    def begin(self, p: Parameters, cells: Cells, own: jax.Array) -> jax.Array:
        """Fix the hazards at those of `own`. Gives the slopes of ũ in them."""
        mean, sd, *rest = self._approximate(p, cells)
        hazard = to_hazard(own / sd, mean)
        if self._levels is not None:
            components, weights, _ = self._levels
            means = components.sums(hazard) / components.sizes[:, None]
            self._proportions = hazard * take(_MEAN_HAZARD / means, components.label)
            self._coverage = components.sums(weights * self._seen)
        factor = self._factor(p.rho, mean, sd, *rest)
        self._hazard = hazard / factor
        return factor * sd * from_hazard(hazard, mean)[1]

    def to(self, p: Parameters, cells: Cells) -> tuple[jax.Array, jax.Array]:
        """ũ at other parameters, and its slopes."""
        mean, sd, *rest = self._approximate(p, cells)
        factor = self._factor(p.rho, mean, sd, *rest)
        own, slopes = from_hazard(factor * self._hazard, mean)
        return sd * own, factor * sd * slopes
