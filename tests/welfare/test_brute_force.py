"""Welfare against a search that knows only the direct utility function and the bill."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import jaxspatial as js
from jaxspatial.welfare import batches

welfare = js.welfare
CASES = 60


def log_linear_utility(scale, a, b):
    """Hausman's indirect utility, at the price that makes a bundle the demanded one."""

    def utility(x, z):
        p = np.ones_like(x)
        for _ in range(9):
            m = z + p * x
            p = p * np.exp(-np.log(scale * p**a * m**b / x) / np.minimum(a + b * p * x / m, -0.05))
        m = z + p * x
        value = special.boxcox(m, 1 - b) - scale * special.boxcox(p, 1 + a)
        return np.where(np.abs(scale * p**a * m**b / x - 1) < 1e-9, value, -np.inf)

    return utility


def linear_utility(c, a, b):
    def utility(x, z):
        p = (x - c - b * z) / (a + b * x)
        return np.where(a + b * x < 0, np.exp(-b * p) * (x + a / b) / b, -np.inf)

    return utility


def search(utility, tariff, income):
    """The highest utility and its quantity, by golden sections in every block."""
    prices, thresholds, fixed = tariff
    starts = np.vstack([np.zeros(CASES), *thresholds])
    widths = np.vstack([np.diff(starts, axis=0), np.full(CASES, np.inf)])

    def left(x):
        blocks = zip(prices, starts, widths, strict=True)
        return income - fixed - sum(p * np.clip(x - start, 0, width) for p, start, width in blocks)

    low = starts + 1e-12
    high = starts + np.minimum(widths, np.maximum(left(starts), 0) / prices)
    for _ in range(48):
        inner = np.stack([high - 0.618 * (high - low), low + 0.618 * (high - low)])
        values = utility(inner, left(inner))
        down = (values[0] > values[1]) | (np.isinf(values[1]) & (inner[1] > 8))
        low, high = np.where(down, low, inner[0]), np.where(down, inner[1], high)
    values = np.where(left(low) > 0, utility(low, left(low)), -np.inf)
    return values.max(axis=0), low[values.argmax(axis=0), np.arange(CASES)]


def matching_income(utility, tariff, target, income):
    def gap(m):
        return search(utility, tariff, m)[0] - target

    return optimize.newton(gap, income, tol=1e-7, maxiter=25)


def random_tariff(rng, blocks, order):
    prices = rng.uniform(0.5, 2.0, (blocks, CASES))
    prices = {"rising": np.sort(prices, 0), "falling": -np.sort(-prices, 0), "mixed": prices}[order]
    thresholds = 2 + rng.uniform(0.5, 4, (blocks - 1, CASES)).cumsum(axis=0)
    return prices, thresholds, rng.uniform(0, 3, CASES)


def random_demand(rng, form, income):
    typical = rng.uniform(2, 9, CASES)
    if form == "linear":
        a, b = rng.uniform(-7, -2, CASES), rng.choice([-1, 1, 1], CASES) * rng.uniform(0.01, 0.05)
        coefficients = typical - 2 - a - b * income, a, b
        return welfare.LinearDemand(*coefficients), linear_utility(*coefficients)
    a, b = rng.uniform(-1.6, -0.6, CASES), rng.uniform(-0.3, 1.2, CASES)
    a[::4], b[::3], b[1::10] = -1, 1, 0
    coefficients = typical / income**b, a, b
    return welfare.LogLinearDemand(*coefficients), log_linear_utility(*coefficients)


def as_tariff(tariff):
    return welfare.BlockTariff(list(tariff[0]), list(tariff[1]), tariff[2])


@pytest.mark.parametrize("form", ["log-linear", "linear"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((2, "rising"), (4, "rising")),
        ((3, "falling"), (2, "falling")),
        ((5, "mixed"), (3, "mixed")),
        ((1, "rising"), (4, "mixed")),
    ],
)
def test_variations_equal_those_found_by_search(form, old, new):
    rng = np.random.default_rng([old[0], new[0], len(form)])
    income = rng.uniform(80, 150, CASES)
    demand, utility = random_demand(rng, form, income)
    before, after = random_tariff(rng, *old), random_tariff(rng, *new)
    with np.errstate(all="ignore"):
        (u0, x0), (u1, x1) = search(utility, before, income), search(utility, after, income)
        equivalent = matching_income(utility, before, u1, income) - income
        compensating = income - matching_income(utility, after, u0, income)
    inputs = demand, as_tariff(before), as_tariff(after), income
    np.testing.assert_allclose(welfare.equivalent_variation(*inputs), equivalent, atol=1e-6)
    np.testing.assert_allclose(welfare.compensating_variation(*inputs), compensating, atol=1e-6)
    assert ((x0 > before[1]).sum(axis=0) != (x1 > after[1]).sum(axis=0)).any()
    assert (np.abs(x1 - after[1]) < 1e-6).any() == (new[1] != "falling")


@pytest.mark.parametrize("order", ["rising", "falling", "mixed"])
def test_surplus_is_the_largest_area_under_demand_less_the_bill(order):
    rng = np.random.default_rng(1)
    tariffs = [random_tariff(rng, 3, order) for _ in range(2)]
    x = np.geomspace(0.5, 40, 4000)[:, None]
    x = np.sort(np.vstack([np.tile(x, CASES), tariffs[0][1], tariffs[1][1]]), axis=0)
    level = rng.uniform(0.6, 1.6, CASES)
    inverse = {
        welfare.LogLinearDemand(level, -0.9, 0.4): (x / level / 100**0.4) ** (1 / -0.9),
        welfare.LinearDemand(6 * level, -3, 0.04): (6 * level + 4 - x) / 3,
    }
    for demand, price in inverse.items():
        area = integrate.cumulative_trapezoid(price, x, axis=0, initial=0)
        old, new = ((area - as_tariff(tariff).bill(x)).max(axis=0) for tariff in tariffs)
        found = welfare.consumer_surplus(demand, *map(as_tariff, tariffs), 100)
        np.testing.assert_allclose(found, new - old, atol=3e-5)


@pytest.mark.parametrize(
    ("form", "order"),
    [
        (welfare.LogLinearDemand, "rising"),
        pytest.param(welfare.LogLinearDemand, "mixed", marks=pytest.mark.slow),
        pytest.param(welfare.LogLinearDemand, "falling", marks=pytest.mark.slow),
        pytest.param(welfare.LinearDemand, "rising", marks=pytest.mark.slow),
        pytest.param(welfare.LinearDemand, "mixed", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("wild", [False, True])
def test_compiled_batches_agree_with_numpy_even_on_what_is_undefined(
    form, order, wild, monkeypatch
):
    rng, draws = np.random.default_rng(2), 250
    a = rng.uniform(-3, 0.1, (draws, 1)) if wild else rng.uniform(-1.2, -0.7, (draws, 1))
    b = rng.uniform(-0.5, 2, (draws, 1)) if wild else rng.uniform(0.1, 0.5, (draws, 1))
    a[::7], b[:: 5 if wild else draws] = -1, 1
    income = rng.uniform(12, 60, CASES) if wild else rng.uniform(80, 150, CASES)
    typical = rng.uniform(1, 12, (draws, CASES))
    if form is welfare.LinearDemand:
        demand = form(typical - 4 * a - b * income / 10, 4 * a, b / 10)
    else:
        demand = form(typical / income**b, a, b)
    tariffs = [as_tariff(random_tariff(rng, 3, order)) for _ in range(2)]

    def gains():
        if not wild:
            return welfare.equivalent_variation(demand, *tariffs, income)
        with pytest.warns(UserWarning, match="undefined in"):
            return welfare.equivalent_variation(demand, *tariffs, income, undefined="warn")

    careful, redone, gather = gains(), [], batches._gather
    monkeypatch.setattr(batches, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(batches, "_COMPILED_BATCH", 70 * CASES)
    monkeypatch.setattr(batches, "_gather", lambda *a: redone.extend(a[2]) or gather(*a))
    np.testing.assert_allclose(gains(), careful, rtol=0, atol=1e-10)
    assert len(redone) < (0.8 if wild else 0.2) * careful.size


@pytest.mark.filterwarnings("ignore:Welfare is undefined")
@pytest.mark.parametrize("order", ["rising", "falling", "mixed"])
def test_paying_the_variation_leaves_no_gain_even_at_large_budget_shares(order):
    rng, shape = np.random.default_rng(3), (100, CASES)
    a, b, income = (
        rng.uniform(-3, 0, shape),
        rng.uniform(-0.5, 2, shape),
        rng.uniform(12, 60, shape),
    )
    demand = welfare.LogLinearDemand(rng.uniform(1, 12, shape) / income**b, a, b)
    before, after = random_tariff(rng, 3, order), as_tariff(random_tariff(rng, 4, order))
    gain = welfare.equivalent_variation(demand, as_tariff(before), after, income, undefined="warn")
    paid = as_tariff((*before[:2], before[2] - np.nan_to_num(gain)))
    rest = welfare.compensating_variation(demand, paid, after, income, undefined="warn")
    # The way back slides along the other tariff, where it may meet the edge of the budget.
    defined = ~np.isnan(gain + rest)
    assert defined.mean() > 0.8
    assert np.isnan(rest[~np.isnan(gain)]).mean() < 0.005
    np.testing.assert_allclose(rest[defined], 0, atol=1e-10)
