"""The translog: log c = a0 + a′x + x′Gx/2, with x the log prices, log output and time."""

import itertools
from typing import Any

import numpy as np

from jaxspatial._errors import InputError
from jaxspatial.models.cost.form import (
    OUTPUT_CONDITIONS,
    PRICE_CONDITIONS,
    Derivatives,
    Form,
    Variables,
)
from jaxspatial.regularity import translog
from jaxspatial.regularity.conditions import Condition, polynomial


class Translog(Form):
    """Share equations for all inputs but the last, and the cost equation if `with_cost`.

    Without it, the parameters that no share involves are left out. Without `flexible`, cost is
    proportional to output.
    """

    global_needs_shares = True

    def __init__(self, variables: Variables, with_cost: bool, flexible: bool) -> None:
        self.variables, self._with_cost = variables, with_cost
        names, k = variables.names, len(variables.prices)
        self._proportional = variables.output is not None and not flexible
        free = [i for i in range(len(names)) if not (self._proportional and i == k)]
        singles = [i for i in free if with_cost or i < k]
        pairs = [
            p for p in itertools.combinations_with_replacement(free, 2) if with_cost or p[0] < k
        ]
        self.parameters = ["a0"] * with_cost + [f"a({names[i]})" for i in singles]
        self.parameters += [f"g({names[i]},{names[j]})" for i, j in pairs]
        # Each of a0, a and G as a linear function of [1, β].
        unit = iter(np.eye(1 + len(self.parameters)))
        self._one = next(unit)
        self._constant = next(unit) if with_cost else 0 * self._one
        self._a = np.zeros((len(names), len(self._one)))
        self._g = np.zeros((len(names), *self._a.shape))
        for i in singles:
            self._a[i] = next(unit)
        for i, j in pairs:
            self._g[i, j] = self._g[j, i] = next(unit)
        if self._proportional:
            self._a[k] = self._one
        self._roots = [int(name == variables.time) for name in names]
        has_output = with_cost and flexible and variables.output is not None
        self.available = PRICE_CONDITIONS + (OUTPUT_CONDITIONS if has_output else ())

    def identities(self) -> np.ndarray:
        k = len(self.variables.prices)
        rows = np.vstack([self._a[:k].sum(axis=0) - self._one, self._g[:k].sum(axis=0)])
        return np.column_stack([rows[:, 1:], -rows[:, 0]])

    def equations(self, inputs: list[str]) -> list[str]:
        return inputs[:-1] + ["log cost"] * self._with_cost

    def responses(self, points: np.ndarray, shares: np.ndarray, cost: Any) -> np.ndarray:
        return np.column_stack([shares[:, :-1], *([np.log(cost)] if self._with_cost else [])])

    def _linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares and log cost at each point, as linear functions of [1, β]."""
        x = np.column_stack(
            [z if r else np.log(z) for z, r in zip(points.T, self._roots, strict=True)]
        )
        slopes = self._a + np.tensordot(x, self._g, 1)
        log_cost = self._constant + np.einsum("pv,pvl->pl", x, self._a + slopes) / 2
        return slopes[:, : len(self.variables.prices)], log_cost

    def linearize(self, beta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares, log_cost = self._linear_parts(points)
        design = np.concatenate([shares[:, :-1], log_cost[:, None][:, : self._with_cost]], axis=1)
        return design @ np.r_[1, beta], design[..., 1:]

    def derivatives(self, betas: np.ndarray, points: np.ndarray) -> Derivatives:
        extended, k = np.column_stack([np.ones(len(betas)), betas]), len(self.variables.prices)
        shares, log_cost = (
            np.tensordot(extended, part, (1, -1)) for part in self._linear_parts(points)
        )
        gamma = np.tensordot(extended, self._g[:k, :k], (1, -1))[:, None]
        return Derivatives(
            np.exp(log_cost) if self._with_cost else None, shares, gamma + _spread(shares)
        )

    def observed_curvature(self, fitted: Derivatives, shares: Any, cost: Any) -> np.ndarray:
        return fitted.curvature - _spread(fitted.shares) + _spread(shares)

    def conditions(self, name: str) -> list[Condition]:
        k, slopes = len(self.variables.prices), np.concatenate([self._a[None], self._g])
        if name == "concave_prices":  # homogeneity makes the full matrix singular
            return [translog.concave(name, self._roots, slopes, k - 1, k)]
        if name == "convex_output":
            return [translog.convex(name, self._roots, slopes, k, k)]
        which = range(k) if name == "monotone_prices" else [k]
        return [translog.increasing(name, self._roots, slopes, i, k) for i in which]

    def global_conditions(self, name: str) -> list[Condition]:
        """Γ ⪯ 0, which gives concavity wherever the shares are non-negative."""
        if name != "concave_prices":
            raise InputError(
                "A translog is regular everywhere only if it is Cobb–Douglas, so region='global' "
                "has no regular interior. Use a Box, or pass conditions=['concave_prices'] for "
                "concavity wherever the shares are non-negative."
            )
        k, powers = len(self.variables.prices), np.zeros((1, len(self._roots)), dtype=int)
        return [polynomial(name, self._roots, powers, -self._g[None, : k - 1, : k - 1], k)]


def _spread(shares: np.ndarray) -> np.ndarray:
    """ss′ − diag(s)."""
    return shares[..., :, None] * (shares[..., None, :] - np.eye(shares.shape[-1]))
