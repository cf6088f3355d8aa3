"""The range of a spatial parameter, against dense eigenvalues and known spectra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import jaxspatial as js
from jaxspatial.spatial import filters, spectrum
from jaxspatial.spatial.filters import SpatialFilter


def bounds(matrix):
    return SpatialFilter(sparse.csr_array(matrix)).bounds


def assert_just_inside(found, low, high):
    ratios = np.array(found) / (low, high)
    assert (ratios > 0.997).all(), ratios
    assert (ratios < 1 + 1e-9).all(), ratios


def earlier_sales(n):
    places = np.random.default_rng(0).random((n, 2))
    distances, links = cdist(places, places), np.zeros((n, n))
    for sale in range(1, n):
        nearest = distances[sale, :sale].argsort()[:4]
        links[sale, nearest] = 1 / len(nearest)
    return links


@pytest.mark.parametrize("n", [300, 301, 900])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_links_to_earlier_sales_have_no_eigenvalue_but_zero(n, scale):
    assert bounds(scale * earlier_sales(n)) == pytest.approx((-1 / scale, 1 / scale), abs=0)


@pytest.mark.parametrize("n", [300, 301])
def test_one_mutual_pair_sets_the_range_of_a_reducible_matrix(n):
    links = earlier_sales(n)
    links[0, 1] = 0.25
    assert bounds(links) == pytest.approx((-2, 2))


@pytest.mark.parametrize("n", [300, 420])
@pytest.mark.parametrize("kind", ["nearest", "random", "signed"])
@pytest.mark.parametrize("seed", range(3))
def test_complex_eigenvalues_set_no_bound(n, kind, seed):
    rng, scale = np.random.default_rng(seed), 1e12 ** (seed - 1)
    if kind == "nearest":
        links = js.Weights.knn(rng.random((n, 2)), 6).sparse.toarray()
    else:
        links = (rng.random((n, n)) < 5 / n) * (1 - np.eye(n))
    links = links * rng.uniform(-1 if kind == "signed" else 0.2, 1, (n, n))
    values = np.linalg.eigvals(links)
    real = scale * values.real[values.imag == 0]
    assert_just_inside(bounds(scale * links), 1 / real.min(), 1 / real.max())


@pytest.mark.parametrize("n", [299, 300, 301, 302])
def test_a_one_way_ring(n):
    assert_just_inside(bounds(np.roll(np.eye(n), 1, axis=1)), -1, 1)


@pytest.mark.parametrize("n", [200, 500])
def test_a_chain_that_leans_one_way(n):
    end = 1 / (0.6 * np.cos(np.pi / (n + 1)))
    assert_just_inside(bounds(0.9 * np.eye(n, k=1) + 0.1 * np.eye(n, k=-1)), -end, end)


def test_an_eigenvalue_that_is_not_found_warns(monkeypatch):
    monkeypatch.setattr(spectrum, "_LARGEST_DENSE", 0)
    with pytest.warns(UserWarning, match="may be narrower"):
        assert bounds(np.roll(np.eye(401), 1, axis=1))[0] < -0.99


def test_a_poor_first_estimate_is_corrected(monkeypatch):
    monkeypatch.setattr(filters, "_lanczos_range", lambda matrix: (-1.0, 1.0))
    links = js.Weights.lattice(18, 18, "queen").sparse
    values = np.linalg.eigvalsh(links.toarray())
    assert_just_inside(bounds(links), 1 / values[0], 1 / values[-1])


@pytest.mark.parametrize("size", [100, 1100])
def test_large_peer_groups_leave_room_near_one(size):
    spatial = SpatialFilter(sparse.csr_array((1 - np.eye(size)) / (size - 1)))
    assert_just_inside(spatial.bounds, 1 - size, 1)
    assert spatial.near_bound(np.array([0.95, 0.998, 0.9995])).tolist() == [False, False, True]
    assert spatial.rho(spatial.logit(0.9999)) == pytest.approx(0.9999, abs=1e-9)
