"""What a functional form must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxspatial._errors import InputError
from jaxspatial.regularity.conditions import Condition
from jaxspatial.regularity.regions import Space

PRICE_CONDITIONS = ("monotone_prices", "concave_prices")
OUTPUT_CONDITIONS = ("monotone_output", "convex_output")


@dataclass(frozen=True)
class Variables:
    """The columns of a point: the prices, then output and time where the model has them."""

    prices: tuple[str, ...]
    output: str | None
    time: str | None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.prices, *(name for name in (self.output, self.time) if name is not None))

    def space(self, observed: np.ndarray) -> Space:
        """What regions are read against."""
        k = len(self.prices)
        return Space(self.names, k, k + (self.output is not None), observed)

    def split(self, points: Any) -> tuple[Any, Any, Any]:
        """Prices, output (1 if absent) and time (0 if absent), in NumPy or JAX."""
        k, zero = len(self.prices), 0 * points[..., 0]
        output = zero + 1 if self.output is None else points[..., k]
        return points[..., :k], output, zero if self.time is None else points[..., -1]


class Derivatives(NamedTuple):
    """For each parameter vector and point. `curvature` is pᵢpⱼ ∂²c/∂pᵢ∂pⱼ / c."""

    cost: np.ndarray | None
    shares: np.ndarray
    curvature: np.ndarray


class Form(ABC):
    """A cost function with its estimating equations and its shape conditions."""

    variables: Variables
    parameters: list[str]
    available: tuple[str, ...]  # the conditions that say something about this form
    is_linear = True  # whether the equations are affine in β

    def start(self) -> np.ndarray:
        """Where estimation begins."""
        return np.zeros(len(self.parameters))

    def identities(self) -> np.ndarray:
        """Equalities that the form always imposes, as rows [R, r] of Rβ = r."""
        return np.empty((0, len(self.parameters) + 1))

    def equations(self, inputs: list[str]) -> list[str]:
        """The equations' names."""
        return inputs

    def responses(self, points: np.ndarray, shares: np.ndarray, cost: Any) -> np.ndarray:
        """The left sides, (row, equation): by default, input quantities over output."""
        if cost is None:
            raise InputError("This form explains quantities, so shares= needs cost= beside it.")
        prices, output, _ = self.variables.split(points)
        return shares * (cost / output)[..., None] / prices

    @abstractmethod
    def linearize(self, beta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The right sides, (row, equation), and their derivatives with β last."""

    @abstractmethod
    def derivatives(self, betas: np.ndarray, points: np.ndarray) -> Derivatives:
        """Cost, shares and curvature, with leading shape (vector, point)."""

    def observed_curvature(self, fitted: Derivatives, shares: Any, cost: Any) -> np.ndarray:
        """The curvature to use with observed shares and cost in place of fitted ones."""
        return fitted.curvature * (fitted.cost / cost)[..., None, None]

    @abstractmethod
    def conditions(self, name: str) -> list[Condition]:
        """The parts of a named condition."""

    global_needs_shares = False  # whether `global_conditions` suffice only where shares are ≥ 0

    def global_conditions(self, name: str) -> list[Condition]:
        """Conditions on β alone that are sufficient for a named condition everywhere."""
        raise InputError("A cost function of your own has no global restriction. Use a Box.")
