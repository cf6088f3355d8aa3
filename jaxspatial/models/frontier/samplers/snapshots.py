"""Keeping ũ for a bounded number of evenly spaced draws, however long a run goes on."""

import numpy as np

from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.collector import Collector, Draws
from jaxspatial.mcmc.nuts import Nuts
from jaxspatial.mcmc.sampler import Arrays
from jaxspatial.models.frontier.samplers.chain import FrontierChain

_EARLY = 16


def _stride(draws: int, most: int) -> int:
    """The smallest power of two with at most `most` multiples up to `draws`."""
    return 1 << (draws // (most + 1)).bit_length()


class Snapshots(Collector):
    """Copies each chain's ũ at every 2ᵏ-th draw, so a longer run keeps a subset of a shorter's."""

    def __init__(self, chains: Chains, thin: int, most: int) -> None:
        super().__init__(chains, thin)
        self._most = max(1, most // chains.count)
        self._own: dict[int, np.ndarray] = {}  # by the number of draws made

    def _current(self) -> np.ndarray:
        sampler, state = self.chains.sampler, self.chains.state
        if isinstance(sampler, FrontierChain):
            return np.array(state.own)
        position = state[0].position if isinstance(sampler, Nuts) else state.z
        return np.logaddexp(position["own"], 0) / self._pieces[-1][0]["rate"][:, -1, None, None]

    def advance(self, goal: int) -> None:
        # Early on it copies more often than the goal needs, in case the run is cut short.
        stride = min(_stride(goal, self._most), _stride(self.states + 1, min(self._most, _EARLY)))
        self._own = {draw: own for draw, own in self._own.items() if draw % stride == 0}
        super().advance(min(goal, self.states + stride - self.states % stride))
        if self.states % stride == 0:
            self._own[self.states] = self._current()

    def result(self, draws: int) -> Draws:
        variables, statistics, _ = super().result(draws)
        if "deviance" in variables:
            statistics["deviance"] = variables.pop("deviance")
        stops, count = sorted(draw for draw in self._own if draw <= draws), self.chains.count
        statistics["snapshot"] = np.full((count, draws), -1)
        numbers = np.arange(count * len(stops)).reshape(count, -1)
        statistics["snapshot"][:, np.array(stops, dtype=int) - 1] = numbers
        own = np.stack([self._own[draw] for draw in stops], 1) if stops else np.empty(0)
        own = own.reshape(-1, *self._current().shape[1:])
        return Draws(
            variables, statistics, {"own_inefficiency": (("sample", "unit", "column"), own)}
        )

    def export(self) -> dict[str, Arrays]:
        return super().export() | {"snapshots": {f"at_{k}": own for k, own in self._own.items()}}

    def restore(self, saved: dict[str, Arrays]) -> None:
        super().restore(saved)
        self._own = {int(name[3:]): own for name, own in saved["snapshots"].items()}
