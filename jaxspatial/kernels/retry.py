"""Drawing until a draw is allowed, with a limit."""

from collections.abc import Callable

import jax
from jax import lax


def first_allowed(
    key: jax.Array,
    transform: Callable[[jax.Array], jax.Array],
    allowed: Callable[[jax.Array], jax.Array],
    fallback: jax.Array,
    tries: int,
) -> tuple[jax.Array, jax.Array]:
    """The first allowed `transform(normal noise)`, or else `fallback`; and the tries used."""

    def attempt(
        state: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        count = state[2]
        candidate = transform(jax.random.normal(jax.random.fold_in(key, count), fallback.shape))
        return candidate, allowed(candidate), count + 1

    start = (fallback, jax.numpy.array(False), jax.numpy.array(0))
    candidate, found, count = lax.while_loop(lambda s: ~s[1] & (s[2] < tries), attempt, start)
    return lax.select(found, candidate, fallback), count
