"""One call of `sample`: its settings, warm-up, and sampling to a goal."""

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxspatial._errors import ConvergenceWarning, InputError, check_count, warn
from jaxspatial._files import PathLike
from jaxspatial._memory import check_fits, most_that_fit
from jaxspatial.diagnostics.convergence import diagnose
from jaxspatial.mcmc.batching import current_batch
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.checkpoint import Checkpoint
from jaxspatial.mcmc.collector import Collector, Draws
from jaxspatial.mcmc.devices import find_devices
from jaxspatial.mcmc.interrupts import deferred_interrupt
from jaxspatial.mcmc.monitor import Monitor
from jaxspatial.mcmc.sampler import Sampler
from jaxspatial.results.summaries import stack

if TYPE_CHECKING:
    from jaxspatial.mcmc.model import BayesianModel


@dataclass(frozen=True)
class Settings:
    """The arguments of `sample`, checked."""

    draws: int = 1000
    warmup: int = 1000
    chains: int = 4
    seed: int = 0
    method: str = "auto"
    thin: int | None = None
    ess: float | None = None
    max_draws: int | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0
    device: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        least = {"draws": 1, "warmup": 0, "chains": 1, "seed": 0}
        optional = {"thin": 1, "max_draws": self.draws}
        least |= {name: low for name, low in optional.items() if getattr(self, name) is not None}
        for name, low in least.items():
            object.__setattr__(self, name, check_count(name, getattr(self, name), low))
        for name in ["checkpoint_every"] + ["ess"] * (self.ess is not None):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
                raise InputError(f"{name} must be a number of 0 or more, not {value!r}.")
        if self.max_draws is not None and self.ess is None:
            raise InputError("max_draws limits a run with ess=. Otherwise pass draws=.")


class Run:
    """Samples one model once."""

    def __init__(self, model: "BayesianModel[Any]", settings: Settings) -> None:
        self._model, self._settings = model, settings
        self._method = model._method(settings.method)
        batch = current_batch() if settings.device is None else None
        self._devices = batch.devices if batch else find_devices(settings.device)
        self._batch, self._info = batch, dict[str, Any]()
        each = 3 * 8 * model._labels().width * settings.chains  # bytes for one draw of each chain
        check_fits(
            each * (settings.draws + Sampler.block),
            f"{settings.chains:,} chains of {settings.draws:,} draws",
            "Keep fewer draws; thin= runs longer in the same memory.",
        )
        self._limit = min(settings.max_draws or 100 * settings.draws, most_that_fit(each))
        self._checkpoint = None
        if settings.checkpoint is not None:
            same = {name: getattr(settings, name) for name in ("seed", "chains", "warmup", "thin")}
            same |= {"method": self._method, **model._recording()}
            self._checkpoint = Checkpoint(settings.checkpoint, settings.checkpoint_every, same)

    def execute(self) -> tuple[Draws, dict[str, Any]]:
        """The draws, and facts about the run."""
        members = self._devices.members
        progress = False if self._batch else self._settings.progress
        with jax.default_device(members[0]), Monitor(self._method, progress) as monitor:
            collector = self._warm_up(monitor)
            draws = self._sample(collector, monitor)
        return draws, self._info

    def _warm_up(self, monitor: Monitor) -> Collector:
        settings, checkpoint, members = self._settings, self._checkpoint, self._devices.members
        sampler = self._model._sampler(self._method, settings.warmup)
        chains = Chains(
            sampler, settings.chains, settings.seed, monitor, self._devices, self._batch
        )
        sampler.start(chains, chains.rng(0))
        if checkpoint:
            checkpoint.begin(chains)
        monitor.begin("warmup", settings.warmup, chains.state)
        if checkpoint and checkpoint.found:
            thin, warmup = checkpoint.restore_chains(chains)
        else:
            sampler.warm_up(chains, settings.warmup)
            thin, warmup = settings.thin or sampler.thin, max(settings.warmup, chains.iteration)
        self._info = {"method": self._method, "seed": settings.seed, "warmup": warmup, "thin": thin}
        self._info |= {"timings": monitor.seconds, "device": members[0].device_kind}
        self._info["devices"] = len(members)
        collector = self._model._collector(chains, thin)
        if checkpoint and checkpoint.found:
            checkpoint.restore_draws(collector)
            checkpoint.check_data(self._so_far(collector))
        return collector

    def _so_far(self, collector: Collector) -> Any:
        return self._model._label(collector.result(collector.size), self._info)

    def _sample(self, collector: Collector, monitor: Monitor) -> Draws:
        goal, chains, checkpoint = self._settings.draws, collector.chains, self._checkpoint
        monitor.begin("sampling", max(goal - collector.size, 0) * collector.thin, chains.state)
        with deferred_interrupt() as pressed:
            chains.should_pause = lambda: pressed.is_set() or bool(checkpoint and checkpoint.is_due)
            while True:
                while collector.size < goal and not pressed.is_set():
                    collector.advance(goal)
                    stopping = collector.size >= goal or pressed.is_set()
                    if checkpoint and collector.size and (stopping or checkpoint.is_due):
                        checkpoint.save(self._so_far(collector), collector)
                if collector.size < goal:
                    return self._cut_short(collector, goal)
                draws = collector.result(goal)
                if (further := self._next_goal(draws, goal)) == goal:
                    return draws
                goal = further

    def _cut_short(self, collector: Collector, goal: int) -> Draws:
        if collector.size == 0:
            raise KeyboardInterrupt
        self._info["interrupted"] = True
        warn(
            f"Interrupted: keeping the {collector.size:,} finished draws of each chain's {goal:,}."
        )
        return collector.result(collector.size)

    def _next_goal(self, draws: Draws, goal: int) -> int:
        """How many draws should reach the requested ESS; `goal` itself when it is time to stop."""
        if (wanted := self._settings.ess) is None:
            return goal
        checks = diagnose(stack(draws.variables))
        sizes = np.minimum(checks["ess_bulk"], checks["ess_tail"])
        reached = 0.0 if np.isnan(sizes).all() else float(np.nanmin(sizes))
        if reached >= wanted:
            return goal
        if goal >= self._limit:
            warn(
                f"The effective sample size is {reached:,.0f}, short of ess={wanted:,.0f}, at the "
                f"limit of {goal:,} draws a chain. Raise max_draws or thin.",
                ConvergenceWarning,
            )
            return goal
        return min(math.ceil(goal * min(1.1 * wanted / max(reached, 1e-9), 8)), self._limit)
