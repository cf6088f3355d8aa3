"""Spreading work over the cores, and keeping BLAS to one of them meanwhile."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxspatial._deferred import jax

_lock, _limit = threading.Lock(), ExitStack()
_users = 0


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Any], Any],
    items: Any,
    meanwhile: Callable[[], Any] = dict,
    threads: int | None = None,
) -> list[Any]:
    """`function` of each item, on every core and in 64 bits. This thread calls `meanwhile`."""

    def call(item: Any) -> Any:
        with jax.enable_x64(True):
            return function(item)

    pool = ThreadPoolExecutor(threads or cores())
    try:
        results = pool.map(call, items)
        meanwhile()
        return list(results)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices BLAS's other threads only spin, on cores that the chains need.

    The limit is the whole process's, so it is lifted when the last thread to ask for it leaves.
    """
    from threadpoolctl import threadpool_limits

    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
