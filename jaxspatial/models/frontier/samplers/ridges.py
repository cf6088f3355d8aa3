"""Guided walks along the posterior's ridges, which carry every ũ with the parameters.

A ridge is a direction in the logs of σ², σ²_unit, `rate` and ρ's room to grow. The intercept
absorbs any change in u's average, and α stays where it is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspatial.models.frontier.panel import Panel, Parameters
from jaxspatial.models.frontier.samplers.chain import State
from jaxspatial.models.frontier.samplers.transport import from_hazard, to_hazard

_LONGEST_PRODUCT = 16  # slopes that can be multiplied without underflow
_FAINTEST = 1e-6  # sd(ũ) over the noise's sd, below which the transport would lose ũ's digits


class Path(NamedTuple):
    """How the rest of the state follows a step in the ridges' space.

    Attributes:
        target: What the data say each u is, less whatever the steps change.
        absorbed: The share of a rise in u's average that the frontier takes up.
        move: `move(p, shift)` gives the new variances, `rate` and ρ.
        absorb: `absorb(q, rise)` gives the parameters and the residuals once u's average has
            risen so far from where it began, and any log-density that `_density` leaves out.
    """

    target: jax.Array
    absorbed: Any
    move: Callable[[Parameters, jax.Array], Parameters]
    absorb: Callable[[Parameters, Any], tuple[Parameters, jax.Array, Any]]


def coordinates(panel: Panel, p: Parameters, moves_effects: bool) -> np.ndarray:
    """Draws as points in the ridges' space."""
    unit = p.sigma2_unit if moves_effects else np.ones(p.rho.shape)
    return np.log(np.stack([p.sigma2, unit, p.rate, panel.rho_ceiling - p.rho], axis=-1))


def find_ridges(draws: np.ndarray, slow: np.ndarray) -> np.ndarray | None:
    """How the coordinates move, on average, with one sd of each slow combination of them.

    Each ridge holds the earlier combinations fixed. None if the draws have hardly moved.
    """
    centred = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, draws.shape[2])
    shocks, triangle = np.linalg.qr(centred @ slow.T)
    if not np.abs(np.diag(triangle)).min() > 1e-10:
        return None
    return np.sign(np.diag(triangle))[:, None] * shocks.T @ centred / np.sqrt(len(centred))


def shifted(panel: Panel, p: Parameters, shift: jax.Array) -> Parameters:
    """The parameters after a straight step in the ridges' space."""
    scales = jnp.exp(shift)
    sigma2, sigma2_unit, rate = scales[:3] * jnp.stack(p[1:4])
    rho = p.rho + (panel.rho_ceiling - p.rho) * (1 - scales[3])
    return Parameters(p.delta, sigma2, sigma2_unit, rate, rho)


def _approximation(panel: Panel, path: Path) -> Callable[[Parameters], tuple[Any, Any]]:
    """Each ũ's conditional normal before truncation, roughly: its mean over its sd, and its sd.

    The result is a function of the variances, `rate` and ρ alone. For the moves to be reversible
    it must ignore the intercept, so it takes u's average to be its prior mean.
    """
    target, varies = path.target, path.target.shape[1] > 1
    seen, rows = (panel.seen > 0, 1) if varies else (True, panel.counts[:, None])
    offset = jnp.sum(rows * target) / jnp.sum(panel.counts)
    centred = jnp.where(seen, target - offset, 0)  # an unseen neighbour counts as average
    lagged, row_sums = panel.lag(centred), panel.lag(jnp.ones((len(target), 1)))

    def at(p: Parameters) -> tuple[Any, Any]:
        average = offset + path.absorbed * (panel.typical(p) - offset)
        signal = centred - p.rho * lagged + average * (1 - p.rho * row_sums)
        narrow = lax.rsqrt(p.sigma2 if varies else p.sigma2 / rows + p.sigma2_unit)
        sd = jnp.where(seen, 1 / narrow, 10 / p.rate)  # an unseen cell has a wide normal
        return signal * jnp.where(seen, narrow, p.rate / 10) - p.rate * sd, sd

    return at


def _log_volume(slopes: jax.Array) -> jax.Array:
    """Σ log, with few logs."""
    if slopes.shape[1] <= _LONGEST_PRODUCT:
        slopes = jax.tree.reduce(jnp.multiply, list(slopes.reshape(slopes.shape[::-1])))
    return jnp.sum(jnp.log(slopes))


def _density(
    panel: Panel, p: Parameters, own: jax.Array, slopes: jax.Array, errors: jax.Array
) -> jax.Array:
    """The posterior of ũ's hazards and the ridges' coordinates.

    `slopes` are those of ũ in its hazard, and `errors` are v, or α + v if u is fixed. The result
    is NaN where the transport is imprecise, so that no step enters or leaves that region.
    """
    total = panel.log_prior(p) + jnp.log(panel.rho_ceiling - p.rho)
    total += _log_volume(p.rate * slopes) - p.rate * jnp.sum(own)  # free of the outcome's scale
    if own.shape[1] == 1:
        noise = p.sigma2 + p.sigma2_unit
        total += panel.loglik(errors, p.sigma2, p.sigma2_unit)
    else:
        noise = p.sigma2
        total -= (jnp.sum(errors**2) / noise + jnp.sum(panel.counts) * jnp.log(noise)) / 2
    return jnp.where(noise * p.rate**2 < _FAINTEST**-2, total, jnp.nan)


def walk(
    panel: Panel, state: State, path: Path, ridges: jax.Array, noise: jax.Array
) -> tuple[State, jax.Array]:
    """One guided step along each ridge, and whether it was accepted."""
    first, effects, own, u, directions = state
    approximate, before = _approximation(panel, path), jnp.sum(panel.seen * u)
    mean, sd = approximate(first)
    hazard = to_hazard(own / sd, mean)

    def step(current: Any, move: Any) -> tuple[Any, Any]:
        (p, *_, level), (ridge, direction, (length, exponential)) = current, move
        q = path.move(p, direction * length * ridge)
        mean, sd = approximate(q)
        moved, slopes = (sd * part for part in from_hazard(hazard, mean))
        spread = panel.spread(jnp.where(panel.allows(q.rho), q.rho, 0), moved)
        rise = (jnp.sum(panel.seen * spread) - before) / jnp.sum(panel.counts)
        q, residuals, rest = path.absorb(q, rise)
        reached = rest + _density(panel, q, moved, slopes, residuals - panel.seen * spread)
        accept = (-exponential < reached - level) & (jnp.min(moved) > 0)
        proposed = (q, moved, spread, reached)
        current = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current)
        return current, (jnp.where(accept, direction, -direction), accept)

    _, residuals, rest = path.absorb(first, 0.0)
    slopes = sd * from_hazard(hazard, mean)[1]
    level = rest + _density(panel, first, own, slopes, residuals - panel.seen * u)
    moves = ridges, directions, noise
    (p, own, u, _), (directions, accepted) = lax.scan(step, (first, own, u, level), moves)
    return State(p, effects, own, u, directions), accepted


def ride(
    panel: Panel, state: State, ridges: jax.Array, noise: jax.Array
) -> tuple[State, jax.Array]:
    """Straight steps, in which the intercept takes up any rise in u's average."""
    first, columns, square = state.parameters, state.own.shape[1], panel.level @ panel.level
    residuals = panel.residuals(first.delta) - (columns > 1) * panel.seen * state.effects[:, None]
    ones = panel.outcome - panel.residuals(panel.level)
    slopes = first.delta - panel.level * (panel.level @ first.delta) / jnp.maximum(square, 1e-300)
    target = panel.evidence(first._replace(delta=slopes), state.effects, columns)[0]

    def absorb(q: Parameters, rise: Any) -> tuple[Parameters, jax.Array, Any]:
        return q._replace(delta=first.delta - rise * panel.level), residuals + rise * ones, 0.0

    path = Path(target, square / jnp.sum(panel.counts), partial(shifted, panel), absorb)
    return walk(panel, state, path, ridges, noise)
