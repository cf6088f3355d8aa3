import jax
import numpy as np
import pytest
from scipy import stats

import jaxspatial as js

pytestmark = pytest.mark.usefixtures("x64")
COVARIANCE = np.array([[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 1]])
WALLS = np.array([[1e9, 0, 0], [-1e-9, 1e-9, 0], [-1, -1, -1], [0, 0, 0], [0, 0, 1]])
LOWER = np.array([3e8, 0, -4, -1, -np.inf])
START = np.array([0.5, 1, 0])
GIVEN = {"walls": WALLS, "lower": LOWER, "step_size": 0.3, "num_integration_steps": 4}


def logdensity(x):
    return -x @ np.linalg.inv(COVARIANCE) @ x / 2


def in_ball(x):
    return (x**2).sum(axis=-1) < 5


@pytest.mark.parametrize(
    ("check", "metric"), [pytest.param(None, None, marks=pytest.mark.slow), (in_ball, COVARIANCE)]
)
def test_draws_match_rejection_sampling(check, metric):
    def chain(keys, given):
        kernel = js.kernels.reflective_hmc(logdensity, check=check, **given)
        return jax.lax.scan(lambda state, key: kernel.step(key, state), kernel.init(START), keys)

    keys, given = jax.random.split(jax.random.key(0), (2000, 30)), {"inverse_mass_matrix": metric}
    (draws,), info = jax.device_get(jax.jit(jax.vmap(chain, (0, None)))(keys, GIVEN | given))
    exact = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 200_000)
    exact = exact[(exact @ WALLS.T >= LOWER).all(axis=1) & (check is None or check(exact))]
    assert (draws @ WALLS.T >= LOWER).all()
    assert info.is_allowed.all() == (check is None)
    assert info.acceptance_rate[info.is_allowed].mean() > 0.8
    for direction in [*np.eye(3), [-1, 1, 0], [1, 1, 1]]:
        assert stats.ks_2samp(draws @ direction, exact @ direction).pvalue > 0.001


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"walls": np.ones(3)}, "matrix"),
        ({"lower": np.zeros(2)}, r"shape \(5,\)"),
        ({"lower": 1}, "must start where walls"),
        ({"step_size": 0}, "positive"),
        ({"num_integration_steps": 2.5}, "whole number"),
        ({"inverse_mass_matrix": -np.ones(3)}, "positive definite"),
        ({"check": lambda x: x[0] > 1}, "where check is true"),
        ({"check": lambda x: x[0]}, "truth value"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(js.InputError, match=message):
        js.kernels.reflective_hmc(logdensity, **GIVEN | change).init(START)
