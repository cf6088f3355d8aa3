"""The preferences behind each form of demand, by Hausman's (1981) integration.

Both forms are linear on some scale, logarithmic or plain: X = constant + a·P + b·M. Capital
letters here are on that scale. Everything is computed relative to a point that the household
chooses, never through a level of utility, so that units and limits cost no accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Cells = tuple[np.ndarray, ...]

_TINY = 1e-100  # stands for zero in a logarithm or a divisor, where the limit is wanted
_TOLERANCE = 1e-7  # in log price; welfare is stationary in it, so the error is about its square
_MOST_STEPS = 100


def pick(values: np.ndarray, cells: Cells) -> np.ndarray:
    """Some cells of an array of (draws or 1, regions or 1)."""
    rows, columns, flat = cells
    if values.shape[0] == 1:
        return values[0].take(columns, mode="clip")
    return values[:, 0].take(rows) if values.shape[1] == 1 else values.take(flat)


def cells_of(mask: np.ndarray) -> Cells:
    """The rows, columns and flat positions where a mask is true."""
    flat = np.flatnonzero(mask)
    rows = flat // mask.shape[1]
    return rows, flat - rows * mask.shape[1], flat


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, _TINY, values)


class Point(NamedTuple):
    """A bundle, with the straight budget line on which it would be chosen."""

    P: np.ndarray
    M: np.ndarray
    X: np.ndarray
    income: np.ndarray
    bend: np.ndarray  # what sets the curvature: the budget share, or the compensated slope


def _root(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Where a function that falls through zero does so: Newton's method, kept in a bracket."""
    at = np.clip(start, low, high)
    for count in range(_MOST_STEPS):
        value, slope = function(at)
        proposal = at - value / slope
        inside = (proposal >= low) & (proposal <= high)
        if count > 3 or not inside.all():
            low, high = np.where(value > 0, at, low), np.where(value > 0, high, at)
            inside = (proposal >= low) & (proposal <= high)
            proposal = np.where(inside, proposal, (low + high) / 2)
        moving = np.abs(proposal - at) > _TOLERANCE
        at = proposal
        if not moving.any():
            return at
    return np.where(moving, np.nan, at)


class Preferences:
    """Demand coefficients for a batch of households."""

    def __init__(self, constant: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.constant, self.a, self.b = constant, a, b

    def among(self, cells: Cells) -> "Preferences":
        """Those of some of the households."""
        return type(self)(*(pick(values, cells) for values in (self.constant, self.a, self.b)))

    def demand(self, P: np.ndarray, M: np.ndarray) -> np.ndarray:
        """X on a straight budget line."""
        return self.constant + self.a * P + self.b * M

    @staticmethod
    def scaled(values: np.ndarray) -> np.ndarray:
        """Prices, incomes or quantities on the form's own scale."""
        raise NotImplementedError

    @staticmethod
    def plain(values: np.ndarray) -> np.ndarray:
        """The inverse of `scaled`."""
        raise NotImplementedError

    def point(self, P: np.ndarray, M: np.ndarray, X: np.ndarray, income: np.ndarray) -> Point:
        """The point at which X is demanded."""
        raise NotImplementedError

    def is_convex(self, point: Point) -> np.ndarray:
        """Whether the Slutsky condition holds."""
        raise NotImplementedError

    def is_affordable(self, P: np.ndarray, M: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Whether the other good's quantity is zero or more."""
        raise NotImplementedError

    def prefers(self, other: Point, point: Point) -> np.ndarray:
        """Whether `other` is better than `point`."""
        raise NotImplementedError

    def slide(self, point: Point, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change in M, and the new X, along the indifference curve to another price.

        Past the end of the curve the change is NaN, and X is that at the end.
        """
        raise NotImplementedError

    def rise(self, point: Point, change: np.ndarray) -> np.ndarray:
        """A change in M, as money."""
        raise NotImplementedError

    def price_at_bundle(self, x: np.ndarray, left: np.ndarray, low: Any, high: Any) -> np.ndarray:
        """The P, between two others, at which x is chosen with `left` to spend on the rest."""
        raise NotImplementedError

    def price_on_curve(self, point: Point, x: np.ndarray, low: Any, high: Any) -> np.ndarray:
        """The P, between two others, at which x is chosen on a point's indifference curve."""
        raise NotImplementedError


class LogLinear(Preferences):
    """Indirect utility is m¹⁻ᵇ/(1 − b) − scale · p¹⁺ᵃ/(1 + a)."""

    def __init__(self, constant: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        super().__init__(constant, a, b)
        self.on_price, self.on_income = _nonzero(1 + a), _nonzero(1 - b)

    @staticmethod
    def scaled(values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, _TINY))

    @staticmethod
    def plain(values: np.ndarray) -> np.ndarray:
        return np.exp(values)

    def point(self, P: np.ndarray, M: np.ndarray, X: np.ndarray, income: np.ndarray) -> Point:
        return Point(P, M, X, income, np.exp(P + X - M))

    def is_convex(self, point: Point) -> np.ndarray:
        return self.b * point.bend <= -self.a

    def is_affordable(self, P: np.ndarray, M: np.ndarray, X: np.ndarray) -> np.ndarray:
        return P + X <= M

    def prefers(self, other: Point, point: Point) -> np.ndarray:
        gained = np.expm1(self.on_income * (other.M - point.M)) / self.on_income
        return gained > point.bend * np.expm1(self.on_price * (other.P - point.P)) / self.on_price

    def _move(self, point: Point, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change in M, the new X and the new budget share, whether convex there or not."""
        growth = point.bend * np.expm1(self.on_price * step)
        power = growth * (self.on_income / self.on_price)
        change = np.log1p(power) / self.on_income
        share = (point.bend + growth) / np.maximum(1 + power, 0)
        return change, point.X + self.a * step + self.b * change, share

    def _slide(self, point: Point, P: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step = P - point.P
        change, X, share = self._move(point, step)
        slope = self.a + self.b * share
        convex = (slope <= 0) & (share < np.inf)
        if convex.all():
            return change, X, slope
        # The share moves one way along the curve, which ends where it reaches −a/b.
        last = -self.a / self.b
        ratio = (last / point.bend - 1) / (self.on_price - self.on_income * last)
        end = self._move(point, np.log1p(self.on_price * ratio) / self.on_price)[1]
        end = np.where(np.isnan(end) | (last <= 0), -np.inf * step, end)
        return np.where(convex, change, np.nan), np.where(convex, X, end), slope * convex

    def slide(self, point: Point, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._slide(point, P)[:2]

    def rise(self, point: Point, change: np.ndarray) -> np.ndarray:
        return point.income * np.expm1(change)

    def price_at_bundle(self, x: np.ndarray, left: np.ndarray, low: Any, high: Any) -> np.ndarray:
        gap = self.constant - np.log(x)

        def excess(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            spent = x * np.exp(P)
            income = left + spent
            return gap + self.a * P + self.b * np.log(income), self.a + self.b * spent / income

        return _root(excess, (low + high) / 2, low, high)

    def price_on_curve(self, point: Point, x: np.ndarray, low: Any, high: Any) -> np.ndarray:
        target = np.log(x)

        def excess(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            _, X, slope = self._slide(point, P)
            return X - target, slope

        start = point.P + (target - point.X) / (self.a + self.b * point.bend)
        return _root(excess, start, low, high)


class Linear(Preferences):
    """Along an indifference curve, the compensated slope a + b·x grows as exp(b·p)."""

    @staticmethod
    def scaled(values: np.ndarray) -> np.ndarray:
        return values

    @staticmethod
    def plain(values: np.ndarray) -> np.ndarray:
        return values

    def point(self, P: np.ndarray, M: np.ndarray, X: np.ndarray, income: np.ndarray) -> Point:
        return Point(P, M, X, income, self.a + self.b * X)

    def is_convex(self, point: Point) -> np.ndarray:
        return point.bend <= 0

    def is_affordable(self, P: np.ndarray, M: np.ndarray, X: np.ndarray) -> np.ndarray:
        return P * X <= M

    def prefers(self, other: Point, point: Point) -> np.ndarray:
        return other.M - point.M > self.slide(point, other.P)[0]

    def slide(self, point: Point, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = P - point.P
        t = self.b * step
        # (exp(t) − 1 − t)/t², by its series where the subtraction would lose digits.
        series = 1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))
        curve = np.where(np.abs(t) < 5e-3, series, (np.expm1(t) - t) / (t * t))
        shift = point.bend * step
        return step * (point.X + shift * curve), point.X + shift * (1 + t * curve)

    def rise(self, point: Point, change: np.ndarray) -> np.ndarray:
        return change

    def price_at_bundle(self, x: np.ndarray, left: np.ndarray, low: Any, high: Any) -> np.ndarray:
        return (x - self.constant - self.b * left) / (self.a + self.b * x)

    def price_on_curve(self, point: Point, x: np.ndarray, low: Any, high: Any) -> np.ndarray:
        b = _nonzero(self.b)
        return point.P + np.log1p(b * (x - point.X) / point.bend) / b
