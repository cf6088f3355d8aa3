"""A user's own cost function and conditions, differentiated by JAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspatial._errors import InputError
from jaxspatial._precision import float64
from jaxspatial.models.cost.form import (
    OUTPUT_CONDITIONS,
    PRICE_CONDITIONS,
    Derivatives,
    Form,
    Variables,
)
from jaxspatial.regularity.conditions import Condition, Function


@dataclass(frozen=True)
class CostFunction:
    """Your own cost function, for `CostSystem(form=...)`.

    Attributes:
        cost: `cost(beta, prices, output, time)` gives total cost at one point, in JAX. It must
            be homogeneous of degree one in prices. Absent output is 1, and absent time is 0.
        parameters: The names of `beta`'s entries, in order, with their starting values.
    """

    cost: Callable[..., Any]
    parameters: Mapping[str, float]


@dataclass(frozen=True)
class Cost:
    """A user's function of prices, output and time as a function of one point."""

    function: Callable[..., Any]
    variables: Variables

    def __call__(self, beta: jax.Array, point: jax.Array) -> jax.Array:
        return self.function(beta, *self.variables.split(point))

    def demands(self, beta: jax.Array, point: jax.Array) -> jax.Array:
        """Input quantities over output, by Shephard's lemma."""
        prices, output, time = self.variables.split(point)
        return jax.grad(self.function, 1)(beta, prices, output, time) / output


@dataclass(frozen=True)
class _Shape:
    """One of the four named conditions on a cost function, or with no name, the user's own."""

    cost: Cost
    name: str | None

    def __call__(self, beta: jax.Array, point: jax.Array) -> jax.Array:
        k = len(self.cost.variables.prices)
        if self.name is None:
            return jnp.reshape(self.cost(beta, point), (-1, 1, 1)).astype(float)
        if self.name.startswith("monotone"):
            which = slice(k) if self.name == "monotone_prices" else slice(k, k + 1)
            return jax.grad(self.cost, 1)(beta, point)[which, None, None]
        hessian = jax.hessian(self.cost, 1)(beta, point)[None]
        if self.name == "concave_prices":
            return -hessian[:, : k - 1, : k - 1]
        return hessian[:, k : k + 1, k : k + 1]


@partial(jax.jit, static_argnums=0)
def _linearize(cost: Cost, beta: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    over_rows = jax.vmap(cost.demands, (None, 0))
    return over_rows(beta, points), jax.jacfwd(over_rows)(beta, points)


@partial(jax.jit, static_argnums=0)
def _derivatives(cost: Cost, betas: jax.Array, points: jax.Array) -> tuple[jax.Array, ...]:
    k = len(cost.variables.prices)

    def one(beta: jax.Array, point: jax.Array) -> tuple[jax.Array, ...]:
        (value, slope), p = jax.value_and_grad(cost, 1)(beta, point), point[:k]
        hessian = jax.hessian(cost, 1)(beta, point)[:k, :k]
        return value, p * slope[:k] / value, jnp.outer(p, p) * hessian / value

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(betas, points)


def _has_constant_slope(jacobian: Callable[[np.ndarray], np.ndarray], beta: np.ndarray) -> bool:
    """Whether a function looks affine in β: its derivative is the same near and far."""
    steps = np.random.default_rng(0).standard_normal((6, len(beta))) * (1 + np.abs(beta))
    here = jacobian(beta)
    return all(
        np.allclose(
            jacobian(beta + reach * step), here, rtol=1e-10, atol=1e-13 * np.abs(here).max()
        )
        for reach, step in zip((0.1, 1, -1, 10, -10, 1000), steps, strict=True)
    )


def own_condition(
    name: str, function: Any, variables: Variables, beta: np.ndarray, points: np.ndarray
) -> Function:
    """`function(beta, prices, output, time) >= 0` as a condition."""
    if not callable(function):
        raise InputError(f"The condition {name!r} must be a function.")
    shape = _Shape(Cost(function, variables), None)
    linear = _has_constant_slope(lambda b: Function(name, shape).jacobian(b, points), beta)
    return Function(name, shape, linear)


class Custom(Form):
    """A `CostFunction`, probed at the observed points for homogeneity and linearity."""

    def __init__(self, variables: Variables, given: CostFunction, points: np.ndarray) -> None:
        if (
            not callable(given.cost)
            or not isinstance(given.parameters, Mapping)
            or not given.parameters
        ):
            raise InputError("A CostFunction needs a function and a dict of starting values.")
        self.variables, self.cost = variables, Cost(given.cost, variables)
        self.parameters = list(given.parameters)
        self._start = np.array(list(given.parameters.values()), dtype=float)
        self.available = PRICE_CONDITIONS + (OUTPUT_CONDITIONS if variables.output else ())
        demands = self.linearize(self._start, points)[0]
        if not np.isfinite(demands).all():
            raise InputError("The cost function's demands are not finite at the starting values.")
        nearby = self._start + 0.01 * np.cos(np.arange(len(self._start))) * (0.1 + abs(self._start))
        doubled = points * np.where(np.arange(points.shape[1]) < len(variables.prices), 2, 1)
        before, after = (self.linearize(nearby, z)[0] for z in (points, doubled))
        if not np.allclose(
            before, after, rtol=1e-7, atol=1e-9 * np.abs(demands).max(), equal_nan=True
        ):
            raise InputError(
                "The cost function is not homogeneous of degree one: doubling all prices changes "
                "its demands. Write it in terms of prices relative to one of them."
            )
        self.is_linear = _has_constant_slope(lambda b: self.linearize(b, points)[1], self._start)

    def start(self) -> np.ndarray:
        return self._start

    @float64()
    def linearize(self, beta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_linearize(self.cost, beta, points))

    @float64()
    def derivatives(self, betas: np.ndarray, points: np.ndarray) -> Derivatives:
        return Derivatives(*jax.device_get(_derivatives(self.cost, betas, points)))

    def conditions(self, name: str) -> list[Condition]:
        return [Function(name, _Shape(self.cost, name), self.is_linear, len(self.variables.prices))]
