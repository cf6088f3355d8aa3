"""Moving the parameters and carrying every ũ along with them.

Given ũ, the noise variance and ρ can hardly move. Here each ũ instead keeps its quantile in an
approximation to its conditional distribution, a truncated normal. The approximation affects only
how often a move is accepted, since the map's Jacobian is exact.
"""

import jax
import jax.numpy as jnp

# A normal's cumulative hazard at t is close to a multiple of _soft(t)², and that has an inverse.
_SHIFT, _ROUNDING = 0.75, 2.4


def _soft(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A smooth positive part, and the root inside it."""
    root = jnp.sqrt((t + _SHIFT) ** 2 + _ROUNDING)
    return (t + _SHIFT + root) / 2, root


def carry(
    own: jax.Array, mean: jax.Array, sd: jax.Array, new_mean: jax.Array, new_sd: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """ũ at the same quantile of another normal truncated at zero, and each one's Jacobian."""
    here, root = _soft((own - mean) / sd)
    square = here**2 - _soft(-mean / sd)[0] ** 2 + _soft(-new_mean / new_sd)[0] ** 2
    there = jnp.sqrt(square)
    moved = new_mean + new_sd * (there - _ROUNDING / (4 * there) - _SHIFT)
    return moved, new_sd / sd * here**2 / root * (there + _ROUNDING / (4 * there)) / square
