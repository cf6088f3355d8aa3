"""Running many fits side by side, so that their chains advance in one compiled call.

Each fit is ordinary code on a thread of its own, and only one of them runs at a time. When it
reaches a block of iterations it hands the block over and lets the next fit run. Blocks of one
shape are stacked and run together, while the host goes on with other fits.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxspatial._precision import float64
from jaxspatial.mcmc.devices import Batched, Devices

# Fits in one call on a CPU. It is fixed, so that rounding does not depend on the size of a batch.
_CPU_WIDTH = 8

_current: contextvars.ContextVar["Batch | None"] = contextvars.ContextVar("batch", default=None)


def current_batch() -> "Batch | None":
    """The batch that the calling code is a member of, if any."""
    return _current.get()


@dataclass(frozen=True)
class _Member:
    """One fit's block: all its chains, on its own data."""

    block: Callable[..., Any]

    def __call__(self, span: Any, data: Any, state: Any, noise: Any) -> Any:
        return Batched(self.block)((data, span), state, noise)


class Batch:
    """Runs jobs together. `size` is the most that it will be given at once."""

    def __init__(self, devices: Devices, size: int) -> None:
        self.devices = devices
        self._width = _CPU_WIDTH * len(devices.members) if devices.is_cpu else size
        self._turn, self._books = threading.Lock(), threading.Lock()
        self._waiting: dict[Any, list[tuple[Any, Future[Any]]]] = {}
        self._live, self._cancelled = 0, False
        self._pool = ThreadPoolExecutor(os.cpu_count() or 1)

    def run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """Each job's result, in order. A job's exception is raised here."""
        self._live = len(jobs)
        with self._pool, ThreadPoolExecutor(len(jobs)) as members:
            try:
                futures = [
                    members.submit(contextvars.copy_context().run, self._do, j) for j in jobs
                ]
                return [future.result() for future in futures]
            except BaseException:
                with self._books:
                    self._cancelled = True
                    for _, future in (entry for group in self._waiting.values() for entry in group):
                        future.cancel()
                    self._waiting.clear()
                raise

    def _do(self, job: Callable[[], Any]) -> Any:
        _current.set(self)
        try:
            with self._turn:
                self._check()
                return job()
        finally:
            with self._books:
                self._live -= 1
                self._launch()

    def _check(self) -> None:
        if self._cancelled:
            raise KeyboardInterrupt

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Let other jobs run while this one waits for compiled code."""
        self._check()
        self._turn.release()
        try:
            yield
        finally:
            self._turn.acquire()

    def advance(self, block: Callable[..., Any], span: np.ndarray, *args: Any) -> Any:
        """`block((data, span), state, noise)` for each chain, given (data, state, noise)."""
        leaves, structure = jax.tree.flatten(args)
        key = (
            block,
            tuple(span.tolist()),
            structure,
            tuple([getattr(x, "shape", ()) for x in leaves]),
        )
        future: Future[Any] = Future()
        with self._books:
            self._check()
            self._waiting.setdefault(key, []).append((leaves, future))
            self._launch()
        with self.aside():
            try:
                return future.result()
            except CancelledError:
                raise KeyboardInterrupt from None

    def _launch(self) -> None:
        """Start each full group, and the others too if no job is left that could fill them."""
        stalled = sum(map(len, self._waiting.values())) >= self._live
        for key in [
            k for k, group in self._waiting.items() if stalled or len(group) == self._width
        ]:
            self._pool.submit(self._call, key, self._waiting.pop(key))

    @float64()
    def _call(self, key: Any, group: list[tuple[Any, Future[Any]]]) -> None:
        block, span, structure, _ = key
        try:
            rows = [group[min(k, len(group) - 1)][0] for k in range(self._width)]
            args = jax.tree.unflatten(structure, [np.array(x) for x in zip(*rows, strict=True)])
            result = self.devices.map(_Member(block), np.array(span, np.int32), *args)[0]
            leaves, shape = jax.tree.flatten(jax.device_get(result))
        except Exception as error:
            for _, future in group:
                future.set_exception(error)
            return
        for k, (_, future) in enumerate(group):
            future.set_result(jax.tree.unflatten(shape, [leaf[k] for leaf in leaves]))
