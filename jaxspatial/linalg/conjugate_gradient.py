"""Conjugate gradients for many systems at once, each with its own step lengths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def conjugate_gradient(
    multiply: Callable[[jax.Array], jax.Array],
    diagonal: jax.Array,
    b: jax.Array,
    tolerance: float = 1e-9,
) -> jax.Array:
    """Solve A x = b along axis 0, preconditioned by A's diagonal.

    A system whose residual has not fallen by `tolerance` within the iteration limit gives NaN.
    `jax.scipy.sparse.linalg.cg` would treat a batch as one system, which converges more slowly.
    """
    initial = jnp.sum(b * b / diagonal, axis=0)
    goal = tolerance**2 * initial

    def unfinished(state: tuple[Any, ...]) -> jax.Array:
        return jnp.any(state[3] > goal) & (state[4] < 10 * b.shape[0] + 100)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, direction, size, count = state
        image = multiply(direction)
        step = jnp.where(size > goal, size / jnp.sum(direction * image, axis=0), 0)[None]
        x, residual = x + step * direction, residual - step * image
        new_size = jnp.sum(residual * residual / diagonal, axis=0)
        keep = jnp.where(size > goal, new_size / size, 0)[None]
        return x, residual, residual / diagonal + keep * direction, new_size, count + 1

    start = (jnp.zeros_like(b), b, b / diagonal, initial, 0)
    x, _, _, size, _ = lax.while_loop(unfinished, iterate, start)
    return jnp.where((size <= goal)[None], x, jnp.nan)
