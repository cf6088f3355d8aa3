"""Results that have a value for every draw and unit, and so can be large."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxspatial._deferred import xr
from jaxspatial._errors import InputError, check_count, warn
from jaxspatial._memory import check_fits
from jaxspatial.results.summaries import SAMPLE_DIMS

_DEFAULT_VALUES = 2**24  # most draws × units returned unless more are asked for


def subsample(draws: xr.Dataset, units: int, count: int | None) -> xr.Dataset:
    """`count` evenly spaced draws from each chain; by default all that the budget allows."""
    chains, length = (draws.sizes[dim] for dim in SAMPLE_DIMS)
    if count is None:
        count = min(length, max(1, _DEFAULT_VALUES // (units * chains)))
        if count < length:
            warn(
                f"Using {count:,} evenly spaced draws of each chain's {length:,}, to bound time "
                "and memory. Pass draws= to choose the number."
            )
    elif check_count("draws", count) > length:
        raise InputError(f"draws={count} is more than the {length:,} in each chain.")
    check_fits(16 * units * count * chains, "A value for each unit and draw", "Lower draws.")
    return draws.isel(draw=np.arange(count) * length // count)


def label_draws(values: np.ndarray, draws: xr.Dataset, name: str, **coords: Any) -> xr.DataArray:
    """Values for each of these draws, with further dimensions in the order of `coords`."""
    coords = {dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS} | coords
    return xr.DataArray(values.reshape([*map(len, coords.values())]), coords, [*coords], name)
