"""Random inputs for a block of iterations, drawn on the host.

JAX's gamma and normal generators would be most of a small kernel's compile time and run time.
A kernel whose random inputs do not depend on its state takes them as arguments instead.
"""

import jax
import numpy as np

Shape = tuple[int, ...]


def bartlett_factors(rng: np.random.Generator, shape: Shape, df: float, size: int) -> np.ndarray:
    """Lower-triangular A such that AAᵀ is Wishart(df, I)."""
    factors = np.zeros((*shape, size, size))
    for row in range(size):
        factors[..., row, row] = np.sqrt(rng.chisquare(df - row, shape))
        factors[..., row, :row] = rng.standard_normal((*shape, row))
    return factors


def key_data(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Raw material for JAX keys, for kernels that draw their own numbers."""
    return rng.integers(0, 2**32, (*shape, 2), dtype=np.uint32)


def as_key(data: jax.Array) -> jax.Array:
    """A JAX key from one row of `key_data`."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
