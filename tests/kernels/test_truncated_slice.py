import jax
import numpy as np
import pytest
from scipy import stats

import jaxspatial as js


@pytest.mark.parametrize(("lower", "upper"), [(0, np.inf), (-1, 2), (61, 70), (-np.inf, -200)])
def test_slice_moves_reach_the_truncated_normal(lower, upper, x64):
    kernel = js.kernels.truncated_normal(mean=1.0, sd=2.0, lower=lower, upper=upper, method="slice")
    start = kernel.init(np.full(20_000, np.clip(1.0, lower, upper)))
    keys = jax.random.split(jax.random.key(0), 60)
    state, info = jax.lax.scan(lambda state, key: kernel.step(key, state), start, keys)
    law = stats.truncnorm((lower - 1) / 2, (upper - 1) / 2, 1, 2)
    assert info.is_finite.all() and stats.kstest(state.position, law.cdf).pvalue > 1e-3


def test_a_slice_move_from_outside_the_bounds_is_reported(x64):
    kernel = js.kernels.truncated_normal(mean=0.0, lower=0.0, method="slice")
    state, info = kernel.step(jax.random.key(0), kernel.init(np.array([1.0, -1.0])))
    assert not info.is_finite and np.isnan(state.position).tolist() == [False, True]
