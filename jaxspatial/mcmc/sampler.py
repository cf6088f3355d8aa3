"""The contract between a model and the code that runs its chains."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspatial.kernels.noise import Shape, key_data

if TYPE_CHECKING:
    from jaxspatial.mcmc.chains import Chains

Arrays = dict[str, np.ndarray]


class Sampler(ABC):
    """One method on one data set, for one run.

    Attributes:
        step: `step(data, state, noise) -> (state, record)` for one chain, in pure JAX. It must
            be equal from one fit to the next (a module's function or a frozen dataclass), so
            that compiled code is reused.
        data: Every array that `step` reads. Warm-up may replace it with one of the same shapes.
        block: Iterations for each call into compiled code.
        layout: How a CPU runs the chains. "batch": all in lockstep, for tiny steps. "split": a
            batch on each core. "alone": one to a thread, for steps that loop a varying time.
        thin: Iterations for each kept draw, unless the user says otherwise.
    """

    step: Callable[[Any, Any, Any], tuple[Any, Any]]
    data: Any
    block: int = 500
    layout: str = "batch"
    thin: int = 1

    @abstractmethod
    def start(self, chains: "Chains", rng: np.random.Generator) -> None:
        """Give the chains their dispersed first states."""

    def noise(self, rng: np.random.Generator, shape: Shape) -> Any:
        """Random inputs for `step`, with leading shape (chain, iteration)."""
        return key_data(rng, shape)

    def fingerprint(self, chains: "Chains") -> Any:
        """Arrays that would differ for another posterior, given chains that have just started."""
        return chains.state, self.data

    def warm_up(self, chains: "Chains", iterations: int) -> None:
        """Run the iterations that are thrown away, tuning as needed."""
        chains.discard(iterations)

    @abstractmethod
    def finish(self, records: Any) -> tuple[Arrays, Arrays]:
        """Records with leading shape (chain, draw) as the model's variables, and statistics."""
