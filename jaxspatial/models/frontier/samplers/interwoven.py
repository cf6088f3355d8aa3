"""The default sampler: Gibbs steps on u, woven with joint moves that carry ũ along.

A sweep takes guided-walk steps along the posterior's ridges with ũ transported, moves β and α
given the noise, slices every u, and draws β, α and the variances given u. Warm-up learns the
ridges.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import sparse

from jaxspatial.kernels.noise import Random, Shape, namespace
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.thinning import settle_thinning
from jaxspatial.models.frontier.groups import PeerGroups
from jaxspatial.models.frontier.panel import Panel
from jaxspatial.models.frontier.samplers import conjugate, offsets, sites
from jaxspatial.models.frontier.samplers.chain import FrontierChain, State, record
from jaxspatial.models.frontier.samplers.offsets import Offsets
from jaxspatial.models.frontier.samplers.ridges import (
    FORM,
    RATIO,
    RHO,
    TOTAL,
    coordinates,
    find_ridges,
    ride,
    rival,
)
from jaxspatial.models.frontier.samplers.trades import Trades, plan_trades, start_apart, trade
from jaxspatial.models.frontier.samplers.transport import Levels, find_levels
from jaxspatial.spatial.spillover import Spillover

_ACCEPTANCE = 0.48  # of the joint moves
_WORTH, _MOST_THINNING = 0.35, 25  # modest, since a sweep costs in proportion to the data
_SMALL = 400  # cells, up to which offsetting moves always repay the work
_SMALL_COMPONENT = 60  # units, up to which holding its level repays the work
_TINY = 100  # cells, up to which all chains run in lockstep
_CHEAP_WORTH, _MODEST = 0.9, 2000  # where sweeps cost less than compiling; and cells for that
_WITH_TRADES = 3  # times the thinning, since a short run may not show the moves between two modes


class Data(NamedTuple):
    panel: Panel
    links: sites.Links
    levels: Levels | None
    ridges: Any  # (move, coordinate)
    trades: Trades | None  # if α can stand in for an intercept
    offsets: Offsets | None


class Noise(NamedTuple):
    cells: sites.Noise
    conjugate: conjugate.Noise
    moves: Any  # (move, 2): a step length and an exponential
    terms: Any
    effects: sites.Noise | None


def sweep(data: Data, state: State, noise: Noise) -> tuple[State, Any]:
    """The record also says which of the joint moves were accepted."""
    panel = data.panel
    count, directions = len(data.ridges), state.directions
    state = state._replace(directions=directions[:count])
    state, accepted = ride(panel, data.levels, state, data.ridges, noise.moves[:count])
    if data.trades is not None:
        rest = state._replace(directions=directions[count:])
        rest = trade(panel, rest, data.trades, noise.moves[count:])
        state = rest._replace(directions=jnp.concatenate([state.directions, rest.directions]))
    if noise.effects is not None:
        state = offsets.offset_effects(panel, data.links, state, noise.effects)
    if data.offsets is not None:
        state = offsets.offset_terms(panel, data.offsets, state, noise.terms)
    p = state.parameters
    target, precision = panel.evidence(p, state.effects, state.own.shape[1])
    cells = panel.cells(p)
    typical = cells.mean * panel.amplified(p)
    own, u = sites.update(
        data.links, state.own, state.u, target, precision, cells, p.rho, typical, noise.cells
    )
    old = state.effects if own.shape[1] > 1 else None  # otherwise the moves above ignored α
    p, effects = conjugate.update(panel, p, u, own, noise.conjugate, old)
    state = State(p, effects, own, u, state.directions)
    return state, (*record(panel, state), accepted)


@dataclass(frozen=True)
class _DrawNoise:
    columns: int
    moves: int

    def __call__(self, data: Data, rng: Random, shape: Shape) -> Noise:
        moves, units = (*shape, self.moves), len(data.panel.counts)
        steps = [rng.uniform(0.5, 1.5, moves), rng.standard_exponential(moves)]
        terms = effects = None
        if data.offsets is not None:
            terms = offsets.draw_noise(data.offsets, rng, shape)
            if data.panel.has_effects is not None and self.columns > 1:
                effects = sites.draw_noise(data.links, (units, 1), rng, shape)
        return Noise(
            sites.draw_noise(data.links, (units, self.columns), rng, shape),
            conjugate.draw_noise(data.panel, self.columns, rng, shape),
            namespace(rng).stack(steps, axis=-1),
            terms,
            effects,
        )


class Interwoven(FrontierChain):
    """Runs `sweep`, with a ridge for each parameter that mixes badly given u."""

    def __init__(
        self,
        panel: Panel,
        columns: int,
        inside: np.ndarray,
        links: sites.Links,
        matrix: sparse.csr_array | None,
    ) -> None:
        super().__init__(panel, columns, inside)
        self._rival, size = rival(panel, columns), FORM + len(panel.prior.form_sd)
        self._slow = [RATIO] * bool(self._rival) + [RHO] * (links is not None)
        self._slow += [*range(FORM, size), TOTAL]
        self._lengths = np.ones(len(self._slow))
        ridges = np.eye(size)[self._slow] / np.sqrt(len(panel.counts) * columns)
        if not isinstance(panel.spillover, Spillover) or panel.spillover.eigen is not None:
            self.layout = "split" if panel.seen.size > _TINY else "batch"  # no solve is iterative
        self._floats = panel.has_effects is not None and not panel.has_intercept
        trades = plan_trades(panel, matrix) if self._floats and columns > 1 else None
        self._moves = len(self._slow) + (0 if trades is None else len(trades.ridges))
        levels = None
        if matrix is not None and links is not None:
            is_small = links.components.sizes.max() <= _SMALL_COMPONENT
            levels = find_levels(matrix) if is_small or isinstance(links, PeerGroups) else None
        # An exponential ũ has many values near zero, which leave a large panel little room.
        is_cramped = panel.prior.is_normal is None and len(panel.counts) * columns > _SMALL
        planned = None if is_cramped and links else offsets.plan_offsets(panel, columns, matrix)
        self.step, self.data = sweep, Data(panel, links, levels, ridges, trades, planned)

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
            draws = coordinates(self.panel, records[0], self._rival)
            self._lengths *= np.exp(1.5 * (records[2].mean(axis=(0, 1)) - _ACCEPTANCE))
            found = find_ridges(draws, self._slow)
            ridges = self.data.ridges / 3 if found is None else found * self._lengths[:, None]
            self.data = self.data._replace(ridges=ridges)
        more = 1 if self.data.trades is None else _WITH_TRADES
        cells, is_coloured = self.panel.seen.size, isinstance(self.data.links, sites.Colouring)
        is_cheap = cells <= (_TINY if is_coloured else _MODEST)
        worth, most = (_CHEAP_WORTH, 2 * _MOST_THINNING) if is_cheap else (_WORTH, _MOST_THINNING)
        self.thin = settle_thinning(
            chains, iterations - chains.iteration, max(worth, more * _WORTH), more * most
        )
