"""Doing the work that depends only on W once: for each `Weights`, and for a whole sweep.

`kept` holds small results for as long as their `Weights` lives. `shared` also finds an equal matrix
in another object, and may hold large ones, but only within `sharing`.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from jaxspatial._errors import collect_warnings, warn

T = TypeVar("T")

_MOST_KEPT = 16
_store: ContextVar[dict[Any, Any] | None] = ContextVar("shared", default=None)


class Memo:
    """The last `most` results by key, each built by one thread. A pickle or deep copy is empty."""

    def __init__(self, most: int = _MOST_KEPT) -> None:
        self._most, self._lock = most, threading.Lock()
        self._entries: dict[Hashable, tuple[Any, list[Any]]] = {}

    def get(self, what: Hashable, build: Callable[[], T]) -> T:
        """`build()`, or its earlier result. Its warnings are repeated; a failure is not kept."""
        with self._lock:
            entry = self._entries.pop(what, None) or (threading.RLock(), [])
            self._entries[what] = lock, found = entry
            if len(self._entries) > self._most:
                del self._entries[next(iter(self._entries))]
        with lock:
            if not found:
                with collect_warnings() as said:
                    found.append((build(), said))
        result, said = found[0]
        for warning in said:
            warn(str(warning), type(warning))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._most,)


def kept(owner: Any, what: Hashable, build: Callable[[], T]) -> T:
    """`build()`, or its earlier result for this `Weights` or filter. It is freed with the owner.

    The result must depend only on the owner and `what`, take memory in proportion to the links, and
    not refer to the owner. Threads share it, so it must guard whatever in it changes.
    """
    return vars(owner).setdefault("_memo", Memo()).get(what, build)


@contextmanager
def sharing(store: dict[Any, Any]) -> Iterator[None]:
    """Within this, `shared` keeps its results in `store`."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def is_sharing() -> bool:
    """Whether `shared` keeps its results."""
    return _store.get() is not None


def shared(what: Hashable, matrix: Any, build: Callable[[], T]) -> T:
    """`build()`, or its earlier result for an equal CSR matrix or None."""
    if (store := _store.get()) is None:
        return build()
    parts = () if matrix is None else (matrix.indptr, matrix.indices, matrix.data)
    key = what, hashlib.sha1(b"".join(part.tobytes() for part in parts)).digest()
    store[key] = store.pop(key) if key in store else build()
    if len(store) > _MOST_KEPT:
        del store[next(iter(store))]
    return store[key]
