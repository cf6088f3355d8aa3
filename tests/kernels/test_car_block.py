import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import jaxspatial as js
from jaxspatial.linalg.car import CarStructure

pytestmark = pytest.mark.usefixtures("x64")


def archipelago():
    """Two components with unequal weights, and two islands."""
    parts = [js.Weights.lattice(3, 4).sparse, 3 * js.Weights.lattice(1, 5).sparse, np.zeros((2, 2))]
    return js.Weights(sparse.block_diag(parts))


def dense_posterior(weights, observed, precision, variance):
    w, labels = weights.sparse.toarray(), weights.components.to_numpy()
    degree = w.sum(axis=1)
    prior = np.diag(np.where(degree > 0, degree, w[w > 0].mean())) - w
    basis = linalg.null_space(1.0 * (np.unique(labels[degree > 0])[:, None] == labels))
    inner = basis.T @ (prior / variance + np.diag(precision)) @ basis
    covariance = basis @ np.linalg.solve(inner, basis.T)
    return covariance @ (precision * np.nan_to_num(observed)), covariance, prior


def exact_moments(weights, observed, precision, variance):
    """A draw is linear in its noise, so unit vectors give its covariance."""
    graph = jax.tree.map(jnp.asarray, CarStructure(weights, None).graph())
    noise = np.eye(graph.noise_size, graph.noise_size + 1, 1)
    columns = (np.tile(x[:, None], noise.shape[1]) for x in (observed, precision))
    draws = np.asarray(conditional(graph, *columns, variance, jnp.asarray(noise)))
    root = draws[:, 1:] - draws[:, :1]
    return draws[:, 0], root @ root.T


conditional = jax.jit(lambda graph, *rest: graph.conditional(*rest)[0])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("unseen", [[], [0, 5, 17], range(12, 17), range(19)])
def test_mean_and_covariance_are_those_of_dense_algebra(unseen, scale):
    rng, weights = np.random.default_rng(0), archipelago()
    observed, precision = scale * rng.normal(3, 1, 19), 10 ** rng.uniform(-3, 3, 19) / scale**2
    precision[list(unseen)] = 0
    mean, covariance, _ = dense_posterior(weights, observed, precision, 0.7 * scale**2)
    found = exact_moments(weights, observed, precision, 0.7 * scale**2)
    np.testing.assert_allclose(found[0], mean, atol=1e-6 * scale)
    np.testing.assert_allclose(found[1], covariance, atol=1e-6 * scale**2)


def test_one_very_precise_unit_does_not_loosen_the_rest():
    weights, observed, precision = archipelago(), np.linspace(1, 2, 19), np.ones(19)
    precision[3] = 1e8
    mean, covariance, _ = dense_posterior(weights, observed, precision, 1.0)
    precision[3] = 1e20
    found = exact_moments(weights, observed, precision, 1.0)
    np.testing.assert_allclose(found[0], mean, atol=1e-5)
    np.testing.assert_allclose(found[1], covariance, atol=1e-5)


@pytest.mark.slow
def test_public_draws_on_columbus_with_traced_arguments():
    weights, rng, count = js.datasets.columbus()[1].binary(), np.random.default_rng(1), 4000
    observed, precision = rng.normal(2, 1, 49), rng.gamma(0.5, 4, 49)
    observed[::7], precision[::7] = np.nan, 0

    def draw(key, observed, precision, variance):
        kernel = js.kernels.car(weights, observed=observed, precision=precision, variance=variance)
        return kernel.step(key, kernel.init(np.zeros(49)))

    many = jax.jit(jax.vmap(draw, (0, None, None, None)))
    keys = jax.random.split(jax.random.key(0), count)
    (v,), info = jax.device_get(many(keys, observed, precision, 2.0))
    mean, covariance, prior = dense_posterior(weights, observed, precision, 2.0)
    sd = np.sqrt(np.diag(covariance))
    assert info.converged.all()
    assert (info.rank == 48).all()
    assert np.abs(v.sum(axis=1)).max() < 1e-10
    assert np.abs((v.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(v.T) - covariance) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / count)
    np.testing.assert_allclose(info.roughness, np.sum(v @ prior * v, axis=1))

    (v,), info = many(keys, observed, -precision, 2.0)
    assert not info.converged.any()
    assert np.isnan(v).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": np.zeros(5)}, r"shape \(19,\)"),
        ({"observed": np.full(19, np.nan)}, "precision of zero"),
        ({"observed": pd.Series(np.zeros(19))[::-1]}, "weights.ids"),
        ({"precision": -1}, "not negative"),
        ({"precision": np.inf}, "finite"),
        ({"variance": 0}, "positive"),
        ({"variance": "one"}, "must be a number"),
        ({"weights": archipelago().row_standardized()}, "symmetric"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = {"weights": archipelago(), "observed": np.zeros(19), "precision": 1, "variance": 1}
    with pytest.raises(js.InputError, match=message):
        js.kernels.car(**given | change)
