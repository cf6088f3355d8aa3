"""What IVCAR says when the data do not suit it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import car_covariance

import jaxspatial as js

W = js.Weights(sparse.block_diag([js.Weights.lattice(side, 6).sparse for side in (8, 5, 3)]))
GROUP = W.components.to_numpy()
VALUES, VECTORS = np.linalg.eigh(car_covariance(W))
ROOT = (VECTORS * np.sqrt(np.maximum(VALUES, 0))) @ VECTORS.T


def draw(seed=0, spatial=1.0, noise=1.0, gap=0.0):
    z, e, u, v = np.random.default_rng(seed).standard_normal((4, W.n))
    z += GROUP
    x = 2 * z + e
    y = x + spatial * ROOT @ v + noise * (0.6 * e + 0.8 * u) + gap * (GROUP == 1)
    return pd.DataFrame({"y": y, "x": x, "z": z, "group": GROUP})


@pytest.mark.parametrize("call", ["sample", "fit"])
def test_different_levels_get_a_warning_and_a_note(call):
    model = js.IVCAR("y ~ x", draw(gap=2), weights=W)
    with pytest.warns(UserWarning, match="levels of the 3 connected groups look different"):
        result = getattr(model, call)()
    assert "look different" in " ".join(repr(result).split())


def test_the_remedy_removes_the_warning_and_finds_the_gap():
    post = js.IVCAR("y ~ C(group) + [x ~ z]", draw(gap=2), weights=W).sample()
    gap = post["beta"][..., 1]
    assert abs(gap.mean() - 2) < 3 * gap.std() < 1
    assert "levels" not in repr(post)


@pytest.mark.parametrize(("spatial", "noise"), [(0, 1), (1, 1), (1, 0.01)])
def test_equal_levels_rarely_look_different(spatial, noise):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(25):
            js.IVCAR("y ~ x + z", draw(seed, spatial, noise), weights=W).fit()
    assert [str(w.message) for w in caught if "levels" in str(w.message)] == []


@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
def test_columns_centred_within_components_get_a_warning():
    data = draw()
    centred = data - data.groupby("group").transform("mean")
    with pytest.warns(UserWarning, match="more closely than noise allows|floor") as caught:
        js.IVCAR("y ~ x", centred, weights=W).sample()
    assert "more closely than noise allows" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning", "ignore:The levels")
def test_noise_at_the_priors_floor_gets_a_warning_and_a_note():
    pairs = js.Weights(sparse.kron(sparse.eye(40), [[0, 1], [1, 0]]))
    x, v = np.random.default_rng(0).standard_normal((2, 80))
    data = pd.DataFrame({"x": x, "y": x + np.kron(v[:40], [1, -1])})
    with pytest.warns(UserWarning, match="at the default prior's floor"):
        post = js.IVCAR("y ~ x", data, weights=pairs).sample()
    assert post["omega"].median() < 1e-10
    assert "floor" in repr(post)


@pytest.mark.filterwarnings("ignore:The levels")
def test_a_fit_says_when_the_likelihood_is_higher_beyond_its_search():
    blocks = js.Weights(sparse.kron(sparse.eye(12), js.Weights.lattice(5, 5).sparse))
    x, u, v = np.random.default_rng(0).standard_normal((3, 12, 25))
    y = x + u + 0.3 * v.cumsum(axis=1)
    x, y = (column - column.mean(axis=1, keepdims=True) for column in (x, y))
    model = js.IVCAR("y ~ x", pd.DataFrame({"x": x.ravel(), "y": y.ravel()}), weights=blocks)
    with pytest.warns(UserWarning, match="is a local maximum"):
        assert model.fit().params["sigma2"] > 0.1


def test_doubtful_tables_get_a_warning_and_a_note(monkeypatch):
    monkeypatch.setattr("jaxspatial.spatial.car_table._ACCEPTABLE_ERROR", 1e-12)
    with pytest.warns(UserWarning, match="tables may be off"):
        fit = js.IVCAR("y ~ x", draw(spatial=2), weights=W).fit()
    assert "tables may be off" in " ".join(repr(fit).split())
