"""Kernels in BlackJAX's form. Each has `init(position)` and `step(key, state)`; the caller jits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxspatial._precision import require_float64
from jaxspatial.kernels.base import Algorithm, LogDensity


class WalkState(NamedTuple):
    position: Any
    logdensity: jax.Array
    direction: jax.Array  # ±1 for each coordinate; the random walk ignores it


class WalkInfo(NamedTuple):
    acceptance_rate: jax.Array


def _walk(logdensity: LogDensity, scale: Any, guided: bool) -> Algorithm:
    require_float64("This kernel")

    def init(position: Any, rng_key: Any = None) -> WalkState:
        return WalkState(position, logdensity(position), jnp.ones(ravel_pytree(position)[0].size))

    def step(key: jax.Array, state: WalkState) -> tuple[WalkState, WalkInfo]:
        flat, unravel = ravel_pytree(state.position)
        normal_key, uniform_key = jax.random.split(key)
        sizes = scale * jax.random.normal(normal_key, flat.shape)
        uniforms = jax.random.uniform(uniform_key, flat.shape)

        def update(carry: tuple[Any, ...], i: jax.Array) -> tuple[tuple[Any, ...], jax.Array]:
            flat, level, direction = carry
            moved = flat.at[i].add(direction[i] * jnp.abs(sizes[i]) if guided else sizes[i])
            reached = logdensity(unravel(moved))
            accept = jnp.log(uniforms[i]) < reached - level
            direction = direction.at[i].multiply(jnp.where(accept, 1, -1))
            return (
                jnp.where(accept, moved, flat),
                jnp.where(accept, reached, level),
                direction,
            ), accept

        start = flat, state.logdensity, state.direction
        (flat, level, direction), accepted = jax.lax.scan(update, start, jnp.arange(flat.size))
        return WalkState(unravel(flat), level, direction), WalkInfo(accepted.mean(dtype=float))

    return Algorithm(init, step)


def random_walk(logdensity: LogDensity, scale: Any) -> Algorithm:
    """Metropolis on each coordinate in turn, with normal steps of sd `scale`."""
    return _walk(logdensity, scale, guided=False)


def guided_walk(logdensity: LogDensity, scale: Any) -> Algorithm:
    """Gustafson's guided walk: each coordinate keeps its direction until a step is rejected.

    It works best when `scale` gives an acceptance rate of 50–60%.
    """
    return _walk(logdensity, scale, guided=True)


def slice_sampler(logdensity: LogDensity, scale: Any) -> Algorithm:
    """BlackJAX's slice sampler on each coordinate in turn, with initial width `scale`."""
    import blackjax

    require_float64("This kernel")
    return Algorithm(*blackjax.coordinate_slice(logdensity, initial_widths=scale))
