"""The default sampler: Gibbs steps on u, woven with joint moves that carry ũ along.

A sweep slices every u, draws β, α, the variances and `rate` given u, and then takes guided-walk
steps along the posterior's ridges with ũ transported. Warm-up learns those ridges.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspatial.inference.chains import Chains
from jaxspatial.inference.thinning import settle_thinning
from jaxspatial.kernels.noise import Shape
from jaxspatial.models.frontier import conjugate
from jaxspatial.models.frontier.chain import FrontierChain, State, record
from jaxspatial.models.frontier.panel import Panel, Parameters
from jaxspatial.models.frontier.sites import Colouring, rescale_components, sweep_sites
from jaxspatial.models.frontier.transport import from_hazard, to_hazard

_ACCEPTANCE = 0.48  # of the joint moves
_WORTH, _MOST_THINNING = 0.35, 25  # modest, since a sweep costs in proportion to the data


class Data(NamedTuple):
    panel: Panel
    colouring: Colouring | None
    ridges: Any  # (move, parameter), in the order of `Interwoven._coordinates`


class Noise(NamedTuple):
    sites: Any
    levels: Any
    conjugate: conjugate.Noise
    moves: Any  # (move, 2): a step length and an exponential


def _evidence(panel: Panel, p: Parameters, effects: Any, columns: int) -> tuple[jax.Array, Any]:
    """What the data say each u is, and with what precision.

    A time-invariant u competes with α for the unit's mean, so there α is integrated out.
    """
    residuals = panel.residuals(p.delta)
    if columns == residuals.shape[1] > 1:
        return residuals - panel.seen * effects[:, None], panel.seen / p.sigma2
    means = jnp.sum(residuals, axis=1) / panel.counts
    return means[:, None], 1 / (p.sigma2 / panel.counts + p.sigma2_unit)[:, None]


def _approximate(panel: Panel, p: Parameters, effects: Any, columns: int) -> tuple[Any, Any]:
    """Each ũ's conditional normal before truncation, roughly: its mean over its sd, and its sd.

    It takes u's average to be its prior mean, so that it does not depend on the intercept.
    """
    target, precision = _evidence(panel, p, effects, columns)
    seen, rows = (panel.seen > 0, 1) if columns > 1 else (True, panel.counts[:, None])
    expected, offset = panel.typical(p), jnp.sum(rows * target) / jnp.sum(panel.counts)
    target -= jnp.where(jnp.any(panel.level != 0), offset - expected, 0)
    # An unseen neighbour counts at its prior mean, and an unseen cell has a wide normal.
    signal = panel.filter(p.rho, jnp.where(seen, target, expected))
    narrow = lax.rsqrt(p.sigma2) if columns > 1 else jnp.sqrt(precision)
    sd = jnp.where(seen, 1 / narrow, 10 / p.rate)
    return signal * jnp.where(seen, narrow, p.rate / 10) - p.rate * sd, sd


def _log_volume(slopes: jax.Array) -> jax.Array:
    """Σ log, with few logs where a row's product cannot underflow."""
    return jnp.sum(jnp.log(jnp.prod(slopes, axis=1) if slopes.shape[1] <= 16 else slopes))


def _density(panel: Panel, p: Parameters, effects: Any, own: jax.Array, u: jax.Array) -> jax.Array:
    """The posterior of ũ and the parameters, in the coordinates of the ridges."""
    total = panel.log_prior(p) + jnp.log(panel.rho_ceiling - p.rho)
    total += own.size * jnp.log(p.rate) - p.rate * jnp.sum(own)
    errors = panel.residuals(p.delta) - panel.seen * u
    if own.shape[1] == 1:
        return total + panel.loglik(errors, p.sigma2, p.sigma2_unit)
    squares = jnp.sum((errors - panel.seen * effects[:, None]) ** 2)
    return total - (squares / p.sigma2 + jnp.sum(panel.counts) * jnp.log(p.sigma2)) / 2


def _ride(
    panel: Panel, state: State, ridges: jax.Array, noise: jax.Array
) -> tuple[State, jax.Array]:
    """One guided-walk step along each ridge. The intercept absorbs any change in u's average."""
    p, effects, own, u, directions = state
    mean, sd = _approximate(panel, p, effects, own.shape[1])
    hazard = to_hazard(own / sd, mean)

    def step(current: Any, move: Any) -> tuple[Any, Any]:
        (p, _, u, level), (ridge, direction, (length, exponential)) = current, move
        shift = direction * length * ridge
        scales = jnp.exp(shift[-4:])
        rho = p.rho + (panel.rho_ceiling - p.rho) * (1 - scales[3])
        sigma2, sigma2_unit, rate = scales[:3] * jnp.stack(p[1:4])
        q = Parameters(p.delta + shift[:-4], sigma2, sigma2_unit, rate, rho)
        mean, sd = _approximate(panel, q, effects, hazard.shape[1])
        moved, slopes = (sd * part for part in from_hazard(hazard, mean))
        spread = panel.spread(jnp.where(panel.allows(rho), rho, 0), moved)
        rise = jnp.sum(panel.seen * (spread - u)) / jnp.sum(panel.counts)
        q = q._replace(delta=q.delta - rise * panel.level)
        reached = _density(panel, q, effects, moved, spread) + _log_volume(slopes)
        accept = (-exponential < reached - level) & (jnp.min(moved) > 0)
        proposed = (q, moved, spread, reached)
        current = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current)
        return current, (jnp.where(accept, direction, -direction), accept)

    level = _density(panel, p, effects, own, u) + _log_volume(sd * from_hazard(hazard, mean)[1])
    moves = ridges, directions, noise
    (p, own, u, _), (directions, accepted) = lax.scan(step, (p, own, u, level), moves)
    return State(p, effects, own, u, directions), accepted


def sweep(data: Data, state: State, noise: Noise) -> tuple[State, Any]:
    """The record also says which of the joint moves were accepted."""
    panel = data.panel
    state, accepted = _ride(panel, state, data.ridges, noise.moves)
    p = state.parameters
    target, precision = _evidence(panel, p, state.effects, state.own.shape[1])
    own, change = sweep_sites(
        data.colouring, state.own, state.u - target, precision, p.rate, p.rho, noise.sites
    )
    u = state.u + change
    if data.colouring is not None:
        factors = rescale_components(
            data.colouring, own, u, target, precision, p.rate, panel.typical(p), noise.levels
        )
        own, u = factors * own, factors * u
    state = State(*conjugate.update(panel, p, u, own, noise.conjugate), own, u, state.directions)
    return state, (*record(panel, state), accepted)


class Interwoven(FrontierChain):
    """Runs `sweep`, with a ridge for each parameter that mixes badly given u."""

    def __init__(
        self, panel: Panel, columns: int, inside: np.ndarray, colouring: Colouring | None
    ) -> None:
        super().__init__(panel, columns, inside)
        sigma2, sigma2_unit, rate, room = np.eye(len(inside) + 4)[-4:]
        # A time-invariant u competes with α for the units' means, and α is then free to move.
        self._moves_effects = columns == 1 and panel.has_effects is not None
        slow = [sigma2_unit if self._moves_effects else sigma2, rate]
        if panel.spillover is not None:
            slow = [slow[0], room, rate + room]  # the last is u's average
        self._slow, self._lengths = np.array(slow), np.ones(len(slow))
        ridges = self._slow / np.sqrt(len(panel.counts) * columns)
        if panel.spillover is None or panel.spillover.eigen is not None:  # no iterative solve
            self.layout = "split"
        self.step, self.data = sweep, Data(panel, colouring, ridges)

    def directions(self, own: np.ndarray) -> np.ndarray:
        return np.ones((len(own), len(self._slow)))

    def noise(self, rng: np.random.Generator, shape: Shape) -> Noise:
        cells, moves = (*shape, len(self.panel.counts), self.columns), (*shape, len(self._slow))
        sites = np.empty((*shape, 2, *cells[2:]), dtype=np.float32)
        sites[:, :, 0] = rng.standard_exponential(cells, np.float32) + 1e-12
        sites[:, :, 1] = rng.random(cells, np.float32) * np.float32(0.4) + np.float32(0.3)
        steps = np.stack([rng.uniform(0.5, 1.5, moves), rng.standard_exponential(moves)], axis=-1)
        groups = (
            *shape,
            len(self.data.colouring.sizes) if self.data.colouring else 0,
            self.columns,
        )
        levels = np.stack([rng.standard_normal(groups), rng.standard_exponential(groups)], axis=2)
        return Noise(
            sites, levels, conjugate.draw_noise(self.panel, self.columns, rng, shape), steps
        )

    def _coordinates(self, p: Parameters) -> np.ndarray:
        """δ less its level, then the logs of σ², σ²_unit, `rate` and ρ's room to grow."""
        level = self.panel.level / max(np.linalg.norm(self.panel.level), 1)
        unit = p.sigma2_unit if self._moves_effects else np.ones(p.rho.shape)
        logs = np.log(np.stack([p.sigma2, unit, p.rate, self.panel.rho_ceiling - p.rho], axis=-1))
        return np.concatenate([p.delta - (p.delta @ level)[..., None] * level, logs], axis=-1)

    def warm_up(self, chains: Chains, iterations: int) -> None:
        chains.discard(int(0.08 * iterations))
        for share in (0.04, 0.04, 0.08, 0.1, 0.16, 0.2):
            records = chains.advance(int(share * iterations))
            if records is None or records[2].shape[1] < 5:
                continue
            draws = self._coordinates(records[0])
            draws = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, draws.shape[2])
            # A ridge is how the other parameters move, on average, with a slow one.
            covariance = self._slow @ draws.T @ draws / len(draws)
            sd = (draws @ self._slow.T).std(axis=0)[:, None]
            self._lengths *= np.exp(1.5 * (records[2].mean(axis=(0, 1)) - _ACCEPTANCE))
            ridges = np.divide(
                covariance * self._lengths[:, None], sd, out=self.data.ridges / 3, where=sd > 1e-12
            )
            self.data = self.data._replace(ridges=ridges)
        settle_thinning(chains, iterations - chains.iteration, _WORTH, _MOST_THINNING)
