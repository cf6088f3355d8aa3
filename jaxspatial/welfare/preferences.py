"""The preferences behind each form of demand, by Hausman's (1981) integration.

Both forms are linear on some scale, logarithmic or plain: X = constant + a·P + b·M. Capital
letters here are on that scale. Everything is computed relative to a point that the household
chooses, never through a level of utility, so that units and limits cost no accuracy.
"""

from typing import NamedTuple

import numpy as np

from jaxspatial.welfare.numerics import (
    Array,
    expm1,
    falling_root,
    is_compiled,
    log,
    log1p,
    namespace,
)

_TINY = 1e-100  # stands for zero in a logarithm or a divisor, where the limit is wanted
_GAP = 1e-6  # in log price; it moves welfare by about its square, as a share of the bill


def _nonzero(values: Array) -> Array:
    return namespace(values).where(values == 0, _TINY, values)


class Point(NamedTuple):
    """A bundle, with the straight budget line on which it would be chosen."""

    P: Array
    M: Array
    X: Array
    income: Array
    bend: Array  # what sets the curvature: the budget share, or the compensated slope


class Bracket(NamedTuple):
    """The prices on either side of a kink, and a guess between. Equal where there is no kink."""

    guess: Array
    low: Array
    high: Array
    steps: int | None


class Preferences:
    """Demand coefficients for a batch of households. `steps` is that of `falling_root`."""

    def __init__(self, constant: Array, a: Array, b: Array, steps: int | None) -> None:
        self.constant, self.a, self.b = constant, a, b
        self.xp, self.steps = namespace(constant), steps

    def demand(self, P: Array, M: Array) -> Array:
        """X on a straight budget line."""
        return self.constant + self.a * P + self.b * M

    @staticmethod
    def scaled(values: Array) -> Array:
        """Prices, incomes or quantities on the form's own scale."""
        raise NotImplementedError

    @staticmethod
    def plain(values: Array) -> Array:
        """The inverse of `scaled`."""
        raise NotImplementedError

    def point(self, P: Array, M: Array, X: Array, income: Array) -> Point:
        """The point at which X is demanded."""
        raise NotImplementedError

    def is_convex(self, point: Point) -> Array:
        """Whether the Slutsky condition holds."""
        raise NotImplementedError

    def settled(self, gap: Array) -> Array:
        """Whether the price at a kink is close enough, given the gap that it leaves in X."""
        return True

    def is_affordable(self, P: Array, M: Array, X: Array) -> Array:
        """Whether the other good's quantity is zero or more."""
        raise NotImplementedError

    def prefers(self, other: Point, point: Point) -> Array:
        """Whether `other` is better than `point`."""
        raise NotImplementedError

    def slide(self, point: Point, P: Array) -> tuple[Array, Array]:
        """The change in M, and the new X, along the indifference curve to another price.

        Past the end of the curve the change is NaN, and X is that at the end.
        """
        raise NotImplementedError

    def foresee(self, point: Point, P: Array) -> Array:
        """About the X that `slide` gives, at less cost."""
        return self.slide(point, P)[1]

    def rise(self, point: Point, change: Array) -> Array:
        """A change in M, as money."""
        raise NotImplementedError

    def price_at_bundle(self, x: Array, X: Array, left: Array, bracket: Bracket) -> Array:
        """The P at which a quantity is chosen with `left` to spend on the rest."""
        raise NotImplementedError

    def price_on_curve(self, point: Point, X: Array, bracket: Bracket) -> Array:
        """The P at which X is chosen on a point's indifference curve."""
        raise NotImplementedError


class LogLinear(Preferences):
    """Indirect utility is m¹⁻ᵇ/(1 − b) − scale · p¹⁺ᵃ/(1 + a)."""

    def __init__(self, constant: Array, a: Array, b: Array, steps: int | None) -> None:
        super().__init__(constant, a, b, steps)
        self.on_price, self.on_income = _nonzero(1 + a), _nonzero(1 - b)

    @staticmethod
    def scaled(values: Array) -> Array:
        return log(namespace(values).where(values <= 0, _TINY, values))

    @staticmethod
    def plain(values: Array) -> Array:
        return namespace(values).exp(values)

    def point(self, P: Array, M: Array, X: Array, income: Array) -> Point:
        return Point(P, M, X, income, self.xp.exp(P + X - M))

    def is_convex(self, point: Point) -> Array:
        return self.b * point.bend <= -self.a

    def settled(self, gap: Array) -> Array:
        return self.xp.abs(gap) <= (self.xp.abs(self.a) + _GAP) * _GAP

    def is_affordable(self, P: Array, M: Array, X: Array) -> Array:
        return P + X <= M

    def prefers(self, other: Point, point: Point) -> Array:
        gained = expm1(self.on_income * (other.M - point.M)) / self.on_income
        return gained > point.bend * expm1(self.on_price * (other.P - point.P)) / self.on_price

    def _move(self, point: Point, step: Array) -> tuple[Array, Array, Array]:
        """The change in M, the new X and the new budget share, whether convex there or not."""
        growth = point.bend * expm1(self.on_price * step)
        power = growth * (self.on_income / self.on_price)
        change = log1p(power) * (1 / self.on_income)
        share = (point.bend + growth) / self.xp.maximum(1 + power, 0)
        return change, point.X + self.a * step + self.b * change, share

    def _slide(self, point: Point, P: Array) -> tuple[Array, Array, Array]:
        step = P - point.P
        change, X, share = self._move(point, step)
        slope = self.a + self.b * share
        convex = (slope <= 0) & (share < np.inf)
        if is_compiled(X):
            return change, self.xp.where(convex, X, np.nan), slope
        if convex.all():
            return change, X, slope
        # The share moves one way along the curve, which ends where it reaches −a/b.
        last = -self.a / self.b
        ratio = (last / point.bend - 1) / (self.on_price - self.on_income * last)
        end = self._move(point, log1p(self.on_price * ratio) / self.on_price)[1]
        end = np.where(np.isnan(end) | (last <= 0), -np.inf * step, end)
        return np.where(convex, change, np.nan), np.where(convex, X, end), slope * convex

    def slide(self, point: Point, P: Array) -> tuple[Array, Array]:
        return self._slide(point, P)[:2]

    def foresee(self, point: Point, P: Array) -> Array:
        step, pull = P - point.P, self.b * point.bend
        curve = pull * (self.on_price - self.on_income * point.bend)
        return point.X + step * (self.a + pull + step * curve / 2)

    def rise(self, point: Point, change: Array) -> Array:
        return point.income * expm1(change)

    def price_at_bundle(self, x: Array, X: Array, left: Array, bracket: Bracket) -> Array:
        gap = self.constant - X

        def excess(P: Array) -> tuple[Array, Array]:
            spent = x * self.xp.exp(P)
            income = left + spent
            return gap + self.a * P + self.b * log(income), self.a + self.b * spent / income

        return falling_root(excess, *bracket)

    def price_on_curve(self, point: Point, X: Array, bracket: Bracket) -> Array:
        def excess(P: Array) -> tuple[Array, Array]:
            _, wanted, slope = self._slide(point, P)
            return wanted - X, slope

        return falling_root(excess, *bracket)


class Linear(Preferences):
    """Along an indifference curve, the compensated slope a + b·x grows as exp(b·p)."""

    @staticmethod
    def scaled(values: Array) -> Array:
        return values

    @staticmethod
    def plain(values: Array) -> Array:
        return values

    def point(self, P: Array, M: Array, X: Array, income: Array) -> Point:
        return Point(P, M, X, income, self.a + self.b * X)

    def is_convex(self, point: Point) -> Array:
        return point.bend <= 0

    def is_affordable(self, P: Array, M: Array, X: Array) -> Array:
        spent = P * X
        return spent <= M

    def prefers(self, other: Point, point: Point) -> Array:
        return self.slide(point, other.P)[0] < other.M - point.M

    def slide(self, point: Point, P: Array) -> tuple[Array, Array]:
        step = P - point.P
        t = self.b * step
        # (exp(t) − 1 − t)/t², by its series where the subtraction would lose digits.
        series = 1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))
        curve = self.xp.where(self.xp.abs(t) < 5e-3, series, (expm1(t) - t) / (t * t))
        shift = point.bend * step
        return step * (point.X + shift * curve), point.X + shift * (1 + t * curve)

    def rise(self, point: Point, change: Array) -> Array:
        return change

    def price_at_bundle(self, x: Array, X: Array, left: Array, bracket: Bracket) -> Array:
        return (x - self.constant - self.b * left) / (self.a + self.b * x)

    def price_on_curve(self, point: Point, X: Array, bracket: Bracket) -> Array:
        b = _nonzero(self.b)
        return point.P + log1p(b * (X - point.X) / point.bend) / b
