"""The prior of the structured effect u, whose precision is (ρL + (1 − ρ)E)/σᵤ².

    bym2, icar   ρ = 1. L is D − W, scaled on each component, on which u sums to zero.
    leroux       E = I
    proper       E = D

W is first divided by the mean weight of a link, so that its unit does not matter.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
from scipy import sparse

from jaxspatial.linalg.car import CarStructure
from jaxspatial.linalg.neighbors import PaddedMatrix, pad
from jaxspatial.linalg.selected_inverse import SelectedInverse
from jaxspatial.spatial.car_spectrum import check_spread
from jaxspatial.spatial.car_table import CarTable, build_car_table
from jaxspatial.weights.core import Weights

EFFECTS = ("bym2", "icar", "leroux", "proper")
INTRINSIC = ("bym2", "icar")


class Graph(NamedTuple):
    """The structure as arrays for compiled code."""

    adjacency: PaddedMatrix
    diagonal: Any  # of L
    ridge: Any  # of E
    first: Any  # each link's two ends and its weight
    second: Any
    weight: Any
    own: Any  # the part of L's diagonal that no link gives
    linked: Any  # 1 where a unit has a neighbour; None if all have
    group: Any  # its component among those with links
    sizes: Any  # of those components
    rank: Any  # of the precision
    nullity: Any  # of L
    table: CarTable | None  # of L's spectrum against E, if ρ is unknown

    def totals(self, x: jax.Array) -> jax.Array:
        """The sum over each component that has links."""
        x = x if self.linked is None else self.linked * x
        if len(self.sizes) == 1:
            return jnp.sum(x, keepdims=True)
        return jax.ops.segment_sum(x, self.group, len(self.sizes))

    def spread(self, x: jax.Array) -> jax.Array:
        """A value for each such component, given to its units."""
        x = x if len(self.sizes) == 1 else x[self.group]
        return x if self.linked is None else self.linked * x

    def roughness(self, u: jax.Array) -> jax.Array:
        """u′Lu, over the edge list."""
        return self.weight @ (u[self.first] - u[self.second]) ** 2 + self.own @ u**2

    def log_determinant(self, logit_rho: jax.Array) -> jax.Array:
        """log|ρL + (1 − ρ)E|, up to a constant, for any ρ in (0, 1)."""
        table, log_sigmoid = self.table, jax.nn.log_sigmoid
        assert table is not None
        log_rest = log_sigmoid(-logit_rho)
        growth = jnp.logaddexp(log_sigmoid(logit_rho), log_rest - jnp.log(table.scale))
        return table.table.at(-logit_rho)[0] + table.rank * growth + self.nullity * log_rest


def intrinsic_variances(car: CarStructure) -> np.ndarray:
    """The diagonal of L⁺, from the inverse of L with one unit of each component tied down."""
    diagonal = car.laplacian.diagonal()
    diagonal[car.anchors] *= 2
    solver = qdldl.Solver(sparse.csc_array(sparse.diags_array(diagonal) - car.adjacency))
    check_spread(solver.factors()[1].min(), diagonal.max())
    walk = sparse.csr_array(sparse.diags_array(1 / diagonal) @ car.adjacency)
    inverse = SelectedInverse(walk).diagonal(1.0) / diagonal
    means = solver.solve(1.0 - car.island) / np.append(car.sizes, 1)[car.group]
    return inverse - means - car.center(means)


def _against_degrees(car: CarStructure) -> CarStructure:
    """The structure of D^-½ L D^-½, as far as its spectrum needs it."""
    twin, degree = copy.copy(car), car.laplacian.diagonal()
    scaling = sparse.diags_array(degree**-0.5)
    twin.laplacian = sparse.csc_array(scaling @ car.laplacian @ scaling)
    volumes = np.bincount(car.group, degree)[: len(car.anchors)]
    twin.sizes = volumes / degree[car.anchors]
    columns = sparse.diags_array(np.sqrt(car.sizes / volumes))
    twin.null_basis = sparse.csr_array(sparse.diags_array(degree**0.5) @ car.null_basis @ columns)
    return twin


class Structure:
    """One kind of effect on one set of weights, on the host.

    Attributes:
        scales: For each component with links, the factor by which L was multiplied.
    """

    def __init__(self, weights: Weights, spatial: str, scaled: bool) -> None:
        matrix = weights.sparse
        car = CarStructure(Weights(matrix / matrix.data[matrix.data > 0].mean()))
        self.n, self.intrinsic, self.linked = car.n, spatial in INTRINSIC, 1.0 - car.island
        self.group, self.sizes = np.where(car.island, 0, car.group), car.sizes
        self.scales, self.adjacency = np.ones(len(car.sizes)), sparse.csr_array(car.adjacency)
        if self.intrinsic and scaled:
            self.scales = np.exp(self.totals(np.log(intrinsic_variances(car))) / car.sizes)
            factors = sparse.diags_array(self.scales[self.group])
            self.adjacency = sparse.csr_array(factors @ car.adjacency)
        own = car.island * float(spatial != "leroux")
        self.diagonal = self.adjacency.sum(axis=1) + own
        self.ridge = self.diagonal if spatial == "proper" else np.ones(car.n)
        table, nullity = None, len(car.sizes)
        if spatial == "proper":
            table = build_car_table(_against_degrees(car), np.zeros((car.n, 1)))
        elif spatial == "leroux":
            kept = np.flatnonzero(self.linked)
            core = CarStructure(Weights(self.adjacency[kept][:, kept]))
            table = build_car_table(core, np.zeros((core.n, 1)))
            nullity += car.n - core.n
        links = sparse.triu(self.adjacency).tocoo()
        self.graph = Graph(
            adjacency=pad(self.adjacency),
            diagonal=self.diagonal,
            ridge=self.ridge,
            first=links.row.astype(np.int32),
            second=links.col.astype(np.int32),
            weight=links.data,
            own=own,
            linked=self.linked if car.island.any() else None,
            group=self.group.astype(np.int32),
            sizes=car.sizes.astype(float),
            rank=np.float64(car.rank if self.intrinsic else car.n),
            nullity=np.float64(nullity),
            table=table,
        )

    def totals(self, x: np.ndarray) -> np.ndarray:
        """The sum over each component that has links."""
        return np.bincount(self.group, self.linked * x, len(self.sizes))
