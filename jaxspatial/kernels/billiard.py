"""Hamiltonian Monte Carlo that bounces off the walls of a polytope.

Reflection keeps volume and is reversible, so the usual accept step stays exact. The polytope
need only approximate the target's support from outside: an end point that is inside the
polytope but outside the support is simply rejected.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_MOST_BOUNCES = 100  # in one leapfrog step; a path that needs more is rejected


class Polytope(NamedTuple):
    """offsets + slopes·x ≥ 0. `normals` = slopes·root has unit rows, for the metric's root."""

    offsets: Any
    slopes: Any
    normals: Any


def _drift(
    normals: jax.Array, slack: jax.Array, momentum: jax.Array, time: jax.Array
) -> tuple[jax.Array, ...]:
    """Fly straight for `time`, bouncing. Gives the displacement, slack, momentum and time left."""

    def fly(state: tuple[Any, ...]) -> tuple[Any, ...]:
        moved, slack, momentum, left, count = state
        rates = normals @ momentum
        waits = jnp.where(rates < 0, jnp.maximum(slack, 0) / -rates, jnp.inf)
        wall, wait = jnp.argmin(waits), jnp.min(waits)
        normal = lax.dynamic_index_in_dim(normals, wall, 0, False, allow_negative_indices=False)
        flown = jnp.minimum(wait, left)
        turn = jnp.where(wait < left, 2 * jnp.sum(normal * momentum), 0)
        moved, slack = moved + flown * momentum, slack + flown * rates
        return moved, slack, momentum - turn * normal, left - flown, count + 1

    start = (jnp.zeros_like(momentum), slack, momentum, time, 0)
    return lax.while_loop(lambda s: (s[3] > 0) & (s[4] < _MOST_BOUNCES), fly, start)[:4]


def propose(
    value_and_grad: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    root: jax.Array,
    walls: Polytope,
    use_walls: jax.Array,
    position: jax.Array,
    momentum: jax.Array,
    step_size: jax.Array,
    steps: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A trajectory's end, and its log acceptance ratio. The position moves by root·momentum."""
    slack = jnp.where(use_walls, walls.offsets + walls.slopes @ position, jnp.inf)

    # Pass 0 only takes the first half kick, so the density appears once in the program.
    def leap(i: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        position, slack, momentum, first, _, stuck = state
        moved, slack, momentum, left = _drift(
            walls.normals, slack, momentum, jnp.where(i > 0, step_size, 0.0)
        )
        position = position + root @ moved
        value, gradient = value_and_grad(position)
        kick = jnp.where((i == 0) | (i == steps), step_size / 2, step_size)
        momentum = momentum + kick * (gradient @ root)
        return position, slack, momentum, jnp.where(i == 0, value, first), value, stuck + left

    start = (position, slack, momentum, 0.0, 0.0, 0.0)
    end, _, final, before, after, stuck = lax.fori_loop(0, steps + 1, leap, start)
    ratio = after - before + (momentum @ momentum - final @ final) / 2
    valid = (stuck == 0) & jnp.all(slack > -1e-9) & jnp.isfinite(ratio)
    return end, jnp.where(valid, ratio, -jnp.inf)
