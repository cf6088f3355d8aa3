"""Doing the work that depends only on W once, for all the replications of a sweep.

Outside `sharing`, nothing is kept: a single fit should not hold on to its factorizations.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_KEPT = 16
_store: ContextVar[dict[Any, Any] | None] = ContextVar("shared", default=None)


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
