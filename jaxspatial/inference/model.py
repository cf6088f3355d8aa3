"""What every Bayesian model shares: `sample`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import xarray as xr

from jaxspatial._errors import ConvergenceWarning, check_choice, check_count, warn
from jaxspatial._memory import check_fits
from jaxspatial._precision import float64
from jaxspatial.inference.chains import Chains
from jaxspatial.inference.monitor import Monitor
from jaxspatial.inference.posterior import Posterior
from jaxspatial.inference.sampler import Arrays, Sampler
from jaxspatial.inference.summaries import SAMPLE_DIMS

P = TypeVar("P", bound=Posterior)


@dataclass(frozen=True)
class Labels:
    """How a model's variables are ordered and labelled after chain and draw."""

    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    symmetric: Sequence[str] = ()

    def apply(self, arrays: Arrays) -> xr.Dataset:
        """Arrays with leading shape (chain, draw) as a Dataset."""
        variables, coords = {}, {}
        for name in dict.fromkeys([*(name for name in self.dims if name in arrays), *arrays]):
            values = np.asarray(arrays[name])
            unnamed = [f"{name}_dim_{k}" for k in range(values.ndim - 2)]
            dims = (*SAMPLE_DIMS, *self.dims.get(name, unnamed))
            variables[name] = (dims, values, {"symmetric": 1} if name in self.symmetric else {})
            for dim, size in zip(dims, values.shape, strict=True):
                coords[dim] = self.coords.get(dim, np.arange(size))
        return xr.Dataset(variables, coords)


class BayesianModel(ABC, Generic[P]):
    """A model with several methods for one posterior. The first of `methods` is the default."""

    methods: tuple[str, ...]

    @abstractmethod
    def _sampler(self, method: str, warmup: int) -> Sampler:
        """A fresh sampler. One-time work is done here and kept for later calls."""

    @abstractmethod
    def _labels(self) -> Labels:
        """The labels of the variables."""

    @abstractmethod
    def _posterior(self, draws: xr.Dataset, stats: xr.Dataset, info: dict[str, Any]) -> P:
        """The result, with what its own methods will need."""

    def _draw(self, chains: Chains, draws: int, thin: int) -> tuple[Arrays, Arrays]:
        """The kept draws of the variables, and the sampler's statistics."""
        return chains.draw(draws, thin)

    @float64()
    def sample(
        self,
        draws: int = 1000,
        *,
        warmup: int = 1000,
        chains: int = 4,
        seed: int = 0,
        method: str = "auto",
        thin: int | None = None,
        progress: bool | None = None,
    ) -> P:
        """Draw from the posterior, warning with `ConvergenceWarning` if the draws are in doubt.

        Args:
            draws: Draws kept from each chain.
            warmup: Iterations thrown away first. A default sampler that finds itself mixing
                slowly runs more.
            chains: Independent chains, from dispersed starts.
            seed: The same seed and settings give the same draws.
            method: One of `methods`, or "auto" for the first.
            thin: Iterations for each kept draw. By default a sampler whose iterations are cheap
                chooses it in warm-up, and any other keeps every draw.
            progress: Whether to show a progress bar. By default one appears once the chains
                have run for a second.
        """
        draws, count = check_count("draws", draws), check_count("chains", chains)
        warmup, seed = check_count("warmup", warmup, 0), check_count("seed", seed, 0)
        thin = thin if thin is None else check_count("thin", thin)
        check_choice("method", method, ("auto", *self.methods))
        method = self.methods[0] if method == "auto" else method
        labels = self._labels()
        width = sum(
            np.prod([len(labels.coords[dim]) for dim in dims]) for dims in labels.dims.values()
        )
        check_fits(
            3 * 8 * max(float(width), 1) * count * (draws + Sampler.block),
            f"{count:,} chains of {draws:,} draws",
            "Keep fewer draws; thin= runs longer in the same memory.",
        )

        with Monitor(method, progress) as monitor:
            sampler = self._sampler(method, warmup)
            run = Chains(sampler, count, seed, monitor)
            sampler.start(run, run.rng(0))
            monitor.begin("warmup", warmup, run.state)
            sampler.warm_up(run, warmup)
            thin, warmup = thin or sampler.thin, max(warmup, run.iteration)
            monitor.begin("sampling", draws * thin, run.state)
            variables, statistics = self._draw(run, draws, thin)

        info = {"method": method, "seed": seed, "warmup": warmup, "thin": thin}
        posterior = self._posterior(
            labels.apply(variables),
            Labels().apply(statistics),
            {**info, "timings": monitor.seconds, "device": jax.devices()[0].device_kind},
        )
        if run.extras:
            posterior = posterior._with_constants(run.extras)
        if problems := posterior.convergence_problems():
            warn(
                f"The chains may not have converged: {'; '.join(problems)}. Raise draws, warmup "
                "or thin, or try another method.",
                ConvergenceWarning,
            )
        return posterior
