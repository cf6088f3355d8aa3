"""Moving the parameters and carrying every ũ along with them.

Given ũ, the noise variance and ρ can hardly move. Here each ũ instead keeps its quantile in an
approximation to its conditional distribution, a truncated normal. The approximation affects only
how often a move is accepted, since the map's Jacobian is exact.
"""

import jax
import jax.numpy as jnp

# A normal's cumulative hazard at t is close to a multiple of _soft(t)², and that has an inverse.
_SHIFT, _ROUNDING = 0.75, 2.4


def _soft(t: jax.Array) -> jax.Array:
    """A smooth positive part."""
    return (t + _SHIFT + jnp.sqrt((t + _SHIFT) ** 2 + _ROUNDING)) / 2


def to_hazard(own: jax.Array, mean: jax.Array) -> jax.Array:
    """ũ's cumulative hazard under a unit normal truncated at zero, which fixes its quantile."""
    return _soft(own - mean) ** 2 - _soft(-mean) ** 2


def from_hazard(hazard: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of `to_hazard`, and its derivative."""
    square = hazard + _soft(-mean) ** 2
    inverse = jax.lax.rsqrt(square)
    own = mean + (square - _ROUNDING / 4) * inverse - _SHIFT
    return own, inverse * (1 + _ROUNDING / 4 * inverse**2) / 2
