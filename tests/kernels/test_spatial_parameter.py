import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspatial as js

pytestmark = pytest.mark.usefixtures("x64")
POINTS = np.random.default_rng(0).random((320, 2))
GRAPHS = {
    "columbus": lambda: js.datasets.columbus()[1].row_standardized(),
    "tiny weights": lambda: js.Weights(1e-12 * js.Weights.lattice(5, 5).sparse),
    "large lattice": lambda: js.Weights.lattice(18, 18, "queen").row_standardized(),
    "large and directed": lambda: js.Weights.knn(POINTS, 4).row_standardized(),
}


def exact(weights, rho):
    values = np.linalg.eigvals(weights.sparse.toarray())
    return np.log(np.abs(1 - rho[:, None] * values)).sum(axis=1)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_table_is_right_up_to_both_bounds(graph):
    weights = GRAPHS[graph]()
    table = js.log_determinant(weights, periods=3)
    low, high = table.bounds
    rho = low + (high - low) * stats.logistic.cdf(np.linspace(-19, 19, 301))
    found = jax.jit(lambda table, rho: table(rho))(table, np.r_[rho, low, 2 * high, np.nan])
    np.testing.assert_allclose(
        found, np.r_[3 * exact(weights, rho), -np.inf, -np.inf, np.nan], atol=5e-3
    )


def test_the_table_has_the_right_slope():
    weights = GRAPHS["columbus"]()
    w = weights.sparse.toarray()
    slope = -np.trace(np.linalg.solve(np.eye(49) - 0.6 * w, w))
    assert jax.jit(jax.grad(js.log_determinant(weights)))(0.6) == pytest.approx(slope, rel=1e-5)


def bumps(rho, centres, sd, xp=jnp):
    return xp.logaddexp(*(-(((rho - centres[k]) / sd) ** 2) / 2 for k in range(2)))


@jax.jit
def last_draws(table, centres, sd):
    kernel = js.kernels.spatial_parameter(lambda r: bumps(r, centres, sd), log_determinant=table)

    def chain(keys):
        return jax.lax.scan(lambda state, key: kernel.step(key, state), kernel.init(0.0), keys)

    return jax.vmap(chain)(jax.random.split(jax.random.key(0), (1000, 60)))


@pytest.mark.parametrize(
    ("centres", "sd"),
    [((0, 0), 100.0), ((0.9, 0.9), 0.1), ((-0.6, 0.5), 0.1), ((1 - 1e-6, 1 - 1e-6), 1e-6)],
)
def test_draws_match_quadrature(centres, sd):
    weights, centres = GRAPHS["columbus"](), np.array(centres, dtype=float)
    table = js.log_determinant(weights)
    (draws,), info = jax.device_get(last_draws(table, centres, sd))
    grid = np.linspace(max(table.bounds[0], centres[0] - 9 * sd), 1, 4001)[1:-1]
    heights = exact(weights, grid) + bumps(grid, centres, sd, np)
    mass = np.cumsum(np.exp(heights - heights.max()))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 0.001
    assert info.is_finite.all()
    np.testing.assert_array_equal(info.near_bound[:, -1], draws > 0.999)


def test_bad_input_is_named_and_a_missing_density_is_flagged():
    weights = GRAPHS["columbus"]()
    table = js.log_determinant(weights)
    with pytest.raises(js.InputError, match="log_determinant"):
        js.kernels.spatial_parameter(jnp.sin, log_determinant=weights)
    with pytest.raises(js.InputError, match="no links"):
        js.log_determinant(np.zeros((3, 3)))
    kernel = js.kernels.spatial_parameter(lambda rho: rho * np.ones(3), log_determinant=table)
    with pytest.raises(js.InputError, match="between"):
        kernel.init(1.5)
    with pytest.raises(js.InputError, match="one number"):
        jax.jit(kernel.step)(jax.random.key(0), kernel.init(0))
    kernel = js.kernels.spatial_parameter(lambda rho: np.nan * rho, log_determinant=table)
    state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(0))
    assert np.isnan(state.position)
    assert not info.is_finite
