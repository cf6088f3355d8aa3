"""Compiling ahead of the call, so that its time can be told from the run's."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax

# XLA's older CPU emitters compile a chain of small kernels in half the time, and it runs as fast.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}


@lru_cache(maxsize=256)
def _executable(function: Callable[..., Any], structure: Any, leaves: tuple[Any, ...]) -> Any:
    shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in leaves]
    lowered = jax.jit(function).lower(*jax.tree.unflatten(structure, shapes))
    if jax.default_backend() == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):  # later XLA has one emitter only
                raise
    return lowered.compile()


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], float]:
    """A pure function compiled for arrays shaped like `args`, and the seconds that took.

    Equal functions share a cache, and a hit takes zero seconds.
    """
    began, misses = time.perf_counter(), _executable.cache_info().misses
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    executable = _executable(function, structure, shapes)
    fresh = _executable.cache_info().misses > misses
    return executable, time.perf_counter() - began if fresh else 0.0
