"""Metropolis–Hastings for one scalar, proposing from a histogram of its marginal posterior.

Most proposals are independent draws from the histogram. The rest are random-walk steps, which
reach everything outside it. Both are exact moves however poor the histogram is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspatial.kernels.noise import Random, Shape, namespace

_BINS = 96
_WALK_SHARE = 0.05
_MOST_PASSES = 16
_DEPTH = 14.0  # the histogram spans where the log-density is within this of its peak


class Histogram(NamedTuple):
    """Equal bins. `log_mass` has an extra entry of -inf at each end, for the outside."""

    start: Any
    width: Any
    log_mass: Any


def _with_summits(values: np.ndarray) -> np.ndarray:
    """Raise each local maximum to its parabola's top, so that no narrow peak hides in a bin."""
    rise, fall = values[1:-1] - values[:-2], values[1:-1] - values[2:]
    peak = (rise > 0) & (fall >= 0) & np.isfinite(rise + fall)
    raised = values.copy()
    raised[1:-1][peak] += (rise[peak] - fall[peak]) ** 2 / (8 * (rise[peak] + fall[peak]))
    return raised


def bin_centres(histogram: Histogram) -> np.ndarray:
    """A grid that spans the histogram."""
    return histogram.start + histogram.width * (np.arange(_BINS) + 0.5)


def fit_histogram(
    log_densities: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> Histogram:
    """Find and zoom in on the average of some densities, looking first from `low` to `high`.

    `log_densities` maps points to unnormalised values of shape (point, density). The range
    widens while its first or last bin holds mass.
    """
    zoomed = False
    for _ in range(_MOST_PASSES):
        start, width = low, (high - low) / _BINS
        centres = start + width * (np.arange(_BINS) + 0.5)
        values = _with_summits(log_densities(centres))
        mass = np.exp(values - values.max(axis=0))
        mass = (mass / mass.sum(axis=0)).mean(axis=1)
        first, last = np.flatnonzero(mass > mass.max() * np.exp(-_DEPTH))[[0, -1]]
        if not zoomed and (first == 0 or last == _BINS - 1):
            reach = (high - low) / 4
            low, high = low - reach * (first == 0), high + reach * (last == _BINS - 1)
        elif last - first > _BINS // 3:
            break
        else:
            low, high, zoomed = centres[first] - 1.5 * width, centres[last] + 1.5 * width, True
    # Flattened a little, so that its tails are not lighter than a conditional's.
    mass = mass**0.92 + 1e-5
    log_mass = np.r_[-np.inf, np.log(mass / mass.sum()), -np.inf]
    return Histogram(np.float64(start), np.float64(width), log_mass)


def draw_from(histogram: Histogram, rng: Random, shape: Shape) -> Any:
    """Independent draws from the histogram."""
    xp = namespace(rng)
    edges = histogram.start + histogram.width * np.arange(_BINS + 1)
    return xp.interp(rng.random(shape), xp.cumsum(xp.exp(histogram.log_mass[:-1])), edges)


def moves(histogram: Histogram, rng: Random, shape: Shape, reach: Any = np.inf) -> Any:
    """Random inputs for `update`: whether to walk, two steps or proposals, two log-uniforms.

    `reach` is how far a conditional can extend. If the histogram is much wider, few of its
    proposals land in a conditional that lies in its tail, so more moves walk, by that much.
    """
    xp, scale = namespace(rng), histogram.width * _BINS / 5
    share = xp.where(scale > reach, 0.25, _WALK_SHARE)
    choice, logs = rng.random((*shape, 1)), -rng.standard_exponential((*shape, 2))
    # A walk needs one log-uniform only, so the other and the choice make its Laplace step.
    step = xp.sign(choice - share / 2) * logs[..., 1:] * xp.minimum(scale, reach)
    points = xp.where(choice < share, step, draw_from(histogram, rng, (*shape, 2)))
    return xp.concatenate([choice < share, points, logs], axis=-1)


def update(
    histogram: Histogram,
    current: jax.Array,
    move: jax.Array,
    log_density: Callable[[jax.Array], tuple[jax.Array, Any]],
) -> tuple[jax.Array, Any]:
    """Two independent proposals in turn, evaluated together, or else one random-walk step.

    `log_density` also returns by-products, and those of the new point come back.
    """
    walk = move[0]
    points = jnp.concatenate([current[None], walk * current + move[1:3]])
    target, extras = jax.vmap(log_density)(points)
    bins = jnp.clip((points - histogram.start) / histogram.width + 1, 0, _BINS + 1)
    proposal = histogram.log_mass.at[bins.astype(jnp.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    weight = target - jnp.where(walk > 0, 0, proposal)
    first = move[3] < weight[1] - weight[0]
    second = (walk == 0) & (move[4] < weight[2] - lax.select(first, weight[1], weight[0]))
    return jax.tree.map(
        lambda x: lax.select(second, x[2], lax.select(first, x[1], x[0])), (points, extras)
    )
