"""A change of variables under which the posterior is nearly a standard normal.

A Gaussian stands in for each unit's likelihood: tᵢ ~ N(uᵢ + vᵢ, 1/dᵢ). Under it, with
Ω = 1/(σᵥ² + 1/d) and K = ρL + (1 − ρ)E,

    u = m(θ, β) + s∘e,    s⁻² = Ω + diag K/σᵤ²,    m = s²∘(Ωt + ρ W m̃/σᵤ²),
    v = σᵥ²Ω∘(t − u) + σᵥ √(1 − σᵥ²Ω)∘w.

m is one Jacobi step towards u's conditional mean, from an interpolant m̃ of that mean in θ and β.
So when the variances move, the effects move with them. This is a partially non-centred
parameterisation (Papaspiliopoulos, Roberts and Sköld 2007). The map is triangular, its Jacobian
is a product of the scales, and the density is exact however poor the stand-in or the interpolant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxspatial.kernels.noise import namespace
from jaxspatial.models.car.density import Data, Variances, natural, variances
from jaxspatial.models.car.families import log_likelihood
from jaxspatial.models.car.priors import log_prior

_MOST_UNROLLED = 8  # rows of a matrix, up to which a product is fused with its neighbours


class Reference(NamedTuple):
    """The centre of the posterior, about which m̃ is interpolated."""

    log_u: Any
    log_v: Any
    log_psi: Any
    rest: Any  # 1 − ρ
    floor: Any  # a typical 1/d is floor + slope·ψ/ψ₀
    slope: Any
    knots: Any  # of the basis in λ/λ₀, where λ is σᵤ² times a typical Ω


class Transport(NamedTuple):
    warp: Any  # (3, k): θ = a + bx + c√(1 + x²), which takes out skewness
    center: Any  # (x, γ) = center + mixing @ the small block
    mixing: Any
    inverse_mixing: Any
    coefficients: Any  # they are these + basis @ δ, where δ = γ∘sd(θ)
    basis: Any
    inverse_basis: Any
    shares: Any  # (6, term): of δ's variance, from u, u's level, v, ψ and the rest; the prior's
    absorbed: Any  # how much of each of δ's columns u takes up
    offset: Any  # η at δ = 0, without the effects
    columns: Any  # δ's, by row
    unit_columns: Any  # their means by unit; None if the rows are the units
    target: Any  # t at δ = 0
    weight: Any  # d at ψ₀
    noisy: Any  # the share of 1/d that is proportional to ψ
    neighbours: Any  # W m̃ is a combination of these rows
    reference: Reference


class Position(NamedTuple):
    small: Any  # θ and the coefficients, standardised
    fields: Any  # e, and for BYM2 w


class Point(NamedTuple):
    """A position in the model's own terms, which a new transport leaves as it is."""

    theta: Any
    coefficients: Any
    u: Any
    v: Any  # None unless BYM2


def _combine(weights: jax.Array, rows: jax.Array) -> jax.Array:
    if len(rows) > _MOST_UNROLLED:
        return weights @ rows
    return sum((weights[k] * rows[k] for k in range(1, len(rows))), weights[0] * rows[0])


def ratios(ref: Reference, var: Variances) -> tuple[Any, Any, Any, Any, Any]:
    """σᵤ², σᵥ², ψ, 1 − ρ and a typical 1/Ω, each over its value at the reference."""
    xp = namespace(var)
    u = xp.exp(var.log_u - ref.log_u)
    v = 1.0 if var.log_v is None else xp.exp(var.log_v - ref.log_v)
    psi = 1.0 if var.log_psi is None else xp.exp(var.log_psi - ref.log_psi)
    rest = 1.0 if var.logit_rho is None else 1 / (1 + xp.exp(var.logit_rho)) / ref.rest
    v0 = 0.0 if var.log_v is None else xp.exp(ref.log_v)
    noise = (ref.floor + ref.slope * psi + v0 * v) / (ref.floor + ref.slope + v0)
    return u, v, psi, rest, noise


def features(ref: Reference, var: Variances) -> Any:
    """The basis of m̃ in θ. It is bounded, and vanishes with σᵤ² as m does."""
    u, _, _, rest, noise = ratios(ref, var)
    terms = [u / (u + ref.knots[k] * noise) for k in range(3)]
    if var.log_v is not None or var.log_psi is not None:
        terms.append(terms[1] * noise / (1 + noise))
    if var.logit_rho is not None:
        terms.append(terms[1] * rest / (1 + rest))
    return namespace(var).stack(terms)


def coefficient_scales(transport: Transport, var: Variances) -> tuple[Any, Any]:
    """δ's sd, and how far u follows δ, both relative to the reference."""
    u, v, psi, rest, noise = ratios(transport.reference, var)
    of_u, of_level, of_v, of_psi, other, of_prior = transport.shares
    spatial = u * (of_u + of_level / rest)
    variance = spatial + of_v * v + of_psi * psi + other
    gain = spatial / (of_u + of_level) / noise
    sd = (of_prior + (1 - of_prior) / variance) ** -0.5
    return sd, gain / (1 + transport.absorbed * (gain - 1))


class _Frame(NamedTuple):
    """The map of the two fields, given θ and δ."""

    fitted: Any  # δ's part of η
    target: Any
    mean: Any
    sd: Any
    pull: Any  # σᵥ²Ω
    v_sd: Any  # over σᵥ
    diagonal: Any  # of K
    rho: Any


def _frame(data: Data, transport: Transport, var: Variances, delta: Any, follow: Any) -> _Frame:
    graph, ref = data.graph, transport.reference
    fitted = by_unit = _combine(delta, transport.columns)
    if transport.unit_columns is not None:
        by_unit = _combine(delta, transport.unit_columns)
    target, omega, pull, v_sd, noise = transport.target - by_unit, transport.weight, None, None, 1.0
    if var.log_psi is not None:
        noise = 1 - transport.noisy + transport.noisy * jnp.exp(var.log_psi - ref.log_psi)
        omega = transport.weight / noise
    if var.log_v is not None:
        v_sd = lax.rsqrt(1 + jnp.exp(var.log_v) * omega)
        omega = omega * v_sd**2
        pull = jnp.exp(var.log_v) * omega
    rho: Any = 1.0
    diagonal, precision = graph.diagonal, jnp.exp(-var.log_u)
    if var.logit_rho is not None:
        rho = jax.nn.sigmoid(var.logit_rho)
        diagonal = rho * diagonal + jax.nn.sigmoid(-var.logit_rho) * graph.ridge
    weights = jnp.concatenate([features(ref, var), -follow * delta]) * (rho * precision)
    sd = lax.rsqrt(omega + precision * diagonal)
    mean = sd**2 * (omega * target + _combine(weights, transport.neighbours))
    return _Frame(fitted, target, mean, sd, pull, v_sd, diagonal, rho)


def forward(
    data: Data, transport: Transport, position: Position
) -> tuple[jax.Array, tuple[Point, jax.Array]]:
    """The log posterior density of a position, with its point and each row's η.

    Only its value and first derivatives are right.
    """
    graph, (a, b, c) = data.graph, transport.warp
    mixed = transport.center + transport.mixing @ position.small
    x, gamma = mixed[: len(a)], mixed[len(a) :]
    theta = a + b * x + c * jnp.sqrt(1 + x * x)
    values = natural(data.form, theta)
    var = variances(data, values)
    sd, follow = coefficient_scales(transport, var)
    frame = _frame(data, transport, var, sd * gamma, follow)
    coefficients = transport.coefficients + transport.basis @ (sd * gamma)
    total = log_prior(data.prior, coefficients, values) + jnp.sum(jnp.log(sd))
    total += jnp.sum(jnp.log(b + c * x * lax.rsqrt(1 + x * x))) - graph.rank * var.log_u / 2

    step = frame.sd * position.fields[0]
    u = frame.mean + step
    if data.form.intrinsic:
        # The part of e that would change a component's sum is projected out, and is N(0, 1).
        room, moved = graph.totals(frame.sd**2), graph.totals(step)
        u -= frame.sd**2 * graph.spread((graph.totals(frame.mean) + moved) / room)
        total -= jnp.sum(jnp.log(room) + moved**2 / room) / 2
    else:
        total += graph.log_determinant(var.logit_rho) / 2
    # W is symmetric, so one product gives u′Wu and its gradient, with no scatter.
    fixed = lax.stop_gradient(u)
    cross = (2 * u - fixed) * graph.adjacency.times(fixed)
    energy = (frame.diagonal * u * u - frame.rho * cross) * jnp.exp(-var.log_u)
    effect, v, scales = u, None, frame.sd
    if var.log_v is not None:
        v_scale = jnp.exp(var.log_v / 2)
        standard = frame.pull / v_scale * (frame.target - u) + frame.v_sd * position.fields[1]
        v, scales = v_scale * standard, scales * frame.v_sd
        effect, energy = u + v, energy + standard**2
    eta = transport.offset + frame.fitted + data.by_row(effect)
    total += jnp.sum(jnp.log(scales) - energy / 2)
    total += log_likelihood(data.form.family, data.outcome, eta, var.log_psi, var.nu)
    return total, (Point(theta, coefficients, u, v), eta)


def unwarp(warp: Any, theta: Any) -> Any:
    """The x that gives θ. Its last axis runs over θ's entries."""
    a, b, c = warp.reshape(3, *[1] * (theta.ndim - 1), -1)
    return (b * (theta - a) - c * ((theta - a) ** 2 + b * b - c * c) ** 0.5) / (b * b - c * c)


def backward(data: Data, transport: Transport, point: Point, spare: jax.Array) -> Position:
    """A position that gives `point`. `spare` is standard normal, one for each component."""
    graph, var = data.graph, variances(data, natural(data.form, point.theta))
    sd, follow = coefficient_scales(transport, var)
    delta = transport.inverse_basis @ (point.coefficients - transport.coefficients)
    mixed = jnp.concatenate([unwarp(transport.warp, point.theta), delta / sd])
    frame = _frame(data, transport, var, delta, follow)
    e = (point.u - frame.mean) / frame.sd
    if data.form.intrinsic:
        room = graph.totals(frame.sd**2)
        e += frame.sd * graph.spread(spare * lax.rsqrt(room) - graph.totals(frame.sd * e) / room)
    fields = [e]
    if var.log_v is not None:
        left = point.v - frame.pull * (frame.target - point.u)
        fields.append(left * jnp.exp(-var.log_v / 2) / frame.v_sd)
    return Position(transport.inverse_mixing @ (mixed - transport.center), tuple(fields))
