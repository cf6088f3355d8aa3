"""Random inputs for kernels, from NumPy on the host or from JAX on the device.

A kernel whose random inputs do not depend on its state takes them as an argument, so that they
can be drawn for many iterations at once. The function that draws them is written once, for a
`Random`: a NumPy generator, or a `DeviceRandom` with the same methods.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Shape = tuple[int, ...]


class DeviceRandom:
    """Part of NumPy's `Generator`, in pure JAX. Each call takes a new stream of the key."""

    def __init__(self, key: jax.Array, streams: int = 15) -> None:
        self._key, self._at_once, self._streams = key, streams, list[jax.Array]()

    def _next(self) -> jax.Array:
        # The barriers stop XLA from repeating the generator inside each of its users.
        if not self._streams:
            keys = jax.random.split(self._key, 1 + self._at_once)
            self._key, *self._streams = lax.optimization_barrier(keys)
        return self._streams.pop()

    def random(self, size: Shape, dtype: Any = float) -> jax.Array:
        flat = jax.random.uniform(self._next(), (math.prod(size),), dtype)
        return lax.optimization_barrier(flat).reshape(size)

    def uniform(self, low: Any, high: Any, size: Shape) -> jax.Array:
        return low + (high - low) * self.random(size)

    def standard_exponential(self, size: Shape, dtype: Any = float) -> jax.Array:
        return -jnp.log(1 - self.random(size, dtype))

    def standard_normal(self, size: Shape) -> jax.Array:
        """Box and Muller's method, which on a CPU is faster than JAX's inverse CDF."""
        count = math.prod(size)
        half = (1, -(-count // 2))
        radius = lax.optimization_barrier(jnp.sqrt(2 * self.standard_exponential(half)))
        angles = jnp.pi * (2 * self.random(half) - np.array([[1.0], [1.5]]))  # a cosine and a sine
        return (radius * jnp.cos(angles)).ravel()[:count].reshape(size)

    def standard_gamma(self, shape: Any, size: Shape) -> jax.Array:
        """Marsaglia and Tsang's (2000) method on whole arrays; JAX's own loops over elements.

        Their method needs a shape of 1 or more, and Gamma(a) is Gamma(a + 1)·U^(1/a).
        """
        shape, key = jnp.broadcast_to(jnp.asarray(shape, float), size).ravel(), self._next()
        d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

        def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            values, key = state
            rng = DeviceRandom(key, streams=3)
            x, u = rng.standard_normal(d.shape), rng.random(d.shape)
            v = (1 + x * lax.rsqrt(9 * d)) ** 3
            accepted = (v > 0) & (u < jnp.exp(x * x / 2 + d * (1 - v + jnp.log(v))))
            return jnp.where(accepted & (values < 0), d * v, values), rng._key

        def lowered() -> jax.Array:
            factor = DeviceRandom(key, streams=1).random(d.shape) ** (1 / shape)
            return jnp.where(shape < 1, values * factor, values)

        start = jnp.where(d > 0, -1.0, jnp.nan), self._next()
        values = lax.while_loop(lambda state: jnp.any(state[0] < 0), attempt, start)[0]
        return lax.cond(jnp.any(shape < 1), lowered, lambda: values).reshape(size)

    def integers(self, low: int, high: int, size: Shape, dtype: Any = int) -> jax.Array:
        return (low + jnp.floor((high - low) * self.random(size))).astype(dtype)


Random = np.random.Generator | DeviceRandom


def namespace(source: Any) -> Any:
    """NumPy or `jax.numpy`: whichever suits a `Random`, or a tree of arrays."""
    on_device = any(isinstance(x, DeviceRandom | jax.Array) for x in jax.tree.leaves(source))
    return jnp if on_device else np


def bartlett_factors(rng: Random, shape: Shape, df: Any, size: int) -> Any:
    """Lower-triangular A such that AAᵀ is Wishart(df, I)."""
    xp = namespace(rng)
    if size == 0:
        return xp.zeros((*shape, 0, 0))
    lead = (None,) * len(shape)
    if size == 1:  # NumPy is twice as fast with a single shape
        return xp.sqrt(2 * rng.standard_gamma(df / 2, (*shape, 1, 1)))
    diagonal = xp.sqrt(2 * rng.standard_gamma((df - np.arange(size)) / 2, (*shape, size)))
    below = rng.standard_normal((*shape, size * (size - 1) // 2))
    rows, columns = np.indices((size, size))
    entries = below[..., np.where(rows > columns, rows * (rows - 1) // 2 + columns, 0)]
    return entries * np.tri(size, k=-1)[lead] + diagonal[..., None] * np.eye(size)[lead]


def key_data(rng: Random, shape: Shape, words: int = 2) -> Any:
    """Raw material for JAX keys, for kernels that draw their own numbers."""
    return rng.integers(0, 2**32, (*shape, words), dtype=np.uint32)


def as_key(data: jax.Array) -> jax.Array:
    """A JAX key from one row of `key_data`.

    Two words give JAX's usual generator. Four give one that compiles in under half its time.
    """
    return jax.random.wrap_key_data(data, impl=f"threefry{len(data)}x32")
