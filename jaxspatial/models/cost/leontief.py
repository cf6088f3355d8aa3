"""Generalized Leontief and AIM cost functions: sums of monomials with fractional powers.

    c = y [ Σ b·Π pᵢ^eᵢ + Σᵢ pᵢ (fixedᵢ/y + trendᵢ t + fixed_trendᵢ t/y + scaleᵢ y + trend2ᵢ t²) ]

The eᵢ are the multiples of 2^−order that sum to one. Order 1 is the Generalized Leontief.
"""

import itertools
import math
from fractions import Fraction

import numpy as np

from jaxspatial._errors import InputError
from jaxspatial.models.cost.form import (
    OUTPUT_CONDITIONS,
    PRICE_CONDITIONS,
    Derivatives,
    Form,
    Variables,
)
from jaxspatial.regularity.conditions import Condition, Polynomial, polynomial

_MOST_TERMS = 2000
# Each extra term's powers of output and time in total cost.
_EXTRAS = {
    "fixed": (0, 0),
    "trend": (1, 1),
    "fixed_trend": (0, 1),
    "scale": (2, 0),
    "trend2": (1, 2),
}


class Leontief(Form):
    """`flexible` adds the terms that let returns to scale vary."""

    def __init__(self, variables: Variables, order: int, flexible: bool) -> None:
        self.variables, prices = variables, variables.prices
        k, parts = len(prices), 2 ** min(order, 30)
        if math.comb(parts + k - 1, k - 1) > _MOST_TERMS:
            raise InputError(
                f"AIM({order}) in {k} prices has over {_MOST_TERMS:,} terms. Lower order."
            )
        flexible = flexible and variables.output is not None
        self.parameters, rows = [], []
        for factors in itertools.combinations_with_replacement(range(k), parts):
            counts = np.bincount(factors, minlength=k).tolist()
            words = [f"{prices[i]}^{Fraction(c, parts)}" for i, c in enumerate(counts) if c]
            label = ",".join(prices[i] for i in factors) if order == 1 else " ".join(words)
            self.parameters.append(f"b({label})")
            rows.append([*counts, 1, 0])
        for name, (of_output, of_time) in _EXTRAS.items():
            if (flexible or of_output == 1) and (variables.time is not None or of_time == 0):
                self.parameters += [f"{name}({price})" for price in prices]
                rows += [[*row, of_output, of_time] for row in parts * np.eye(k, dtype=int)]
        present = [True] * k + [variables.output is not None, variables.time is not None]
        self._powers = np.array(rows)[:, present]
        self._roots = np.array([1 / parts] * k + [1, 1])[present]
        self._exponents = self._powers * self._roots
        self.available = PRICE_CONDITIONS + (OUTPUT_CONDITIONS if flexible else ())

    def _terms(self, points: np.ndarray) -> np.ndarray:
        return np.prod(points[:, None, :] ** self._exponents, axis=2)

    def _price_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies each term in pᵢ ∂c/∂pᵢ, and in pᵢpⱼ ∂²c/∂pᵢ∂pⱼ."""
        e = self._exponents[:, : len(self.variables.prices)]
        return e, e[:, :, None] * (e[:, None, :] - np.eye(e.shape[1]))

    def linearize(self, beta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices, output, _ = self.variables.split(points)
        design = self._terms(points)[:, None, :] * self._price_weights()[0].T
        design /= (prices * output[:, None])[:, :, None]
        return design @ beta, design

    def derivatives(self, betas: np.ndarray, points: np.ndarray) -> Derivatives:
        terms, (first, second) = betas[:, None, :] * self._terms(points), self._price_weights()
        cost = terms.sum(axis=2)
        terms /= cost[..., None]
        return Derivatives(cost, terms @ first, np.tensordot(terms, second, 1))

    def _weights(self, name: str) -> list[np.ndarray]:
        """For each part of a condition, the matrix that multiplies each term."""
        first, second = self._price_weights()
        if name == "monotone_prices":
            return list(first.T[:, :, None, None])
        if name == "concave_prices":
            return [-second[:, :-1, :-1]]  # homogeneity makes the full matrix singular
        e = self._exponents[:, len(self.variables.prices), None, None]
        return [e if name == "monotone_output" else e * (e - 1)]

    def _polynomial(self, name: str, weights: np.ndarray, powers: np.ndarray) -> Polynomial:
        size, k = len(self.parameters), len(self.variables.prices)
        linear = weights[..., None] * np.eye(size, size + 1, 1)[:, None, None, :]
        used, roots = weights.any(axis=(1, 2)), self._roots.copy()
        # Dividing by a common positive factor, and by common powers, lowers the degree.
        positive = k + (self.variables.output is not None)
        powers = powers.copy()
        powers[:, :positive] -= powers[used, :positive].min(axis=0)
        common = np.maximum(np.gcd.reduce(powers[used, :k], axis=0), 1)
        powers[:, :k] //= common
        roots[:k] *= common
        return polynomial(name, roots, powers, linear, k)

    def conditions(self, name: str) -> list[Condition]:
        return [self._polynomial(name, weights, self._powers) for weights in self._weights(name)]

    def global_conditions(self, name: str) -> list[Condition]:
        """Every term that enters the condition has a non-negative coefficient."""
        used = np.any(self._weights(name), axis=(0, 2, 3))
        own = np.eye(len(used))[used, :, None, None]
        return [self._polynomial(name, weights, 0 * self._powers) for weights in own]
