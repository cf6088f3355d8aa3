import jax
import numpy as np
import pytest
from scipy import stats

import jaxspatial as js
from jaxspatial.kernels.truncated_block import truncated_quantile

pytestmark = pytest.mark.usefixtures("x64")
quantile = jax.jit(truncated_quantile)
SHARES = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])


@pytest.mark.parametrize("size", [4, pytest.param(15, marks=pytest.mark.slow)])
def test_gaussian_draws_have_the_dense_moments(size):
    rng, count = np.random.default_rng(size), 20_000
    x = rng.normal(size=(size + 3, size)) * np.logspace(-8, 8, size)
    precision, shift = x.T @ x, x.T @ rng.normal(2, 1, size + 3)
    kernel = js.kernels.gaussian(precision=precision, shift=shift)
    keys = jax.random.split(jax.random.key(0), count)
    (draws,), info = jax.jit(jax.vmap(kernel.step, (0, None)))(keys, kernel.init(shift))
    white = np.asarray(draws) @ (root := np.linalg.cholesky(precision))
    assert np.all(info.is_finite)
    assert np.abs(white.mean(axis=0) - np.linalg.solve(root, shift)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white.T) - np.eye(size)).max() < 4 * np.sqrt(2 / count)


def test_a_traced_precision_that_is_not_definite_is_flagged():
    def step(precision):
        kernel = js.kernels.gaussian(precision=precision, shift=np.ones(2))
        return kernel.step(jax.random.key(0), kernel.init(np.zeros(2)))

    assert not jax.jit(step)(np.array([[1.0, 2], [2, 1]]))[1].is_finite


@pytest.mark.parametrize("start", [-np.inf, -50, -3, -1e-3, 0, 2, 9.99, 10.01, 37, 300])
@pytest.mark.parametrize("width", [1e-3, 0.2, 5, np.inf])
def test_truncated_quantiles_are_scipys(start, width):
    end = start + width if np.isfinite(start) else width
    expected = stats.truncnorm.ppf(SHARES, start, end)
    for sign, shares in ((1, SHARES), (-1, 1 - SHARES)):
        low, high = np.sort([3 + sign * 2 * start, 3 + sign * 2 * end])
        found = sign * (quantile(3.0, 2.0, low, high, shares) - 3) / 2
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("distance", [1e5, 1e12, 1e200])
def test_far_from_the_mean_the_excess_is_exponential(distance):
    found = quantile(-distance, 1.0, 0.0, np.inf, SHARES)
    np.testing.assert_allclose(found * distance, stats.expon.ppf(SHARES), rtol=1e-8)


@pytest.mark.parametrize("mean", [0.0, -3.0, 20.0, -1e7])
@pytest.mark.parametrize("width", [1e-14, 0.99e-5, 1.01e-5])
def test_a_sliver_holds_a_truncated_exponential(mean, width):
    found, fall = np.asarray(quantile(mean, 1.0, 0.0, width, SHARES)) / width, -mean * width
    shares = np.expm1(-fall * found) / np.expm1(-fall) if fall else found
    np.testing.assert_allclose(shares, SHARES, rtol=0, atol=1e-9)


def test_truncated_draws_with_traced_bounds():
    @jax.jit
    def step(lower, upper):
        kernel = js.kernels.truncated_normal(mean=1, sd=2, lower=lower, upper=upper)
        return kernel.step(jax.random.key(1), kernel.init(np.zeros((5000, 4))))

    lower, upper = np.array([0, -np.inf, 81, 7]), np.array([2, -60, np.inf, 7])
    (draws,), info = jax.device_get(step(lower, upper))
    assert info.is_finite
    assert (draws[:, 3] == 7).all()
    for k in range(3):
        exact = stats.truncnorm((lower[k] - 1) / 2, (upper[k] - 1) / 2, 1, 2)
        assert stats.kstest(draws[:, k], exact.cdf).pvalue > 0.001
    assert not step(upper, lower)[1].is_finite


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("gaussian", {"precision": np.ones((2, 2)), "shift": [0, 0]}, "positive definite"),
        ("gaussian", {"precision": [[2, 1], [0, 2]], "shift": [0, 0]}, "symmetric"),
        ("gaussian", {"precision": np.eye(3), "shift": [0, 0]}, r"shape \(2, 2\)"),
        ("gaussian", {"precision": 1, "shift": 0}, "vector"),
        ("truncated_normal", {"mean": np.nan}, "missing"),
        ("truncated_normal", {"mean": 0, "sd": 0}, "positive"),
        ("truncated_normal", {"mean": 0, "lower": 1, "upper": 0}, "at most"),
        ("truncated_normal", {"mean": 0, "lower": None}, "must be a number"),
        ("truncated_normal", {"mean": [0, 0], "sd": [1, 1, 1]}, "broadcast"),
    ],
)
def test_bad_arguments_are_named(name, given, message):
    with pytest.raises(js.InputError, match=message):
        getattr(js.kernels, name)(**given)
