"""Statistics where rounding, units or probes could spoil them."""

import numpy as np
import pandas as pd
import pytest
from stress.families.statistics import getis_ord_z
from stress.lagged import lm_error_after_lag

import jaxspatial as js

DATA, W = js.datasets.columbus()
CRIME = DATA.set_index("POLYID")["CRIME"]


@pytest.mark.parametrize("slope", [1, 0.3])
def test_the_lm_error_test_on_a_large_dense_band(slope):
    rng, n = np.random.default_rng(0), 620
    band = js.Weights.distance_band(rng.random((n, 2)), 0.3, 0.7, ids=range(n))
    w, x = band.row_standardized().sparse.toarray(), np.c_[np.ones(n), rng.normal(size=n)]
    y = np.linalg.solve(np.eye(n) - 0.4 * w, x @ [1, slope] + rng.normal(size=n))
    data = pd.DataFrame({"id": band.ids, "y": y, "x": x[:, 1]})
    fit = js.SpatialRegression("y ~ x", data, weights=band, unit="id").fit()
    g = np.linalg.solve(np.eye(n) - fit.params["rho_lag"] * w, w)
    exact = lm_error_after_lag(w, g, x, fit.params.to_numpy()[:2], fit.residuals().to_numpy())
    assert js.stats.lm_tests(fit)["statistic"].item() == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("scale", [1e-14, 1e12])
def test_local_tests_ignore_the_scale_of_the_weights(scale):
    kept = W.ids.drop([2, 3])  # which leaves an island
    plain, ties = W.subset(kept), (CRIME[kept] > 30) / 3
    scaled = js.Weights.from_sparse(scale * plain.sparse, plain.ids)
    for test in (js.stats.local_moran, js.stats.local_getis_ord):
        one, other = (test(ties, w, standardize=False, permutations=99) for w in (plain, scaled))
        other["statistic"] /= scale
        columns = ["statistic", "z", "p_permutation"]
        pd.testing.assert_frame_equal(one[columns], other[columns])


def test_g_of_a_variable_far_from_zero():
    values = CRIME[W.ids].to_numpy() + 1e10
    exact = getis_ord_z(W.sparse.toarray(), values)
    assert js.stats.getis_ord(values, W)["z"] == pytest.approx(exact, rel=1e-7)


def test_an_outlier_has_a_local_z_of_its_own():
    near, far = (js.stats.local_moran(CRIME.mask(CRIME.index == 5, v), W) for v in (1e3, 1e10))
    assert far["z"][5] == pytest.approx(near["z"][5], rel=1e-6)


def test_a_complete_graph_gives_moran_no_variance():
    found = js.stats.moran(CRIME, js.Weights.from_sparse(1 - np.eye(49), W.ids), permutations=99)
    assert found["variance"] == 0
    assert np.isnan(found["z"])
    assert found["p_permutation"] == 1
