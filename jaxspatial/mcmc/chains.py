"""Advancing a set of chains, a block of iterations at a time."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspatial._precision import float64
from jaxspatial.mcmc.batching import Batch
from jaxspatial.mcmc.devices import Batched, Devices
from jaxspatial.mcmc.monitor import Monitor
from jaxspatial.mcmc.sampler import Arrays, Sampler

_MOST_AHEAD, _PATIENCE = 16, 0.1  # blocks, and seconds, before results are collected


@dataclass(frozen=True)
class Block:
    """Iterations `span[0]` to `span[1]` of one block of one chain.

    The span is data, so one compiled program serves any number of draws.
    """

    step: Callable[[Any, Any, Any], tuple[Any, Any]]

    def __call__(self, shared: tuple[Any, Any], state: Any, noise: Any) -> tuple[Any, Any]:
        data, span = shared
        length = len(jax.tree.leaves(noise)[0])
        # Through jit, the step is traced once for both its shapes and the loop.
        step = jax.jit(self.step)

        def row(tree: Any, i: Any) -> Any:
            return jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False),
                tree,
            )

        def iterate(i: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, record = step(data, carry[0], row(noise, i))
            return state, jax.tree.map(
                lambda x, r: lax.dynamic_update_index_in_dim(
                    x, r, i, 0, allow_negative_indices=False
                ),
                carry[1],
                record,
            )

        shapes = step.eval_shape(data, state, row(noise, 0))[1]
        records = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
        return lax.fori_loop(span[0], span[1], iterate, (state, records))


def _select(records: Any, start: int, rows: slice, convert: Callable[[Any], Any]) -> Any:
    """Some rows of a block that ran from `start` to `rows.stop`, converted.

    The whole block is converted, since a matrix product's rounding depends on its shape.
    """
    length = jax.tree.leaves(records)[0].shape[1]
    filled = np.arange(length).clip(start, rows.stop - 1) if rows.stop - start < length else ...
    whole = convert(jax.tree.map(lambda x: np.asarray(x)[:, filled], records))
    return jax.tree.map(lambda x: np.array(x[:, rows]), whole)


class Chains:
    """A sampler's chains and how far they have run.

    The random inputs of block b depend only on the seed and b, so the draws do not depend on
    where a run pauses.
    """

    def __init__(
        self,
        sampler: Sampler,
        count: int,
        seed: int,
        monitor: Monitor,
        devices: Devices,
        batch: Batch | None = None,
    ) -> None:
        self.sampler, self.count, self.seed, self.monitor = sampler, count, seed, monitor
        self.iteration = 0
        self.state: Any = None  # leading axis: chain
        self.should_pause: Callable[[], bool] = lambda: False  # asked after each block
        self._devices, self._batch = devices, batch
        self._drawn: dict[int, tuple[Any, Any]] = {}  # by block: the data, and the noise for them

    def rng(self, *stream: int) -> np.random.Generator:
        """The generator of one numbered stream of this run."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _noise(self, block: int) -> Any:
        """One block's random inputs, kept in case the run pauses within it."""
        data, noise = self._drawn.get(block, (None, None))
        if noise is None or data is not self.sampler.data:
            noise = self.sampler.noise(self.rng(1, block), (self.count, self.sampler.block))
            self._drawn = {block - 1: self._drawn.get(block - 1, (None, None))}
            self._drawn[block] = self.sampler.data, noise
        return noise

    def map(
        self,
        function: Callable[..., Any],
        shared: Any,
        *args: Any,
        meanwhile: Callable[[], Any] = dict,
    ) -> Any:
        """Apply `function(shared, *args)` to each chain, in the layout that suits the sampler.

        `meanwhile` is called if this thread would otherwise only wait.
        """
        layout = self.sampler.layout
        threads = 1 if layout == "batch" else min(self.count, os.cpu_count() or 1)
        # Equal batches share one compiled program.
        size = self.count // threads if layout != "alone" and self.count % threads == 0 else 1
        if (size == self.count and layout != "alone") or not self._devices.is_one_cpu:
            result, seconds = self._devices.map(function, shared, *args)
            self.monitor.compiled(seconds)
            return result
        args, join = jax.tree.map(np.asarray, args), np.stack if size == 1 else np.concatenate
        rows = [c if size == 1 else slice(c, c + size) for c in range(0, self.count, size)]
        each = [jax.tree.map(lambda x, r=r: x[r], args) for r in rows]
        function = function if size == 1 else Batched(function)
        executable, seconds = self._devices.compile(function, shared, *each[0])
        self.monitor.compiled(seconds)

        @float64()
        def call(own: Any) -> Any:
            return jax.device_get(executable(shared, *own))

        with ThreadPoolExecutor(threads) as pool:
            results = pool.map(call, each)
            meanwhile()
            return jax.tree.map(lambda *parts: join(parts), *results)

    def _run_block(self, data: Any, span: np.ndarray, number: int) -> tuple[Any, Any]:
        block, batch, noise = Block(self.sampler.step), self._batch, self._noise(number)
        if batch is None:
            ahead = partial(self._noise, number + 1)
            return self.map(block, (data, span), self.state, noise, meanwhile=ahead)
        if self.sampler.layout == "batch" or not self._devices.is_one_cpu:
            return batch.advance(block, span, data, self.state, noise)
        with batch.aside():  # a heavy step fills a CPU without being stacked
            return self.map(block, (data, span), self.state, noise)

    def draw(self, draws: int, thin: int) -> tuple[Arrays, Arrays]:
        """Run on, and return the model's variables and the sampler's statistics."""
        return self.advance(draws * thin, thin, self.sampler.finish)

    def discard(self, iterations: int) -> None:
        """Run on, keeping nothing."""
        self.advance(iterations, convert=None)

    def advance(
        self,
        iterations: int,
        thin: int = 1,
        convert: Callable[[Any], Any] | None = lambda records: records,
    ) -> Any:
        """Run on, and return every `thin`-th record with leading shape (chain, draw).

        If `should_pause` says so, it stops early at the next kept record.
        """
        sampler, first = self.sampler, self.iteration
        data = sampler.data if self._batch else self._devices.put(sampler.data)
        kept, waited = [], time.perf_counter()
        pending: list[tuple[Any, int, slice]] = []

        def collect(count: int) -> None:
            for records, start, rows in pending[:count]:
                kept.append(None if convert is None else _select(records, start, rows, convert))
                self.monitor.advance(rows.stop - start)
            del pending[:count]

        while (done := self.iteration - first) < iterations:
            number, start = divmod(self.iteration, sampler.block)
            stop = min(sampler.block, start + iterations - done)
            span = np.array([start, stop], dtype=np.int32)
            self.state, records = self._run_block(data, span, number)
            self.iteration += stop - start
            pending.append((records, start, slice(start + (-done - 1) % thin, stop, thin)))
            # Collecting late lets the host draw noise and convert draws while blocks run.
            if len(pending) > _MOST_AHEAD or time.perf_counter() - waited > _PATIENCE:
                collect(len(pending) - min(len(pending) // 2, 1 + _MOST_AHEAD // 2))
                waited = time.perf_counter()
            if self.should_pause():
                iterations = min(iterations, -((first - self.iteration) // thin) * thin)
        collect(len(pending))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept) if kept else None
