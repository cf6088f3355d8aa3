"""Updating every u in turn, at a cost that grows with the links of W.

Moving uᵢ by d changes ũ by d at i, and by −ρwⱼᵢd at each j that has i as a neighbour. All of
those must stay positive, which bounds d. Units that touch no ũ in common move together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxspatial.kernels.truncated_slice import rotate, slice_ends


class Colouring(NamedTuple):
    """Groups of units, padded to one size with members whose moves are never read."""

    members: Any  # (colour, member)
    followers: Any  # (colour, slot, member): the units that have this member as a neighbour
    inverse: Any  # (colour, slot, member): 1/wⱼᵢ, or 0 in an unused slot
    source: Any  # (colour, unit): the member whose move reaches this unit
    own: Any  # (colour, unit): 1 if that member is the unit itself
    weight: Any  # (colour, unit): wⱼᵢ if it is a neighbour
    place: Any  # (unit,): its index in the flattened `members`
    column_sums: Any
    component: Any  # (unit,)
    sizes: Any  # of the components


def colour(matrix: sparse.csr_array) -> Colouring:
    """Greedily, giving each unit the emptiest colour that it can take."""
    n = matrix.shape[0]
    touches = (matrix != 0) + sparse.eye_array(n, dtype=bool, format="csr")
    clashes, columns = (touches.T @ touches).tocsr(), matrix.T.tocsr()
    colours, ranks, sizes = [-1] * n, np.zeros(n, dtype=np.int32), [0]
    for unit, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        taken = {colours[other] for other in others.tolist()}
        free = [c for c in range(len(sizes)) if c not in taken]
        if not free:
            sizes.append(0)
        colours[unit] = c = min(free, key=sizes.__getitem__, default=len(sizes) - 1)
        ranks[unit], sizes[c] = sizes[c], sizes[c] + 1
    group, counts = np.array(colours), np.diff(columns.indptr)
    members = np.zeros((len(sizes), max(sizes)), dtype=np.int32)
    members[group, ranks] = np.arange(n)
    leader = np.repeat(np.arange(n), counts)
    slot = (group[leader], np.arange(columns.nnz) - columns.indptr[leader], ranks[leader])
    followers = np.zeros((len(sizes), max(1, counts.max()), max(sizes)), dtype=np.int32)
    inverse, (own, weight) = np.zeros(followers.shape), np.zeros((2, len(sizes), n))
    followers[slot], inverse[slot] = columns.indices, 1 / columns.data
    source = np.zeros((len(sizes), n), dtype=np.int32)
    source[group, np.arange(n)], own[group, np.arange(n)] = ranks, 1
    source[group[leader], columns.indices] = ranks[leader]
    weight[group[leader], columns.indices] = columns.data
    place = (group * max(sizes) + ranks).astype(np.int32)
    component = connected_components(matrix, directed=False)[1]
    return Colouring(
        members,
        followers,
        inverse,
        source,
        own,
        weight,
        place,
        matrix.sum(axis=0),
        component,
        np.bincount(component),
    )


def _rows(x: jax.Array, index: jax.Array) -> jax.Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sweep_sites(
    colouring: Colouring | None,
    own: jax.Array,
    excess: jax.Array,
    precision: jax.Array,
    rate: jax.Array,
    rho: jax.Array,
    noise: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """One exact slice move of each u in its truncated normal. Returns ũ and the change in u.

    `excess` is u less what the data say it is, with that `precision`. `noise` holds an
    exponential for each cell, and a turn for each period. No normal CDF is needed.
    """
    depth, turn = noise
    if colouring is None:
        low, high = slice_ends(precision, precision * excess + rate, depth)
        change = rotate(jnp.maximum(low, -own), high, turn)
        return own + change, change
    pull = rate * (1 - rho * colouring.column_sums[:, None])
    ends = jnp.stack(slice_ends(precision, precision * excess + pull, depth), axis=1)

    def move(own: jax.Array, group: Any) -> tuple[jax.Array, jax.Array]:
        members, followers, inverse, source, itself, weight = group
        low, high = jnp.moveaxis(_rows(ends, members), 1, 0)
        rooms = jnp.where(inverse[..., None] > 0, _rows(own, followers) * inverse[..., None], 1e100)
        room = jax.tree.reduce(jnp.minimum, list(rooms)) if len(rooms) <= 12 else rooms.min(0)
        low = jnp.maximum(low, -_rows(own, members))
        low = jnp.maximum(low, jnp.where(rho < 0, room / rho, -jnp.inf))
        high = jnp.minimum(high, jnp.where(rho > 0, room / rho, jnp.inf))
        change = lax.optimization_barrier(rotate(low, high, turn))  # once for each member
        moved = own + (itself - rho * weight)[:, None] * _rows(change, source)
        return jnp.maximum(moved, 1e-300), change

    own, changes = lax.scan(move, own, colouring[:6])
    return own, _rows(changes.reshape(-1, own.shape[1]), colouring.place)


def rescale_components(
    colouring: Colouring,
    own: jax.Array,
    u: jax.Array,
    target: jax.Array,
    precision: jax.Array,
    rate: jax.Array,
    typical: jax.Array,
    noise: jax.Array,
) -> jax.Array:
    """Metropolis factors that multiply ũ and u together, one for each component and period.

    With ρ near 1, single sites can barely change a component's level. A random-walk step is
    followed by a reflection about the mode. `typical` is u's prior mean, and `noise` holds a
    normal and two exponentials for each factor.
    """
    parts = [precision * u**2, precision * u * target - rate * own, precision + 0 * u]
    sums = jax.ops.segment_sum(jnp.stack(parts, axis=1), colouring.component, len(colouring.sizes))
    (square, linear, weight), sizes = jnp.moveaxis(sums, 1, 0), colouring.sizes[:, None]

    def choose(old: Any, new: jax.Array, exponential: jax.Array) -> jax.Array:
        ratio = sizes * jnp.log(new / old) + (new - old) * (linear - square * (new + old) / 2)
        return jnp.where(-exponential < ratio, new, old)

    factor = choose(1, jnp.exp(2 * noise[0] * lax.rsqrt(sizes + weight * typical**2)), noise[1])
    mode = slice_ends(2 * square, -linear, sizes)[1]
    return _rows(choose(factor, mode**2 / factor, noise[2]), colouring.component)
