"""Each row's log-likelihood given all the others, from which leave-one-out scores follow.

A posterior joins by defining `_held_out()`, which returns a `HeldOut`, and
`_log_likelihood(draws, seed)`, an array (draw, row) for a Dataset of draws. Row i's value is
log p(yᵢ | the other rows, the parameters). Whatever is latent and belongs to that row alone must
be integrated out, or importance sampling fails. A subclass with a new `kind` inherits neither.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspatial._deferred import xr
from jaxspatial.data.align import storable
from jaxspatial.results.summaries import SAMPLE_DIMS

_BATCH_VALUES = 2**18  # draws × rows worked on at once


class HeldOut(NamedTuple):
    """What is left out in turn.

    Attributes:
        outcome: By unit id, or by (unit id, period or row label). A unit that is left out whole
            has one entry, such as its mean.
        scale: What the likelihood measures: "density", "probability", or "censored" for a mixture.
        places: The chains and the draws for which there is a likelihood, if not all.
    """

    outcome: pd.Series
    scale: str = "density"
    places: tuple[np.ndarray, np.ndarray] | None = None

    def label(self, values: np.ndarray, name: str, draws: xr.Dataset | None = None) -> xr.DataArray:
        """Values by row, after any draws. The last dimension is `unit`, or else `row`."""
        index, coords = self.outcome.index, dict[str, Any]()
        if draws is not None:
            coords = {dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS}
        shape, dims = [*map(len, coords.values()), len(index)], list(coords)
        if index.nlevels == 1:
            dims, coords["unit"] = [*dims, "unit"], storable(index)
        else:
            dims, coords["row"] = [*dims, "row"], np.arange(len(index))
            for level, coordinate in enumerate(("unit", "label")):
                coords[coordinate] = "row", storable(index.get_level_values(level))
        return xr.DataArray(values.reshape(shape), coords, dims, name)


def in_batches(
    compute: Callable[[Mapping[str, np.ndarray]], np.ndarray], draws: xr.Dataset, size: int
) -> np.ndarray:
    """Stack `compute` of a few draws at a time, where each draw needs about `size` values.

    It is given each variable with its draws along axis 0. A scalar has the shape (draw, 1).
    """
    count = draws.sizes["chain"] * draws.sizes["draw"]
    flat = {str(k): x.to_numpy().reshape(count, *x.shape[2:] or [1]) for k, x in draws.items()}
    step = max(1, _BATCH_VALUES // size)
    return np.vstack(
        [compute({k: x[at : at + step] for k, x in flat.items()}) for at in range(0, count, step)]
    )


def normal_given_others(gradient: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """For y ~ N(μ, Q⁻¹), from Q(y − μ) and Q's diagonal (Bürkner, Gabry and Vehtari 2021)."""
    return (np.log(precision / (2 * np.pi)) - gradient**2 / precision) / 2
