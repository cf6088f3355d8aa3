"""Choosing devices, and running a batch of chains or replications across them."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxspatial._errors import InputError, listing

# XLA's older CPU emitters compile a chain of small kernels in half the time, and it runs as fast.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")
_compiling = threading.Lock()


@dataclass(frozen=True)
class Batched:
    """A function over a leading axis, with its first argument shared."""

    function: Callable[..., Any]

    def __call__(self, shared: Any, *args: Any) -> Any:
        return jax.vmap(lambda *own: self.function(shared, *own))(*args)


@dataclass(frozen=True)
class Devices:
    """Some devices of one platform."""

    members: tuple[Any, ...]

    @property
    def is_cpu(self) -> bool:
        return self.members[0].platform == "cpu"

    @property
    def is_one_cpu(self) -> bool:
        return self.is_cpu and len(self.members) == 1

    @property
    def names(self) -> list[str]:
        """Names under which another process on this machine finds the same devices."""
        platform = self.members[0].platform
        local = jax.local_devices(backend=platform)
        return [f"{platform}:{local.index(member)}" for member in self.members]

    def _sharding(self, *axes: str) -> Any:
        if len(self.members) == 1:
            return make_single_device_sharding(self.members[0])
        return NamedSharding(Mesh(np.array(self.members), ("batch",)), PartitionSpec(*axes))

    def put(self, tree: Any) -> Any:
        """A copy on each device."""
        return jax.device_put(tree, self._sharding())

    def compile(self, function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], float]:
        """`function` compiled for arrays shaped like `args`, and the seconds that took.

        With several devices, all arguments but the first are split along their leading axis.
        Equal functions share a cache, and a hit takes zero seconds.
        """
        began = time.perf_counter()
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with _compiling:  # threads that want the same program wait for the first to compile it
            misses = _executable.cache_info().misses
            executable = _executable(self, function, structure, shapes)
            fresh = _executable.cache_info().misses > misses
        return executable, time.perf_counter() - began if fresh else 0.0

    def map(self, function: Callable[..., Any], shared: Any, *args: Any) -> tuple[Any, float]:
        """`function(shared, *args)` along the leading axis of `args`, and its compile time."""
        count = len(jax.tree.leaves(args)[0])
        if len(self.members) > 1:  # repeat the last row until each device has as many
            rows = np.minimum(np.arange(count + -count % len(self.members)), count - 1)
            args = jax.tree.map(lambda x: np.asarray(x)[rows], args)
        executable, seconds = self.compile(Batched(function), shared, *args)
        result = executable(shared, *args)
        if len(self.members) > 1:
            result = jax.tree.map(lambda x: np.asarray(x)[:count], result)
        return result, seconds


@lru_cache(maxsize=256)
def _executable(
    devices: Devices, function: Callable[..., Any], structure: Any, leaves: tuple[Any, ...]
) -> Any:
    shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    shardings = (devices._sharding(), *[devices._sharding("batch")] * (len(shapes) - 1))
    if len(devices.members) > 1:
        specs, split = tuple(sharding.spec for sharding in shardings), shardings[1]
        function = jax.shard_map(
            function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )
    lowered = jax.jit(function, in_shardings=shardings).lower(*shapes)
    if devices.is_cpu:
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):  # later XLA has one emitter only
                raise
    return lowered.compile()


def _named(name: str) -> Sequence[Any]:
    platform, colon, index = name.strip().lower().partition(":")
    if platform not in _PLATFORMS or (colon and not index.isdecimal()):
        raise InputError(f"device must be like 'cpu', 'gpu' or 'gpu:1', not {name!r}.")
    try:
        found = jax.local_devices(backend=platform)
    except RuntimeError:
        raise InputError(
            f"device={name!r} was asked for, but JAX finds no {platform.upper()} here, only "
            f"{listing(map(str, jax.local_devices()))}. Install JAX's build for it (for NVIDIA, "
            "pip install 'jax[cuda13]'), or pass device='cpu'."
        ) from None
    if colon and int(index) >= len(found):
        raise InputError(f"There is no device {name!r}. JAX finds {listing(map(str, found))}.")
    return [found[int(index)]] if colon else found


def find_devices(device: Any) -> Devices:
    """The devices that a user's `device=` names. None is all of JAX's default platform."""
    if device is None:
        device = jax.config.values["jax_default_device"] or jax.local_devices()
    found: list[Any] = []
    for item in device if isinstance(device, list | tuple) else [device]:
        found += [item] if isinstance(item, jax.Device) else _named(str(item))
    if len({member.platform for member in found}) != 1:
        raise InputError("device must name one or more devices of one platform.")
    return Devices(tuple(dict.fromkeys(found)))
