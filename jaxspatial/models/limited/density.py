"""The posterior with its latent outcomes, as a pure-JAX log-density and as a NumPyro model.

The latent outcome z is its anchor plus a `gap`, whose sign is the row's side. The regressors are
made orthogonal, with a mean square of 1. `delta` holds their coefficients less those of least
squares on the anchors, so that a large level in the outcome costs no digits.

A position has `delta`; `x`, the logits of whichever of φ and τ the model has; a tobit's
`log_sigma2`; and `latent`, an unconstrained number for each row whose outcome is only bounded.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from jaxspatial._sharing import shared
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.kernels.noise import namespace
from jaxspatial.linalg.neighbors import PaddedMatrix, pad
from jaxspatial.linalg.tables import Table
from jaxspatial.models.limited.prepare import Problem
from jaxspatial.spatial.determinant_table import whole_table
from jaxspatial.spatial.filters import SpatialFilter

FULL_LIMIT = 32  # units, up to which zeros are stored, so that all graphs share compiled code
_PRIOR_WIDTH = 10.0


class Range(NamedTuple):
    """One spatial parameter's bounds, and the log-determinant in the logit of its position."""

    low: Any
    high: Any
    logdet: Table

    def rho(self, s: Any) -> Any:
        return self.low + (self.high - self.low) / (1 + namespace((s, self.low)).exp(-s))

    def at_logit(self, s: jax.Array) -> jax.Array:
        """The log-determinant, and −inf beyond the table."""
        table = self.logdet
        inside = (s > table.start) & (s < table.start + table.width * len(table.coefficients))
        return jnp.where(inside, table.at(jnp.where(inside, s, 0))[0], -jnp.inf)

    def at(self, rho: jax.Array) -> jax.Array:
        """The same at ρ itself."""
        return self.at_logit(jnp.log((rho - self.low) / (self.high - rho)))


class Units(NamedTuple):
    """From working units to the user's."""

    pivots: Any  # (2, term): least squares of W·anchor, and of the anchor
    beta_map: Any
    outcome: Any  # the outcome's working unit, or None for a probit

    def whitened(self, delta: Any, phi: Any) -> Any:
        """The coefficients of the orthogonal regressors, over any leading axes."""
        return delta + self.pivots[1] - phi[..., None] * self.pivots[0]


class Data(NamedTuple):
    """Pairs are for the lag and the error, with None for a term that the model lacks."""

    basis: Any  # (term, unit)
    rests: Any  # (2, unit): what least squares leaves of W·anchor, and of the anchor
    side: Any
    precision: Any  # of each whitened coefficient's prior
    units: Units
    matrices: tuple[PaddedMatrix | None, PaddedMatrix | None]
    ranges: tuple[Range | None, Range | None]


class Target(NamedTuple):
    """What the gradient samplers need as well."""

    data: Data
    transposes: tuple[PaddedMatrix | None, PaddedMatrix | None]
    bounded: Any  # the rows that have a `latent`, or None for all


def stored(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix, with every entry stored if it is small."""
    if (n := matrix.shape[0]) > FULL_LIMIT:
        return sparse.csr_array(matrix)
    layout = np.tile(np.arange(n), n), n * np.arange(n + 1)
    return sparse.csr_array((matrix.toarray().ravel(), *layout), shape=(n, n))


def orthogonal_basis(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns of mean square 1, and the matrix that makes them from the regressors."""
    x = problem.regressors.to_numpy()
    centring = np.eye(x.shape[1])
    if problem.regressors.columns[0] == INTERCEPT:
        centring[0, 1:] = -x[:, 1:].mean(axis=0)
        x = x + np.r_[0, centring[0, 1:]]
    q, r = np.linalg.qr(x)
    scale = np.sqrt(len(x)) * np.sign(np.diag(r))
    return q * scale, centring @ solve_triangular(r, np.diag(scale))


def default_prior_sd(problem: Problem) -> float:
    """Ten times the size that the latent outcome has in the data."""
    if problem.limits is None:
        return _PRIOR_WIDTH
    y, seen = problem.outcome, problem.side == 0
    return _PRIOR_WIDTH * float(np.sqrt(np.mean(y[seen] ** 2)) + np.abs(y[~seen]).max(initial=0))


def _range(spatial: SpatialFilter) -> Range:
    bounds, table = shared("whole table", spatial.matrix, lambda: whole_table(spatial))
    return Range(np.float64(bounds[0]), np.float64(bounds[1]), table)


def build_data(problem: Problem, prior_sd: float) -> Data:
    """The arrays for compiled code."""
    (basis, beta_map), anchor, lag = orthogonal_basis(problem), problem.anchor, problem.lag
    known = np.stack([0 * anchor if lag is None else lag.matrix @ anchor, anchor])
    pivots = known @ basis / len(anchor)
    pivots += (known - pivots @ basis.T) @ basis / len(anchor)  # the first pass's rounding
    rests = known - pivots @ basis.T
    unit = 1.0 if problem.limits is None else np.sqrt(np.mean(rests[1] ** 2))
    outcome = None if problem.limits is None else np.float64(unit)
    built: dict[Any, Any] = {None: (None, None)}
    built |= {f: (pad(stored(f.matrix)), _range(f)) for f in set(problem.filters.values())}
    matrices, ranges = zip(built[lag], built[problem.error], strict=True)
    return Data(
        np.ascontiguousarray(basis.T),
        rests / unit,
        problem.side,
        np.float64((unit / prior_sd) ** 2),
        Units(pivots / unit, beta_map * unit, outcome),
        matrices,
        ranges,
    )


def build_target(problem: Problem, data: Data) -> Target:
    """The arrays for the gradient samplers."""
    lag, error = (pad(stored(f.matrix.T)) if f else None for f in (problem.lag, problem.error))
    return Target(data, (lag, error), None if data.side.all() else np.flatnonzero(data.side))


def variables(
    units: Units, ranges: tuple[Any, Any], delta: Any, rho: tuple[Any, Any], sigma2: Any
) -> dict[str, Any]:
    """The model's variables from the working ones, over any leading axes."""
    found = {"beta": units.whitened(delta, rho[0]) @ units.beta_map.T}
    for name, own, value in zip(("rho_lag", "rho_error"), ranges, rho, strict=True):
        found |= {} if own is None else {name: value}
    return found | ({} if units.outcome is None else {"sigma2": sigma2 * units.outcome**2})


def _unpack(ranges: tuple[Any, Any], position: dict[str, Any]) -> tuple[tuple[Any, Any], Any]:
    """(φ, τ) and σ², over any leading axes."""
    xp = namespace((ranges, position))
    zero = xp.zeros(position["delta"].shape[:-1])
    logits = iter(xp.moveaxis(position["x"], -1, 0) if "x" in position else ())
    phi, tau = (zero if own is None else own.rho(next(logits)) for own in ranges)
    return (phi, tau), xp.exp(position.get("log_sigma2", zero))


def constrain(units: Units, ranges: tuple[Any, Any], position: dict[str, Any]) -> dict[str, Any]:
    """The model's variables at positions with any leading axes."""
    return variables(units, ranges, position["delta"], *_unpack(ranges, position))


def record(target: Target, position: dict[str, Any]) -> dict[str, Any]:
    """A position without its latent outcomes."""
    return {name: value for name, value in position.items() if name != "latent"}


@jax.custom_vjp
def times(matrix: PaddedMatrix, transpose: PaddedMatrix, x: jax.Array) -> jax.Array:
    """A product whose gradient gathers too, which is faster than scattering."""
    return matrix.times(x)


times.defvjp(
    lambda matrix, transpose, x: (matrix.times(x), transpose),
    lambda transpose, pull: (None, None, transpose.times(pull)),
)


def _gaps(target: Target, position: dict[str, Any]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each row's gap, its residual were every gap zero, and the log-Jacobian of `latent`.

    A gap far from zero moves with its row's index, which frees the coefficients from the gaps.
    """
    data, rows = target.data, ... if target.bounded is None else target.bounded
    (phi, _), sigma2 = _unpack(data.ranges, position)
    base = data.rests[1] - phi * data.rests[0] - position["delta"] @ data.basis
    if "latent" not in position:
        return jnp.zeros_like(base), base, jnp.zeros(())
    side, sigma = data.side[rows], jnp.sqrt(sigma2)
    index = -side * base[rows] / sigma
    free = position["latent"] + (index + jnp.sqrt(index**2 + 4)) / 2
    size = jax.nn.softplus(free)
    gap = jnp.zeros_like(base).at[rows].set(side * sigma * size)
    return gap, base, jnp.sum(free - size) + len(side) * jnp.log(sigma)


def gaps(target: Target, position: dict[str, Any]) -> jax.Array:
    """Each latent outcome less its anchor, in working units."""
    return _gaps(target, position)[0]


def logdensity(target: Target, position: dict[str, jax.Array]) -> jax.Array:
    """The log posterior density up to a constant."""
    data, (gap, base, total) = target.data, _gaps(target, position)
    (phi, tau), sigma2 = _unpack(data.ranges, position)
    (lag, error), residual = data.matrices, base + gap
    if lag is not None:
        residual -= phi * times(lag, target.transposes[0], gap)
    if error is not None:
        residual -= tau * times(error, target.transposes[1], residual)
    for k, own in enumerate(own for own in data.ranges if own is not None):
        s = position["x"][k]
        total += own.at_logit(s) - jnp.logaddexp(s, 0) - jnp.logaddexp(-s, 0)
    prior = data.precision * jnp.sum(data.units.whitened(position["delta"], phi) ** 2)
    return total - (prior + residual @ residual / sigma2 + len(gap) * jnp.log(sigma2)) / 2


def shapes(target: Target) -> dict[str, tuple[int, ...]]:
    """The shape of each part of a position."""
    data = target.data
    found = {
        "delta": (len(data.basis),),
        "x": (sum(own is not None for own in data.ranges),),
        "log_sigma2": (0,) if data.units.outcome is None else (),
        "latent": (len(data.side if target.bounded is None else target.bounded),),
    }
    return {name: shape for name, shape in found.items() if shape != (0,)}


def positions(target: Target, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
    """Dispersed starts, with a leading chain axis. Each ρ is within half its range of zero."""
    drawn = {name: rng.uniform(-1, 1, (chains, *size)) for name, size in shapes(target).items()}
    drawn["delta"] /= np.sqrt(len(target.data.basis))
    for k, own in enumerate(own for own in target.data.ranges if own is not None):
        rho = drawn["x"][:, k] * min(own.high, -own.low) / 2
        drawn["x"][:, k] = np.log((rho - own.low) / (own.high - rho))
    return drawn


def program(target: Target) -> None:
    """The NumPyro model."""
    import numpyro
    import numpyro.distributions as dist

    position = {
        name: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))
        for name, shape in shapes(target).items()
    }
    numpyro.factor("posterior", logdensity(target, position))
    for name, value in constrain(target.data.units, target.data.ranges, position).items():
        numpyro.deterministic(name, value)
