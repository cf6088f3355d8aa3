"""BlackJAX's NUTS on a log-density, with window adaptation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxspatial.kernels.noise import as_key, key_data
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.sampler import Arrays, Sampler

_DENSE_LIMIT = 60  # parameters up to which warm-up learns a full mass matrix
_TARGET_ACCEPTANCE = 0.9


@dataclass(frozen=True)
class Target:
    """A posterior for gradient samplers.

    Attributes:
        logdensity: `logdensity(data, position)`, equal from one fit to the next.
        data: The arrays that it reads.
        disperse: `disperse(rng, chains)` gives starting positions with a leading chain axis.
        constrain: Turns positions with leading shape (chain, draw) into the model's variables.
        record: `record(data, position)`, in JAX, to keep in place of a large position.
    """

    logdensity: Callable[[Any, Any], jax.Array]
    data: Any
    disperse: Callable[[np.random.Generator, int], Any]
    constrain: Callable[[Any], Arrays]
    record: Callable[[Any, Any], Any] | None = None


def statistics(info: Any) -> dict[str, jax.Array]:
    """What a BlackJAX info tuple has, under ArviZ's names."""
    names = {
        "is_divergent": "diverging",
        "acceptance_rate": "acceptance_rate",
        "num_integration_steps": "n_steps",
    }
    return {new: getattr(info, old) for old, new in names.items() if hasattr(info, old)}


@dataclass(frozen=True)
class _Adapt:
    logdensity: Callable[[Any, Any], jax.Array]
    iterations: int

    def __call__(self, data: Any, position: Any, noise: jax.Array) -> Any:
        import blackjax
        from blackjax.adaptation.base import get_filter_adapt_info_fn

        size = sum(leaf.size for leaf in jax.tree.leaves(position))
        warmup = blackjax.window_adaptation(
            blackjax.nuts,
            partial(self.logdensity, data),
            is_mass_matrix_diagonal=size > _DENSE_LIMIT,
            target_acceptance_rate=_TARGET_ACCEPTANCE,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        (state, tuned), _ = warmup.run(as_key(noise), position, self.iterations)
        return state, tuned["step_size"], tuned["inverse_mass_matrix"]


@dataclass(frozen=True)
class _NutsStep:
    logdensity: Callable[[Any, Any], jax.Array]
    record: Callable[[Any, Any], Any] | None

    def __call__(self, data: Any, state: Any, noise: jax.Array) -> tuple[Any, Any]:
        import blackjax

        point, step_size, mass = state
        kernel = blackjax.nuts(partial(self.logdensity, data), step_size, mass)
        point, info = kernel.step(as_key(noise), point)
        kept = point.position if self.record is None else self.record(data, point.position)
        return (point, step_size, mass), (kept, statistics(info))


class Nuts(Sampler):
    """BlackJAX's NUTS, each chain tuned by its own window adaptation."""

    layout = "alone"

    def __init__(self, target: Target, block: int = 250) -> None:
        self.target, self.data, self.block = target, target.data, block
        self.step = _NutsStep(target.logdensity, target.record)

    def start(self, chains: Chains, rng: np.random.Generator) -> None:
        chains.state = self.target.disperse(rng, chains.count)

    def fingerprint(self, chains: Chains) -> Any:
        return chains.map(self.target.logdensity, self.data, chains.state), self.data

    def warm_up(self, chains: Chains, iterations: int) -> None:
        adapt = _Adapt(self.target.logdensity, max(iterations, 1))
        keys = key_data(chains.rng(2), (chains.count,))
        chains.state = chains.map(adapt, self.data, chains.state, keys)
        chains.monitor.advance(iterations)

    def finish(self, records: Any) -> tuple[Arrays, Arrays]:
        return self.target.constrain(records[0]), records[1]
