"""(I − ρW)⁻¹ applied inside compiled code, for any ρ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspatial.linalg.neighbors import PaddedMatrix, pad
from jaxspatial.linalg.spatial_filter import SpatialFilter

_DENSE_LIMIT = 200
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 20_000


class Spillover(NamedTuple):
    """W's eigenvectors if it is small and they are real; otherwise products with W alone."""

    matrix: PaddedMatrix
    transposed: PaddedMatrix
    middle: Any  # of W's spectrum
    radius: Any
    is_real: Any  # 1 if that spectrum is known to be real, else 0
    eigen: tuple[Any, Any, Any] | None

    def solve(self, rho: jax.Array, b: jax.Array) -> jax.Array:
        """x with (I − ρW)x = b, for b of shape (unit, batch). Differentiable."""
        if self.eigen is not None:
            vectors, values, inverse = self.eigen
            return vectors @ (inverse @ b / (1 - rho * values)[:, None])
        fixed = lax.stop_gradient(rho)
        return lax.custom_linear_solve(
            lambda x: x - rho * self.matrix.times(x),
            b,
            lambda _, b: self._iterate(self.matrix, fixed, b),
            lambda _, b: self._iterate(self.transposed, fixed, b),
        )

    def _iterate(self, matrix: PaddedMatrix, rho: jax.Array, b: jax.Array) -> jax.Array:
        """Chebyshev's iteration for a real spectrum, else Jacobi's, of a length known ahead."""
        scale = 1 - rho * self.middle
        reach = jnp.abs(rho) * self.radius / scale
        square = self.is_real * reach**2
        rate = reach / (1 + self.is_real * jnp.sqrt(1 - square))
        count = jnp.log(_TOLERANCE) / jnp.log(jnp.maximum(rate, 1e-12)) + 1

        def improve(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
            old, x, weight = state
            weight = 1 / (1 - square * weight / 4)
            jacobi = (b + rho * (matrix.times(x) - self.middle * x)) / scale
            return x, old + weight * (jacobi - old), weight

        steps = jnp.minimum(count, _MOST_ITERATIONS).astype(int)
        x = lax.fori_loop(0, steps, improve, (0 * b, b / scale, 2.0))[1]
        return jnp.where(count <= _MOST_ITERATIONS, x, jnp.nan)


def solvable_range(spatial_filter: SpatialFilter) -> tuple[float, float]:
    """The ρ for which `Spillover` works: all, unless W's spectrum may be complex."""
    low, high = spatial_filter.bounds
    return (max(low, -high) if spatial_filter.twin is None else low), high


def build_spillover(spatial_filter: SpatialFilter) -> Spillover:
    """The arrays for one W."""
    matrix, twin, eigen = spatial_filter.matrix, spatial_filter.twin, None
    low, high = 1 / np.array(spatial_filter.bounds)
    if twin is None:
        low = -high
    elif spatial_filter.n <= _DENSE_LIMIT:
        values, vectors = np.linalg.eigh(twin.matrix.toarray())
        eigen = vectors / twin.root[:, None], values, vectors.T * twin.root
    middle, radius, is_real = np.array([(low + high) / 2, (high - low) / 2, twin is not None])
    return Spillover(pad(matrix), pad(matrix.T.tocsr()), middle, radius, is_real, eigen)
