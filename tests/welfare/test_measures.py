import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxspatial as js
from jaxspatial.welfare import (
    BlockTariff,
    LinearDemand,
    LogLinearDemand,
    compensating_variation,
    consumer_surplus,
    equivalent_variation,
    incidence,
)

BEFORE, AFTER = BlockTariff([0.05, 0.09], [386]), BlockTariff([0.04, 0.088], [386])
DEMAND = LogLinearDemand(scale=5.2, price=-0.88, income=0.3)
MEASURES = [equivalent_variation, compensating_variation, consumer_surplus]


@pytest.mark.parametrize(("scale", "expected"), [(5.2, 3.86), (3, 2.785164), (8, 3.910843)])
def test_at_the_kink_and_in_each_block(scale, expected):
    demand = LogLinearDemand(scale=scale, price=-0.88, income=0.3)
    found = equivalent_variation(demand, before=BEFORE, after=AFTER, income=400.0)
    assert type(found) is float
    assert found == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("offset", [0, 1e-15, -1e-11, 1e-9])
def test_unit_elasticities_are_cobb_douglas(offset):
    inputs = LogLinearDemand(0.1, -1 + offset, 1 - offset), BlockTariff(2), BlockTariff(1), 50
    expected = [50 * (2**0.1 - 1), 50 * (1 - 0.5**0.1), 5 * np.log(2)]
    assert [measure(*inputs) for measure in MEASURES] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("effect", [0, 1e-14, -1e-10])
@pytest.mark.parametrize("measure", MEASURES)
def test_linear_demand_priced_out_loses_its_triangle(measure, effect):
    found = measure(LinearDemand(10, -2, effect), BlockTariff(1), BlockTariff(9), 100)
    assert found == pytest.approx(-16, rel=1e-7)


@pytest.mark.parametrize("demand", [LogLinearDemand(500, 0, 0), LinearDemand(500, 0, 0)])
def test_a_fixed_quantity_gains_the_fall_in_its_bill(demand):
    expected = BEFORE.bill(500) - AFTER.bill(500)
    assert expected == pytest.approx(386 * 0.01 + 114 * 0.002)
    assert equivalent_variation(demand, BEFORE, AFTER, 400) == pytest.approx(expected)


def test_a_free_first_block_is_worth_its_old_price_to_those_who_use_it_all():
    free, demand = BlockTariff([0, 0.09], [386]), LogLinearDemand([5.2, 3.0], -0.88, 0.3)
    gains = equivalent_variation(demand, BEFORE, free, 400)
    assert gains[0] == pytest.approx(386 * 0.05)
    nearly = BlockTariff([1e-10, 0.09], [386])
    for measure in MEASURES:
        expected = measure(demand, BEFORE, nearly, 400)
        assert measure(demand, BEFORE, free, 400) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("prices", "thresholds"),
    [([0.05, 500], [3000]), ([0.05, 1e-4], [1e6]), ([0.05, 1e-4], [7000]), ([0.05, 9], [np.inf])],
)
@pytest.mark.parametrize("elasticities", [(-0.3, 1.0), (-2.5, 0.3), (-0.5, 1.8), (-1.5, -0.4)])
def test_a_block_out_of_reach_changes_nothing(prices, thresholds, elasticities):
    a, b = elasticities
    demand = LogLinearDemand(200 / 0.05**a / 400**b, a, b)
    inputs = BlockTariff(0.05), BlockTariff(0.04), 400
    if thresholds == [7000]:  # affordable, though it would take most of income
        demand = LogLinearDemand(20 / 0.05**-0.5 / 400**0.2, -0.5, 0.2)
    found = equivalent_variation(demand, BlockTariff(prices, thresholds), *inputs[1:])
    assert found == pytest.approx(equivalent_variation(demand, *inputs))


@given(
    st.floats(2, 10), st.floats(-9, 9), st.floats(-9, 9), st.floats(-3, 3), st.sampled_from([1, -1])
)
def test_units_fixed_charges_and_reversal(scale, money, quantity, charge, direction):
    m, q, prices = 10**money, 10**quantity, np.array([0.05, 0.09])[::direction]

    def setting(m, q):
        demand = LogLinearDemand(scale * q * (m / q) ** 0.88 / m**0.3, -0.88, 0.3)
        after = BlockTariff([0.04 * m / q, 0.088 * m / q], [300 * q], charge * m)
        return demand, BlockTariff(prices * m / q, [386 * q]), after, 400 * m

    demand, before, after, income = setting(1, 1)
    gain = equivalent_variation(demand, before, after, income)
    assert equivalent_variation(*setting(m, q)) / m == pytest.approx(gain, abs=1e-9)
    assert compensating_variation(demand, after, before, income) == -gain
    assert equivalent_variation(demand, before, before, income) == 0
    dearer = BlockTariff(prices, [386], charge)
    assert equivalent_variation(demand, before, dearer, income) == pytest.approx(-charge, abs=1e-9)


def test_regions_join_by_id_whatever_their_order_and_type():
    scale = pd.Series([5.2, 3, 8], [1001, 1003, 1005])
    prices = pd.DataFrame([[0.04, 0.08], [0.03, 0.07], [0.05, 0.02]], ["01005", "01001", "01003"])
    limits = pd.Series([386, 200, 300], [1003, 1005, 1001], dtype="Int64")
    income = pd.Series([500, 400, 300], [1005.0, 1003.0, 1001.0], dtype="float[pyarrow]")
    after = BlockTariff(prices, limits, {1001: 1, 1005: 3, 1003: 2})
    found = equivalent_variation(LogLinearDemand(scale, -0.88, 0.3), BEFORE, after, income)
    for k, region in enumerate(scale.index):
        own = BlockTariff(list(prices.loc[f"0{region}"]), [limits[region]], k + 1)
        demand = LogLinearDemand(scale[region], -0.88, 0.3)
        assert found[region] == pytest.approx(
            equivalent_variation(demand, BEFORE, own, income[region])
        )


def test_draws_broadcast_against_regions():
    alpha, income = np.array([-0.8, -0.9, -1.0]), pd.Series([300, 500], ["São Paulo", "Río Negro"])
    plain = equivalent_variation(
        LogLinearDemand(5.2, alpha[:, None], 0.3), BEFORE, AFTER, income.to_numpy()
    )
    single = equivalent_variation(LogLinearDemand(5.2, -0.9, 0.3), BEFORE, AFTER, 500)
    assert plain[1, 1] == pytest.approx(single)
    for draws in (alpha[:, None], xr.DataArray(alpha, dims="draw")):
        found = equivalent_variation(LogLinearDemand(5.2, draws, 0.3), BEFORE, AFTER, income)
        assert found.dims == ("draw", "unit")
        np.testing.assert_array_equal(found.sel(unit="Río Negro"), plain[:, 1])


def test_undefined_draws_are_counted_and_never_silent():
    demand = LogLinearDemand([5.2, 5.2, 900, 5.2], [-0.88, 0.2, -0.88, -0.5], 0.3)
    with pytest.raises(js.InputError, match=r"2 of 4 cases at positions 1, 2: in 1, the bill is"):
        equivalent_variation(demand, BEFORE, AFTER, 400)
    with pytest.warns(UserWarning, match="in 1, demand breaks the Slutsky condition"):
        found = equivalent_variation(demand, BEFORE, AFTER, 400, undefined="warn")
    assert list(np.isnan(found)) == [False, True, True, False]


def gain(demand=DEMAND, before=BEFORE, after=AFTER, income=400.0):
    return equivalent_variation(demand, before, after, income)


AB = pd.Series([400, 500], ["a", "b"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BlockTariff([1, 2, 3], [200, 100]), "thresholds must increase"),
        (lambda: BlockTariff([1, 2, 3], [AB, 450]), r"not above thresholds\[0\] for ids 'b'"),
        (lambda: BlockTariff([1, 2, 3], [np.inf, 9]), "thresholds must increase"),
        (lambda: BlockTariff([1, 2], [0]), "must be positive"),
        (lambda: BlockTariff([1, 2]), "one more price than thresholds"),
        (lambda: BlockTariff([-1, 2], [5]), "zero or more, not -1"),
        (lambda: BlockTariff([1, np.nan], [5]), "finite"),
        (lambda: BlockTariff([[1, 2], [3, 4]], [5]), "could be blocks or regions"),
        (lambda: BlockTariff("cheap"), "must hold numbers"),
        (lambda: LogLinearDemand(0, -1), "scale must be positive"),
        (lambda: gain(after=BlockTariff(0.05, fixed_charge=401)), "bill is above income: after"),
        (lambda: gain(income=5), "bill is above income"),
        (lambda: gain(LinearDemand(900, -10), before=BlockTariff(1)), "bill is above income"),
        (lambda: gain(LinearDemand(300, 10)), "Slutsky"),
        (lambda: gain(income=-1), "income must be positive"),
        (lambda: gain(income=None), "Pass income="),
        (lambda: gain(before=0.05), "before must be a BlockTariff"),
        (lambda: gain(after=BlockTariff({"a": 0.1}), income=AB), "no value for ids 'b'"),
        (lambda: gain(after=BlockTariff(AB / 1e4), income=AB[:1]), "has ids 'b'"),
        (lambda: gain(LogLinearDemand([3, 5], -1), income=AB), "cannot be joined"),
        (lambda: gain(LogLinearDemand([3, 5], -1), income=[1, 2, 3]), "do not broadcast"),
        (lambda: gain(income=AB.astype("Float64").where(AB < 450)), "not nan for ids 'b'"),
        (lambda: incidence(DEMAND, BEFORE, AFTER, AB / [1, 100]), "No draw is left for ids 'b'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
