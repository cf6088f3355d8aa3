"""Diagnosing a run's variables, on the host or on their device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxspatial._deferred import jax
from jaxspatial._placement import chosen_device
from jaxspatial._precision import float64
from jaxspatial._threads import in_threads
from jaxspatial.diagnostics.convergence import SHORTEST, diagnose

# A variable's draws, and the entries wanted of one flattened draw; None for all.
Entries = tuple[Any, Sequence[int] | np.ndarray | None]

_FEWEST_CHAINS, _FEWEST_DRAWS = 17, 2**15  # in all, from which a compiled program pays


def _exactly(x: np.ndarray, superchains: int | None) -> dict[str, np.ndarray]:
    constant = (x == x[:, :1, :1]).all(axis=(1, 2)) & (x[0].size > 1)
    return diagnose(x, superchains) | {"constant": constant}


def gather(variables: Sequence[Entries]) -> np.ndarray:
    """The wanted entries as a new array of shape (parameter, chain, draw)."""
    blocks = []
    for values, wanted in variables:
        flat = np.moveaxis(np.asarray(values).reshape(*values.shape[:2], -1), 2, 0)
        blocks += list(flat) if wanted is None else [flat[k] for k in wanted]
    return np.array(blocks, dtype=float)


def one_by_one(variables: Sequence[Entries]) -> list[tuple[Any, int]]:
    """Each wanted entry, with its variable."""
    return [
        (values, int(k))
        for values, wanted in variables
        for k in (range(math.prod(values.shape[2:])) if wanted is None else wanted)
    ]


def is_bulk(chains: int, draws: int) -> bool:
    """Whether there are so many draws that each parameter is best taken by itself."""
    return chains >= _FEWEST_CHAINS and draws >= SHORTEST and chains * draws >= _FEWEST_DRAWS


def diagnose_variables(
    variables: Sequence[Entries], superchains: int | None = None
) -> dict[str, np.ndarray]:
    """`convergence.diagnose` of each wanted entry, and whether it is `constant`."""
    if not is_bulk(*variables[0][0].shape[:2]):
        return _exactly(gather(variables), superchains)

    from jaxspatial.diagnostics import binned

    def check(entry: tuple[jax.Array, int]) -> dict[str, np.ndarray]:
        values, index = entry
        if (found := binned.diagnose(values, index, superchains)) is None:
            return _exactly(gather([(values, [index])]), superchains)
        return found | {"constant": np.zeros(1, bool)}

    with float64():
        device = chosen_device()
        placed = [
            (values if isinstance(values, jax.Array) else jax.device_put(values, device), wanted)
            for values, wanted in variables
        ]
    # A program over several devices must not overlap another, or each could wait for the other.
    is_spread = len(placed[0][0].devices()) > 1
    rows = in_threads(check, one_by_one(placed), threads=1 if is_spread else None)
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
