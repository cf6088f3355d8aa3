"""Moves of β and α that u offsets, so that the noise stays as it is.

Given u, these can move by only about the noise's sd, which may be a small part of their own. Given
the noise they are free to move as far as ũ's law allows. Alternating the two is Yu and Meng's
(2011) interweaving.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxspatial.kernels.noise import Random, Shape, namespace
from jaxspatial.kernels.truncated_slice import draw_turns, rotate, slice_ends
from jaxspatial.models.frontier.panel import Panel
from jaxspatial.models.frontier.priors import Cells
from jaxspatial.models.frontier.samplers import sites
from jaxspatial.models.frontier.samplers.chain import State

_MOST_TERMS = 16  # above which only the level is offset


class Offsets(NamedTuple):
    """A leading axis runs over the moves."""

    steps: Any  # in δ
    rises: Any  # in Xβ, with a column for each ũ of a unit
    lagged: Any  # W times those


def plan_offsets(panel: Panel, columns: int, matrix: sparse.csr_array | None) -> Offsets:
    """A move for each term. A time-invariant u can offset only the intercept."""
    steps = np.eye(len(panel.level))
    rises = np.moveaxis(panel.design, 2, 0).copy()
    if columns < panel.seen.shape[1] or len(steps) > _MOST_TERMS:
        steps = panel.level[None][: int(panel.has_intercept)]
        rises = np.ones((len(steps), len(panel.counts), columns))
    lagged = np.zeros(rises.shape)
    for k, rise in enumerate(rises if matrix is not None else []):
        lagged[k] = matrix @ rise
    return Offsets(steps, rises, lagged)


def draw_noise(offsets: Offsets, rng: Random, shape: Shape) -> Any:
    """A depth and a turn for each of `offset_terms`' moves."""
    size = (*shape, len(offsets.steps))
    return namespace(rng).stack([rng.standard_exponential(size), draw_turns(rng, size)], axis=-1)


def offset_terms(panel: Panel, offsets: Offsets, state: State, noise: jax.Array) -> State:
    """An exact slice move along each step. One that breaks a restriction is refused."""
    p = state.parameters
    cells = panel.cells(p)

    def move(current: Any, inputs: Any) -> tuple[Any, None]:
        (delta, own, u), ((step, rise, lagged), (depth, turn)) = current, inputs
        change = rise - p.rho * lagged
        slope, bend = jnp.sum(change * cells.force(own)), jnp.sum(change**2 * cells.curvature)
        low, high = slice_ends(bend, slope, depth)
        speeds = change / own
        low = jnp.maximum(low, -1 / jnp.maximum(speeds.max(), 1e-100))
        high = jnp.minimum(high, 1 / jnp.maximum(-speeds.min(), 1e-100))
        length = rotate(low, high, turn)
        if panel.check is not None:
            length = jnp.where(panel.check(delta - length * step), length, 0)
        own = jnp.maximum(own + length * change, 1e-300)
        return (delta - length * step, own, u + length * rise), None

    (delta, own, u), _ = lax.scan(move, (p.delta, state.own, state.u), (offsets, noise))
    return state._replace(parameters=p._replace(delta=delta), own=own, u=u)


def offset_effects(panel: Panel, links: sites.Links, state: State, noise: sites.Noise) -> State:
    """Raise a unit's u in every period, and lower its α.

    That is a move of the unit's least ũ, of which α's prior is the only measurement.
    """
    p, own = state.parameters, state.own
    cells, least = panel.cells(p), own.min(axis=1, keepdims=True)

    def over_time(x: Any) -> Any:
        return x * own.shape[1] if jnp.ndim(x) == 0 else x.sum(axis=1, keepdims=True)

    a = None if cells.a is None else over_time(cells.a)
    law, level = Cells(a, over_time(cells.force(own - least)), 1.0), panel.spread(p.rho, least)
    target, precision = level + state.effects[:, None], jnp.ones_like(least) / p.sigma2_unit
    typical = panel.amplified(p) / own.shape[1]
    moved, u = sites.update(links, least, level, target, precision, law, p.rho, typical, noise)
    rise = u - level
    return state._replace(
        effects=state.effects - rise[:, 0], own=own - least + moved, u=state.u + rise
    )
