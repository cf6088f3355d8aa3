import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.fft import dctn
from support import archipelago, car_covariance

import jaxspatial as js
from jaxspatial.linalg.car import CarStructure
from jaxspatial.linalg.dense import gaussian_draw, unpack
from jaxspatial.linalg.neighbors import pad
from jaxspatial.spatial.car_table import build_car_table

pytestmark = pytest.mark.usefixtures("x64")


def star(n):
    half = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return js.Weights.from_sparse(half + half.T)


GRAPHS = {
    "small archipelago": lambda: archipelago(weighted=True),
    "large archipelago": lambda: archipelago(22, weighted=True),
    "path": lambda: js.Weights.lattice(1, 600),
    "star": lambda: star(450),
    "pairs": lambda: js.Weights(sparse.kron(sparse.eye(210), [[0, 1], [1, 0]])),
    "boston": lambda: js.datasets.boston()[1],
    "tiny weights": lambda: js.Weights(js.Weights.lattice(21, 21).sparse * 1e-8),
}


def columns(n):
    noise = np.random.default_rng(0).standard_normal((n, 2))
    return np.linalg.qr(np.column_stack([np.ones(n), noise[:, 0].cumsum(), noise[:, 1]]))[0]


@pytest.mark.parametrize("name", GRAPHS)
def test_tables_agree_with_dense_algebra(name):
    w = GRAPHS[name]()
    a, covariance = columns(w.n), car_covariance(w)
    table = build_car_table(CarStructure(w), a)
    assert table.error < 1e-3
    assert table.mean_variance == pytest.approx(np.trace(covariance) / w.n, rel=1e-4)
    points = np.log(table.scale) + np.array([-45, -14.1, -7.3, -2.2, 0.1, 1.7, 5.3, 8.9])
    for t, logdet, gram in zip(points, *table.on_host(points), strict=True):
        matrix = np.eye(w.n) + np.exp(t) * covariance
        assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=2 * table.error + 1e-6)
        exact = a.T @ np.linalg.solve(matrix, a)
        size = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
        assert np.abs((gram - exact) / size).max() < 2 * table.error / w.n + 1e-7
    logdets, triangles = jax.jit(jax.vmap(type(table).at, (None, 0)))(table, points)
    for ours, host in zip((logdets, unpack(triangles)), table.on_host(points), strict=True):
        np.testing.assert_allclose(ours, host, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("side", [120, pytest.param(316, marks=pytest.mark.slow)])
def test_tables_agree_with_a_large_lattices_known_spectrum(side):
    a = columns(side**2)
    table = build_car_table(CarStructure(js.Weights.lattice(side, side)), a)
    along = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    mu = (along[:, None] + along).ravel()[1:]
    loadings = dctn(a.reshape(side, side, 3), axes=(0, 1), norm="ortho").reshape(-1, 3)[1:, 1:]
    points = np.linspace(-60, 60, 241)  # well beyond the panels
    worst = 0
    for t, logdet, gram in zip(points, *table.on_host(points), strict=True):
        worst = max(worst, abs(logdet - np.log1p(np.exp(t) / mu).sum()) / 2)
        exact = (mu / (mu + np.exp(t))) @ loadings**2
        if t < 30:  # beyond that, rounding in the columns' means is all that is left
            worst = max(worst, side**2 / 2 * np.abs(np.diag(gram)[1:] / exact - 1).max())
    assert worst <= table.error
    assert worst < 0.002


@pytest.mark.parametrize("w", [archipelago(weighted=True), star(12)], ids=["archipelago", "star"])
def test_effect_draws_have_the_exact_conditional_moments(w):
    graph, psi, sigma2 = CarStructure(w).graph(), 0.7, 1.9
    residual = np.random.default_rng(0).normal(3, 1, (w.n, 1))
    # A draw is affine in its noise, so unit vectors reveal its mean and covariance exactly.
    size = 2 * w.n + w.n_links // 2
    noise = np.eye(size, size + 1, 1)
    v = jax.jit(type(graph).draw)(graph, np.tile(residual, size + 1), psi, sigma2, noise)
    mean, root = np.asarray(v[:, :1]), np.asarray(v[:, 1:] - v[:, :1])
    prior = sigma2 * car_covariance(w)
    gain = prior @ np.linalg.inv(prior + psi * np.eye(w.n))
    np.testing.assert_allclose(mean, gain @ residual, atol=1e-7)
    np.testing.assert_allclose(root @ root.T, psi * gain, atol=1e-7)


def test_padding_a_hub_stays_sparse():
    matrix = star(500).sparse
    padded, x = pad(matrix), np.random.default_rng(0).standard_normal(500)
    assert padded.values.size + padded.extra_values.size < 3 * matrix.nnz
    np.testing.assert_allclose(jax.jit(type(padded).times)(padded, x), matrix @ x, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 7, 20])
def test_gaussian_draw_is_the_cholesky_one(n):
    rng = np.random.default_rng(n)
    root, (shift, noise) = rng.standard_normal((n, n + 3)), rng.standard_normal((2, n))
    precision = root @ root.T
    expected = np.linalg.solve(precision, shift)
    expected += np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    np.testing.assert_allclose(jax.jit(gaussian_draw)(precision, shift, noise), expected, 1e-9)
