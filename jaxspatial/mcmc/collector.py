"""Gathering the kept draws of a run that may pause, resume or be extended."""

from typing import Any, NamedTuple

import jax

from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.program import Arrays
from jaxspatial.mcmc.route import join


class Draws(NamedTuple):
    """NumPy or JAX arrays by chain and draw, and additions to the posterior's constants."""

    variables: Arrays
    statistics: Arrays
    constants: dict[str, Any]


class Collector:
    """Keeps every `thin`-th state. What it returns must not depend on where the run paused."""

    def __init__(self, chains: Chains, thin: int) -> None:
        self.chains, self.thin = chains, thin
        self.states = 0  # held for each chain
        self._pieces: list[tuple[Arrays, Arrays]] = []

    @property
    def size(self) -> int:
        """The draws that every chain can give."""
        return self.states

    def extra_bytes(self) -> int:
        """The memory that it will take, beside the draws."""
        return 0

    def add(self, variables: Arrays, statistics: Arrays) -> None:
        """Append states."""
        self._pieces.append((variables, statistics))
        self.states += next(iter(variables.values())).shape[1]

    def advance(self, goal: int) -> None:
        """Run towards `goal` draws in all. It may return short of them."""
        self.add(*self.chains.draw(goal - self.states, self.thin))

    def held(self) -> tuple[Arrays, Arrays]:
        """All the states so far: the variables, and the sampler's statistics."""
        self._pieces = [join(self._pieces, axis=1)]
        return self._pieces[0]

    def result(self, draws: int) -> Draws:
        """The first `draws` of each chain."""
        variables, statistics = jax.tree.map(
            lambda x: x if draws == self.states else x[:, :draws], self.held()
        )
        return Draws(variables, statistics, {})

    def export(self) -> dict[str, Arrays]:
        """What a checkpoint needs."""
        variables, statistics = jax.device_get(self.held())
        return {"variables": variables, "statistics": statistics}

    def restore(self, saved: dict[str, Arrays]) -> None:
        """Carry on from the result of `export`."""
        self.add(saved["variables"], saved["statistics"])
