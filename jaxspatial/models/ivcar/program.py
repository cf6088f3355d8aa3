"""The posterior as a NumPyro model, with the spatial effects sampled on an edge list."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxspatial.linalg.car import CarGraph
from jaxspatial.models.ivcar.coordinates import Geometry, Units, assemble_omega
from jaxspatial.models.ivcar.density import coefficient_prior
from jaxspatial.models.ivcar.priors import WhitenedPrior


class Data(NamedTuple):
    geometry: Geometry
    prior: WhitenedPrior
    units: Units
    basis: Any
    graph: CarGraph | None


def dense_sites(data: Data) -> tuple[str, ...]:
    """The sites that are correlated enough to share a full mass matrix."""
    return ("delta", "first", "gamma") if data.geometry.sizes[2] else ("delta",)


def model(data: Data) -> None:
    """Sample whitened parameters; record the model's variables as deterministic sites."""
    import numpyro
    import numpyro.distributions as dist

    def free(name: str, *shape: int) -> Any:
        return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))

    geometry, prior = data.geometry, data.prior
    (k, q, m), n = geometry.sizes, len(data.basis)
    delta, first = free("delta", k), free("first", q, m) if m else jnp.zeros((q, 0))
    numpyro.factor("coefficient_prior", coefficient_prior(prior, delta, first))
    errors = jnp.concatenate([-first, geometry.endogenous[q:]])

    # The inverse Wishart prior, split into Var(u₂), ψ, and γ given ψ.
    gamma, omega22, scale22 = jnp.zeros(0), jnp.zeros((0, 0)), prior.scale[1:, 1:]
    center = jnp.linalg.solve(scale22, prior.scale[1:, 0]) if m else gamma
    leftover = prior.scale[0, 0] - prior.scale[0, 1:] @ center
    psi = numpyro.sample("psi", dist.InverseGamma(prior.df / 2, leftover / 2))
    if m == 1:
        precision = numpyro.sample("precision22", dist.Gamma((prior.df - 1) / 2, scale22[0, 0] / 2))
        gamma = numpyro.sample("gamma", dist.Normal(center, jnp.sqrt(psi / scale22[0])).to_event(1))
        logdet, precision = jnp.log(precision), jnp.reshape(precision, (1, 1))
        omega22 = 1 / precision
    elif m:
        precision = numpyro.sample("precision22", dist.Wishart(prior.df - 1, rate_matrix=scale22))
        gamma = numpyro.sample(
            "gamma", dist.MultivariateNormal(center, precision_matrix=scale22 / psi)
        )
        logdet, omega22 = jnp.linalg.slogdet(precision)[1], jnp.linalg.inv(precision)
    if m:
        numpyro.factor(
            "first_stage_fit", (n * logdet - jnp.sum(precision * (errors.T @ errors))) / 2
        )

    residual = data.basis @ (geometry.outcome - geometry.regressors @ delta - errors @ gamma)
    sigma2 = None
    if data.graph is not None:
        sigma2 = numpyro.sample("sigma2", dist.InverseGamma(prior.shape, prior.rate))
        # Each component's mean is removed, and given a prior that only keeps the raw site proper.
        raw = free("raw_effects", n)
        means = data.graph.group_means(raw)
        rank = n - (data.graph.inverse_size.size - 1)
        effects = raw - means
        energy = data.graph.roughness(effects) / sigma2 + rank * jnp.log(sigma2) + means @ means
        numpyro.factor("car_prior", -energy / 2)
        numpyro.deterministic("spatial_effects", effects * data.units.error_map[0, 0])
        residual -= effects
    numpyro.factor("outcome_fit", -(n * jnp.log(psi) + residual @ residual / psi) / 2)

    omega = assemble_omega(psi, gamma, omega22, jnp)
    for name, value in data.units.restore(delta, first, omega, sigma2).items():
        numpyro.deterministic(name, value)
