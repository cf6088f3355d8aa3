"""Double precision without touching JAX's global settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def float64() -> Iterator[None]:
    """Switch JAX to 64 bits in this thread. Also a decorator, for use outside `jit`."""
    with jax.enable_x64(True):
        yield


def require_float64(what: str) -> None:
    """Refuse to run traceable code in 32 bits, where it would lose accuracy silently."""
    if jax.dtypes.canonicalize_dtype(float).itemsize != 8:
        raise RuntimeError(
            f"{what} needs 64-bit floats. Use it inside `with jax.enable_x64(True):`, entered "
            "outside any jit, or call `jax.config.update('jax_enable_x64', True)` first."
        )
