"""Multipliers and probed traces against dense inverses."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import archipelago

import jaxspatial as js
from jaxspatial.linalg import probes
from jaxspatial.linalg.interpolant import Interpolant
from jaxspatial.linalg.selected_inverse import SelectedInverse
from jaxspatial.spatial import multipliers
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.spillover import build_spillover


def nearest(n):
    return js.Weights.knn(np.random.default_rng(2).random((n, 2)), 6, ids=range(n))


MATRICES = {
    "islands": lambda: archipelago(17, weighted=True).row_standardized().sparse,
    "tiny": lambda: 1e-12 * archipelago(17).sparse,
    "huge": lambda: 1e12 * nearest(320).sparse,
    "groups": lambda: sparse.csr_array(
        (np.kron(np.eye(3), np.ones((110, 110))) - np.eye(330)) / 109
    ),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_multipliers_over_the_whole_range_and_beyond(kind):
    spatial = SpatialFilter(MATRICES[kind]())
    (low, high), w = spatial.bounds, spatial.matrix.toarray()
    rho = np.r_[low * np.array([0.99, 0.5]), high * np.array([0, 0.3, 0.9, 0.9999, 1.01])]
    inverses = np.linalg.inv(np.eye(len(w)) - rho[:, None, None] * w)
    own, selected = np.einsum("rii->ri", inverses), SelectedInverse(spatial.matrix)
    np.testing.assert_allclose([selected.diagonal(r) for r in rho], own, rtol=1e-8)
    np.testing.assert_allclose(
        multipliers.diagonal_function(spatial, rho[2:5])(rho), own, rtol=1e-6
    )
    lags, close = inverses @ w / len(w), {"rtol": 2e-6, "atol": 2e-6 / high}
    np.testing.assert_allclose(
        multipliers.mean_own_lag(spatial, rho), np.einsum("rii->r", lags), **close
    )
    np.testing.assert_allclose(
        multipliers.mean_total_lag(spatial, rho), lags.sum(axis=(1, 2)), **close
    )


@pytest.mark.parametrize("rho", [-1.4, 0.99])
def test_a_large_fit_has_exact_multipliers(rho):
    w, rng = nearest(4100), np.random.default_rng(0)
    spatial, x = SpatialFilter(w.row_standardized().sparse), rng.normal(size=w.n)
    data = pd.DataFrame({"x": x, "id": w.ids})
    data["y"] = spatial.lu(rho).solve(1 + 2 * x + rng.normal(size=w.n))
    fit = js.SpatialRegression("y ~ x", data, weights=w, unit="id").fit()
    exact = spatial.lu(fit.params["rho_lag"]).solve(np.eye(w.n, 200)).diagonal()
    np.testing.assert_allclose(fit.multipliers()["estimate"][:200], exact, rtol=1e-8)


def test_a_failed_selected_inversion_gives_way_to_solves(monkeypatch):
    spatial = SpatialFilter(nearest(60).row_standardized().sparse)
    monkeypatch.setattr(SelectedInverse, "diagonal", lambda self, rho: np.ones(60))
    exact = np.linalg.inv(np.eye(60) - 0.5 * spatial.matrix.toarray()).diagonal()
    np.testing.assert_allclose(multipliers.diagonals(spatial, np.array([0.5]))[0], exact)


def test_an_interpolant_splits_its_range_and_warns_if_that_fails():
    x = np.linspace(-3, 3, 501)
    peaked = Interpolant(lambda x: 1 / (0.01 + x[:, None] ** 2), (-3, 3), lambda _, v: 1e-6 * v)
    np.testing.assert_allclose(peaked(x)[:, 0], 1 / (0.01 + x**2), rtol=1e-5)
    with pytest.warns(UserWarning, match="may be inaccurate"):
        Interpolant(lambda x: np.sign(x[:, None] - 0.1), (-3, 3), lambda *_: 1e-6)


@pytest.mark.parametrize(("rank", "is_exact"), [(2, True), (400, False)])
def test_probes_are_added_until_the_outcome_is_settled(rank, is_exact, monkeypatch):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(2000, rank)))[0]

    def found():
        return probes.probe(
            2000,
            lambda blocks: sum(np.sum((basis.T @ z) ** 2) for z in blocks),
            lambda trace: trace,
            budget=16_000,
            tolerance=0.02,
            what="the rank",
        )

    assert found().values == pytest.approx(rank, rel=0.02)
    assert found().used > 8
    assert np.isinf(found().used) == is_exact
    monkeypatch.setattr(probes, "_MOST_ENTRIES", 32_000)
    with pytest.warns(UserWarning, match="error of up to .* in the rank"):
        assert found().notes


@pytest.mark.parametrize("kind", ["near the bound", "slower than its spectrum"])
def test_spillovers_of_a_directed_map_converge(kind, x64):
    matrix, share = nearest(30).row_standardized().sparse, 0.9999
    if kind != "near the bound":
        matrix, share = sparse.csr_array(np.eye(30, k=1) + 1e-3 * np.eye(30, k=-2)), 0.2
    spatial = SpatialFilter(matrix)
    rho, b = share * spatial.bounds[1], np.ones((30, 1))
    x = jax.jit(lambda s, rho: s.solve(rho, b))(build_spillover(spatial), rho)
    np.testing.assert_allclose(x, np.linalg.solve(np.eye(30) - rho * matrix, b), rtol=1e-7)
