"""Double precision without touching JAX's global settings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from jaxspatial._deferred import jax
from jaxspatial._placement import chosen_device
from jaxspatial._processes import check_not_forked


@contextmanager
def float64() -> Iterator[None]:
    """Switch JAX to 64 bits in this thread. Also a decorator, for use outside `jit`.

    Every use of JAX begins here. So this also refuses a forked process, and moves to the device
    of the result that is being worked on.
    """
    check_not_forked()
    device = chosen_device()
    with jax.enable_x64(True), nullcontext() if device is None else jax.default_device(device):
        yield


def require_float64(what: str) -> None:
    """Refuse to run traceable code in 32 bits, where it would lose accuracy silently."""
    check_not_forked()
    if jax.dtypes.canonicalize_dtype(float).itemsize != 8:
        raise RuntimeError(
            f"{what} needs 64-bit floats. Use it inside `with jax.enable_x64(True):`, entered "
            "outside any jit, or call `jax.config.update('jax_enable_x64', True)` first."
        )
