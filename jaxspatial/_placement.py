"""Keeping the work that follows a run on the run's device.

A result holds its device's name, such as "gpu:1", which can be pickled. The name is looked up
only when JAX is about to be used, so work in NumPy does not start JAX.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from jaxspatial._deferred import jax

Method = TypeVar("Method", bound=Callable[..., Any])

_name: ContextVar[str | None] = ContextVar("device", default=None)


@contextmanager
def on_device(name: str | None) -> Iterator[None]:
    """Within this, `_precision.float64` makes the named device JAX's default."""
    token = _name.set(name)
    try:
        yield
    finally:
        _name.reset(token)


def on_own_device(method: Method) -> Method:
    """Run a result's method `on_device(self._device)`."""

    @functools.wraps(method)
    def placed(self: Any, *args: Any, **options: Any) -> Any:
        with on_device(self._device):
            return method(self, *args, **options)

    return cast(Method, placed)


def chosen_device() -> Any:
    """The device of `on_device`. None if there is none, or if this process lacks it."""
    if (name := _name.get()) is None:
        return None
    platform, _, index = name.partition(":")
    try:
        return jax.local_devices(backend=platform)[int(index)]
    except (IndexError, RuntimeError):
        return None


def is_on_cpu() -> bool:
    """Whether JAX's default device is a CPU at this moment."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"
