"""Progress bars, which stay out of logs unless they are asked for."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE = 1.0  # seconds of work before a bar appears unasked
_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(wanted: bool | None, *args: Any, **options: Any) -> Any:
    """A tqdm bar. With `wanted=None` it is drawn only where someone can watch it."""
    from tqdm.auto import tqdm

    return tqdm(*args, disable=not (is_watched() if wanted is None else wanted), **options)


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Within this, `set_up` follows a call's `progress` argument."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def set_up(
    what: str, total: int | None = None, unit: str = "step"
) -> Iterator[Callable[..., None]]:
    """A function that counts steps of one-time work, from any thread. Slow work gets a bar."""
    wanted, began, lock = _wanted.get(), time.perf_counter(), threading.Lock()
    bar, done, shown = None, 0, is_watched() if wanted is None else wanted

    def advance(steps: int = 1) -> None:
        nonlocal bar, done
        with lock:
            done += steps
            if bar is not None:
                bar.update(steps)
            elif shown and time.perf_counter() - began > PATIENCE:
                options = {"total": total, "initial": done, "unit": unit, "leave": False}
                bar = progress_bar(True, desc=f"set-up, {what}", **options)

    try:
        yield advance
    finally:
        with lock:
            shown = False
            if bar is not None:
                bar.close()
