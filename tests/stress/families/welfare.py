"""Welfare against a search over every block and kink, one household at a time.

The search works where income and a typical price are 1. The library gets other units.
"""

import math

import numpy as np
from scipy import optimize, special

import jaxspatial as js
from stress.checks import close

COUNT = 150
REGIONS = 4
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


class LogLinear:
    def __init__(self, level, a, b):
        self.level, self.a, self.b = level, a, b

    def demand(self, p, m):
        return self.level * p**self.a * m**self.b if p else math.inf

    def utility(self, p, m):
        return special.boxcox(m, 1 - self.b) - self.level * special.boxcox(p, 1 + self.a)

    def price_of(self, x, left, highest):
        """The price at which x is chosen with `left` for other goods."""

        def excess(log_p):
            income = left + math.exp(log_p) * x
            return math.log(self.level / x) + self.a * log_p + self.b * math.log(income)

        return math.exp(optimize.brentq(excess, -700, math.log(highest) + 1e-9, xtol=1e-13))

    def without_income_effect(self):
        return LogLinear(self.level, self.a, 0)


class Linear(LogLinear):
    def demand(self, p, m):
        return self.level + self.a * p + self.b * m

    def utility(self, p, m):
        """The income that is as good at a price of 1, by integrating demand along the way."""
        q = (1 + p) / 2 + (1 - p) / 2 * NODES
        area = (1 - p) / 2 * WEIGHTS @ ((self.level + self.a * q) * np.exp(self.b * (1 - q)))
        return m * math.exp(self.b * (1 - p)) + area

    def price_of(self, x, left, highest):
        return (x - self.level - self.b * left) / (self.a + self.b * x)

    def without_income_effect(self):
        return Linear(self.level + self.b, self.a, 0)


def best(tastes, tariff, income):
    """The highest utility among the blocks' insides and the kinks where a household would stay."""
    prices, thresholds, fixed = tariff
    starts = [0.0, *thresholds[np.isfinite(thresholds)]]
    left, earlier, found = income - fixed, math.inf, []
    for price, start, end in zip(prices, starts, [*starts[1:], math.inf], strict=False):
        wanted = tastes.demand(price, left + price * start)
        if start <= wanted <= end:
            found.append(tastes.utility(price, left + price * start))
        elif wanted < start <= earlier:
            virtual = tastes.price_of(start, left, price)
            found.append(tastes.utility(virtual, left + virtual * start))
        left, earlier = left - price * (end - start), wanted
    return max(found)


def extra_income(tastes, tariff, rival, most):
    target = best(tastes, rival, 1)
    return optimize.brentq(lambda d: best(tastes, tariff, 1 + d) - target, -most, most, xtol=1e-16)


def draw_tariff(problem, name, bill, spread):
    """Prices and thresholds as (block, region), and fixed charges."""
    rng, blocks = problem.rng, problem.choose(f"blocks {name}", (1, 2, 3, 5))
    prices = spread ** rng.uniform(-1, 1, (blocks, REGIONS))
    order = problem.choose(f"prices {name}", ("rising", "falling", "mixed", "free at first"))
    if order != "mixed":
        prices = np.sort(prices, axis=0)[:: -1 if order == "falling" else 1]
    thresholds = bill * np.cumsum(rng.uniform(0.4, 2, (blocks - 1, REGIONS)), axis=0) / blocks**0.5
    is_free = order == "free at first" and blocks > 1
    if is_free:
        prices[0] = 0
    thresholds[is_free + rng.integers(2) :, 0] = np.inf
    return prices, thresholds, bill * rng.uniform(-0.3, 0.5, REGIONS)


def check(problem):
    form = problem.choose("form", ("log-linear", "linear"), (2, 1))
    near_one = 1 + problem.rng.choice([-1, 1]) * 10 ** problem.rng.uniform(-14, -3)
    a = -problem.choose("price", (problem.log_uniform("|a|", 0.03, 10), 1, near_one), (4, 1, 1))
    b = problem.choose("income", (problem.between("b", -0.5, 2), 0, 1, near_one), (4, 1, 1, 1))
    bill = problem.log_uniform("budget share", 1e-7, 0.02 * min(-a, -1 / a))
    spread = 2 ** min(1, -1 / a)
    tariffs = [draw_tariff(problem, name, bill, spread) for name in ("before", "after")]
    typical = bill * problem.rng.uniform(0.3, 2, REGIONS)
    money, quantity = problem.scale("unit of money"), problem.scale("unit of quantity")
    price = money / quantity
    if form == "linear":
        slopes = a * typical, b * typical
        levels = typical - sum(slopes)
        tastes = [Linear(*row) for row in zip(levels, *slopes, strict=True)]
        kind, level = js.welfare.LinearDemand, quantity * levels
        slopes = slopes[0] * quantity / price, slopes[1] * quantity / money
    else:
        tastes = [LogLinear(level, a, b) for level in typical]
        kind, level = js.welfare.LogLinearDemand, quantity * typical / price**a / money**b
        slopes = a, b
    before, after = (
        js.welfare.BlockTariff(list(price * prices), list(quantity * ends), money * fixed)
        for prices, ends, fixed in tariffs
    )
    measures = ["equivalent_variation", "compensating_variation", "consumer_surplus"]
    draws = problem.choose("draws", (1, 400_000), (49, 1))  # the second is enough to compile
    if draws > 1:
        measures = [problem.choose("measure", measures)]
    demand = kind(np.tile(level, (draws, 1)), *slopes)
    for measure in measures:
        expected = []
        for k, own in enumerate(tastes):
            old, new = ([part[..., k] for part in tariff] for tariff in tariffs)
            if measure == "compensating_variation":
                expected.append(-extra_income(own, new, old, 20 * bill))
            else:
                own = own.without_income_effect() if measure == "consumer_surplus" else own
                expected.append(extra_income(own, old, new, 20 * bill))
        found = getattr(js.welfare, measure)(demand, before, after, money)
        close(measure, found / money, expected, 1e-8 * bill + 2e-14)
