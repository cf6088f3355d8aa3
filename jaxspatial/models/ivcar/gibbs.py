"""The uncollapsed Gibbs sampler of Ramírez Hassan and Montoya Blandón (2016).

Each sweep draws v, its variance, Ω, δ and the first stage from their full conditionals.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspatial.inference.chains import Chains
from jaxspatial.inference.sampler import Arrays, Sampler
from jaxspatial.kernels.noise import Shape, bartlett_factors
from jaxspatial.linalg.car import CarGraph, CarStructure
from jaxspatial.linalg.dense import gaussian_draw, wishart_draw
from jaxspatial.models.ivcar.coordinates import Coordinates, Geometry, assemble_omega
from jaxspatial.models.ivcar.priors import WhitenedPrior
from jaxspatial.models.ivcar.starts import disperse

_NOISE_VALUES = 2**19  # for one chain's block


class Data(NamedTuple):
    geometry: Geometry
    prior: WhitenedPrior
    basis: Any
    graph: CarGraph | None


class State(NamedTuple):
    delta: Any
    first: Any
    precision: Any  # Ω⁻¹
    sigma2: Any


class Noise(NamedTuple):
    effects: Any
    sigma2: Any
    bartlett: Any
    delta: Any
    first: Any


def sweep(data: Data, state: State, noise: Noise) -> tuple[State, State]:
    """One sweep. The effects are drawn afresh as one block, so they are not carried."""
    geometry, prior, basis = data.geometry, data.prior, data.basis
    k, q, m = geometry.sizes
    delta, first, precision, sigma2 = state
    u2 = basis @ jnp.concatenate([-first, geometry.endogenous[q:]])
    y = basis @ geometry.outcome
    fitted = basis @ (geometry.regressors @ delta)

    if data.graph is not None:
        psi = 1 / precision[0, 0]
        residual = y - fitted + u2 @ precision[1:, 0] * psi
        v = data.graph.draw(residual[:, None], psi, sigma2, noise.effects[:, None])[:, 0]
        sigma2 = (prior.rate + data.graph.roughness(v) / 2) / noise.sigma2
        y = y - v

    errors = jnp.column_stack([y - fitted, u2])
    precision = wishart_draw(prior.scale + errors.T @ errors, noise.bartlett)

    pull = basis.T @ (y * precision[0, 0] + u2 @ precision[1:, 0])
    delta = gaussian_draw(
        precision[0, 0] * jnp.eye(k) + prior.delta_precision,
        geometry.regressors.T @ pull + prior.delta_shift,
        noise.delta,
    )
    if m:
        u1 = (basis.T @ y - geometry.regressors @ delta)[:q]
        first = gaussian_draw(
            jnp.kron(jnp.eye(q), precision[1:, 1:]) + prior.first_precision,
            jnp.outer(u1, precision[0, 1:]).ravel() + prior.first_shift,
            noise.first,
        ).reshape(q, m)
    state = State(delta, first, precision, sigma2)
    return state, state


class Gibbs(Sampler):
    """Runs `sweep`."""

    def __init__(
        self, coordinates: Coordinates, prior: WhitenedPrior, car: CarStructure | None
    ) -> None:
        graph = None if car is None else car.graph()
        self.step, self._units = sweep, coordinates.units
        self.data = Data(coordinates.geometry, prior, coordinates.basis, graph)
        self._rank = 0 if car is None else car.rank
        self._noise_size = 0 if graph is None else 2 * graph.island.size + graph.weight.size
        self.block = int(np.clip(_NOISE_VALUES // (self._noise_size + 1), 1, Sampler.block))
        self.layout = "batch" if self._noise_size < 1000 else "alone"

    def start(self, chains: Chains, rng: np.random.Generator) -> None:
        start = disperse(self.data.geometry, rng, chains.count)
        omega = assemble_omega(start.psi, start.gamma, start.omega22)
        chains.state = State(start.delta, start.first, np.linalg.inv(omega), start.sigma2)

    def noise(self, rng: np.random.Generator, shape: Shape) -> Noise:
        geometry, prior = self.data.geometry, self.data.prior
        k, q, m = geometry.sizes
        return Noise(
            effects=rng.standard_normal((*shape, self._noise_size)),
            # The constraints leave `rank` free effects, not N.
            sigma2=rng.standard_gamma(prior.shape + self._rank / 2, shape),
            bartlett=bartlett_factors(rng, shape, prior.df + geometry.n, 1 + m),
            delta=rng.standard_normal((*shape, k)),
            first=rng.standard_normal((*shape, q * m)),
        )

    def finish(self, records: State) -> tuple[Arrays, Arrays]:
        omega = np.linalg.inv(records.precision)
        sigma2 = records.sigma2 if self._rank else None
        return self._units.restore(records.delta, records.first, omega, sigma2), {}
