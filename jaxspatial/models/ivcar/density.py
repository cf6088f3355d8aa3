"""The posterior as a pure-JAX log-density, with the spatial effects integrated out.

A position is a dict of unconstrained arrays in whitened coordinates:

    delta (k,), first (q, m), gamma (m,), log_psi (), log_sigma2 () if there are weights, and
    root (m(m+1)/2,): the lower Cholesky factor of Var(u₂), row by row, with a log diagonal.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspatial.inference.nuts import Target
from jaxspatial.inference.sampler import Arrays
from jaxspatial.linalg.car_table import CarTable
from jaxspatial.linalg.dense import unpack
from jaxspatial.models.ivcar.coordinates import Geometry, Units, assemble_omega
from jaxspatial.models.ivcar.priors import WhitenedPrior
from jaxspatial.models.ivcar.starts import disperse


class Data(NamedTuple):
    geometry: Geometry
    prior: WhitenedPrior
    table: CarTable | None


def _root(packed: Any, m: int, xp: Any) -> Any:
    """Unpack the Cholesky factor, over any leading axes."""
    row, col = np.indices((m, m))
    full = packed[..., np.where(col <= row, row * (row + 1) // 2 + col, 0)]
    lead = (None,) * (packed.ndim - 1)
    return xp.where((col == row)[lead], xp.exp(full), full * (col < row)[lead])


def coefficient_prior(prior: WhitenedPrior, delta: jax.Array, first: jax.Array) -> jax.Array:
    """The log prior density of the coefficients, up to a constant."""
    first = first.ravel()
    return delta @ (prior.delta_shift - prior.delta_precision @ delta / 2) + first @ (
        prior.first_shift - prior.first_precision @ first / 2
    )


def logdensity(data: Data, position: dict[str, jax.Array]) -> jax.Array:
    """The log posterior density of a position, up to a constant."""
    geometry, prior = data.geometry, data.prior
    _, q, m = geometry.sizes
    delta, first, gamma = position["delta"], position["first"], position["gamma"]
    log_psi = position["log_psi"]
    errors = jnp.concatenate([-first, geometry.endogenous[q:]])
    c = geometry.outcome - geometry.regressors @ delta - errors @ gamma
    total = coefficient_prior(prior, delta, first)

    squares = c @ c
    if data.table is not None:
        log_sigma2 = position["log_sigma2"]
        logdet, gram = data.table.at(log_sigma2 - log_psi)
        squares = c @ unpack(gram) @ c
        total -= logdet / 2 + prior.shape * log_sigma2 + prior.rate * jnp.exp(-log_sigma2)

    # The likelihood and the inverse Wishart prior share the power of |Ω| = ψ |Var(u₂)|.
    power = geometry.n + prior.df + m + 2
    contrast = jnp.concatenate([jnp.ones(1), -gamma])
    squares += contrast @ prior.scale @ contrast
    total += (1 - power / 2) * log_psi - squares * jnp.exp(-log_psi) / 2
    if m:
        root = _root(position["root"], m, jnp)
        inverse = jax.lax.linalg.triangular_solve(root, jnp.eye(m), left_side=True, lower=True)
        total -= jnp.sum((inverse @ (prior.scale[1:, 1:] + errors.T @ errors)) * inverse) / 2
        # The Jacobian has |Var(u₂)| for γ, and a falling power for each pivot of the factor.
        total += (2 + np.arange(m + 1, 1, -1) - power) @ jnp.log(jnp.diagonal(root))
    return total


def constrain(units: Units, position: dict[str, Any], xp: Any = np) -> Arrays:
    """The model's variables at positions with any leading axes."""
    root = _root(position["root"], position["gamma"].shape[-1], xp)
    omega = assemble_omega(
        xp.exp(position["log_psi"]), position["gamma"], root @ root.swapaxes(-1, -2), xp
    )
    sigma2 = xp.exp(position["log_sigma2"]) if "log_sigma2" in position else None
    return units.restore(position["delta"], position["first"], omega, sigma2)


def _positions(data: Data, rng: np.random.Generator, chains: int) -> Arrays:
    start = disperse(data.geometry, rng, chains)
    row, col = np.tril_indices(data.geometry.sizes[2])
    positions = {
        "delta": start.delta,
        "first": start.first,
        "gamma": start.gamma,
        "log_psi": np.log(start.psi),
        "root": np.log(start.omega22[:, row, row]) / 2 * (row == col),
    }
    if data.table is not None:
        positions["log_sigma2"] = np.log(start.sigma2 * data.table.scale)
    return positions


def target(data: Data, units: Units) -> Target:
    """The posterior for gradient samplers."""
    return Target(logdensity, data, partial(_positions, data), partial(constrain, units))
