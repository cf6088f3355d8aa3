"""Compiling ahead of the call, so that its time can be told from the run's."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax


@lru_cache(maxsize=256)
def _executable(function: Callable[..., Any], structure: Any, leaves: tuple[Any, ...]) -> Any:
    return jax.jit(function).lower(*jax.tree.unflatten(structure, leaves)).compile()


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], float]:
    """A pure function compiled for arrays shaped like `args`, and the seconds that took.

    Equal functions share a cache, and a hit takes zero seconds.
    """
    began, misses = time.perf_counter(), _executable.cache_info().misses
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    executable = _executable(function, structure, shapes)
    fresh = _executable.cache_info().misses > misses
    return executable, time.perf_counter() - began if fresh else 0.0
