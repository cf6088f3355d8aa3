"""The default sampler: Gibbs steps on u, woven with joint moves that carry ũ along.

A sweep slices every u, draws β, α, the variances and `rate` given u, and then takes guided-walk
steps along the posterior's ridges with ũ transported. Warm-up learns those ridges.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import sparse

from jaxspatial.kernels.noise import Random, Shape, namespace
from jaxspatial.kernels.truncated_slice import draw_turns
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.thinning import settle_thinning
from jaxspatial.models.frontier.panel import Panel
from jaxspatial.models.frontier.samplers import conjugate
from jaxspatial.models.frontier.samplers.chain import FrontierChain, State, record
from jaxspatial.models.frontier.samplers.ridges import coordinates, find_ridges, ride
from jaxspatial.models.frontier.samplers.sites import Colouring, rescale_components, sweep_sites
from jaxspatial.models.frontier.samplers.trades import Trades, plan_trades, start_apart, trade

_ACCEPTANCE = 0.48  # of the joint moves
_WORTH, _MOST_THINNING = 0.35, 25  # modest, since a sweep costs in proportion to the data
_WITH_TRADES = 3  # times both, since a short run may not show the moves between two modes


class Data(NamedTuple):
    panel: Panel
    colouring: Colouring | None
    ridges: Any  # (move, coordinate)
    trades: Trades | None  # if α can stand in for an intercept


class Noise(NamedTuple):
    sites: Any
    levels: Any
    conjugate: conjugate.Noise
    moves: Any  # (move, 2): a step length and an exponential


def sweep(data: Data, state: State, noise: Noise) -> tuple[State, Any]:
    """The record also says which of the joint moves were accepted."""
    panel = data.panel
    count, directions = len(data.ridges), state.directions
    state = state._replace(directions=directions[:count])
    state, accepted = ride(panel, state, data.ridges, noise.moves[:count])
    if data.trades is not None:
        rest = state._replace(directions=directions[count:])
        rest = trade(panel, rest, data.trades, noise.moves[count:])
        state = rest._replace(directions=jnp.concatenate([state.directions, rest.directions]))
    p = state.parameters
    target, precision = panel.evidence(p, state.effects, state.own.shape[1])
    own, change = sweep_sites(
        data.colouring, state.own, state.u - target, precision, p.rate, p.rho, noise.sites
    )
    u = state.u + change
    if data.colouring is not None:
        factors = rescale_components(
            data.colouring, own, u, target, precision, p.rate, panel.typical(p), noise.levels
        )
        own, u = factors * own, factors * u
    old = state.effects if own.shape[1] > 1 else None  # otherwise the moves above ignored α
    p, effects = conjugate.update(panel, p, u, own, noise.conjugate, old)
    state = State(p, effects, own, u, state.directions)
    return state, (*record(panel, state), accepted)


@dataclass(frozen=True)
class _DrawNoise:
    columns: int
    moves: int

    def __call__(self, data: Data, rng: Random, shape: Shape) -> Noise:
        xp, columns, moves = namespace(rng), self.columns, (*shape, self.moves)
        depths = rng.standard_exponential((*shape, len(data.panel.counts), columns), np.float32)
        depths += 1e-12
        sites = depths, draw_turns(rng, (*shape, columns))
        steps = xp.stack([rng.uniform(0.5, 1.5, moves), rng.standard_exponential(moves)], axis=-1)
        groups = (*shape, len(data.colouring.sizes) if data.colouring else 0, columns)
        levels = [rng.standard_normal(groups), *rng.standard_exponential((2, *groups))]
        rest = conjugate.draw_noise(data.panel, columns, rng, shape)
        return Noise(sites, xp.stack(levels, axis=len(shape)), rest, steps)


class Interwoven(FrontierChain):
    """Runs `sweep`, with a ridge for each parameter that mixes badly given u."""

    def __init__(
        self,
        panel: Panel,
        columns: int,
        inside: np.ndarray,
        colouring: Colouring | None,
        matrix: sparse.csr_array | None,
    ) -> None:
        super().__init__(panel, columns, inside)
        sigma2, sigma2_unit, rate, room = np.eye(4)
        # A time-invariant u competes with α for the units' means, and α is then free to move.
        self._moves_effects = columns == 1 and panel.has_effects is not None
        slow = [sigma2_unit if self._moves_effects else sigma2, rate]
        if panel.spillover is not None:
            slow = [slow[0], room, rate + room]  # the last is u's average
        self._slow, self._lengths = np.array(slow), np.ones(len(slow))
        ridges = self._slow / np.sqrt(len(panel.counts) * columns)
        if panel.spillover is None or panel.spillover.eigen is not None:  # no iterative solve
            self.layout = "split"
        self._floats = panel.has_effects is not None and not panel.has_intercept
        trades = plan_trades(panel, matrix) if self._floats and columns > 1 else None
        self._moves = len(slow) + (0 if trades is None else len(trades.ridges))
        self.step, self.data = sweep, Data(panel, colouring, ridges, trades)

    def start(self, chains: Chains, rng: np.random.Generator) -> None:
        super().start(chains, rng)
        if self._floats:
            chains.state = start_apart(self.panel, chains.state)

    def directions(self, own: np.ndarray) -> np.ndarray:
        return np.ones((len(own), self._moves))

    @property
    def noise(self) -> Partial:
        return Partial(_DrawNoise(self.columns, self._moves), self.data)

    def warm_up(self, chains: Chains, iterations: int) -> None:
        chains.discard(int(0.08 * iterations))
        for share in (0.04, 0.04, 0.08, 0.1, 0.16, 0.2):
            records = chains.observe(int(share * iterations))
            if records is None or records[2].shape[1] < 5:
                continue
            draws = coordinates(self.panel, records[0], self._moves_effects)
            self._lengths *= np.exp(1.5 * (records[2].mean(axis=(0, 1)) - _ACCEPTANCE))
            found = find_ridges(draws, self._slow)
            ridges = self.data.ridges / 3 if found is None else found * self._lengths[:, None]
            self.data = self.data._replace(ridges=ridges)
        more = 1 if self.data.trades is None else _WITH_TRADES
        self.thin = settle_thinning(
            chains, iterations - chains.iteration, more * _WORTH, more * _MOST_THINNING
        )
