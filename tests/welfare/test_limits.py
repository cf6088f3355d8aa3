"""Where a tiny number stands in for zero."""

import numpy as np
import pytest

from jaxspatial import InputError, welfare


def test_a_free_block_without_an_end_is_finite_only_for_inelastic_demand():
    tariffs = welfare.BlockTariff(1.0), welfare.BlockTariff([0.0, 1.0], [np.inf])
    area = welfare.consumer_surplus(welfare.LogLinearDemand(3, -0.5), *tariffs, 100)
    assert area == pytest.approx(3 / 0.5)
    with pytest.raises(InputError, match="last block that after reaches is free"):
        welfare.consumer_surplus(welfare.LogLinearDemand(3, -1), *tariffs, 100)


def test_a_scale_of_demand_below_1e_100_is_not_clipped():
    tariffs = welfare.BlockTariff(1e-12), welfare.BlockTariff(2e-12)
    found = welfare.consumer_surplus(welfare.LogLinearDemand(1e-120, -10), *tariffs, 1e-9)
    assert found == pytest.approx(-1e-12 * (1 - 2**-9) / 9, rel=1e-9, abs=0)
