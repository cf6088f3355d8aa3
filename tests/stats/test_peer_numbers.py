"""What R's spdep 1.2-7 and spatialreg 1.2-6 give on the bundled Columbus data."""

import numpy as np
import pytest

import jaxspatial as js

DATA, W = js.datasets.columbus()
CRIME = DATA.set_index("POLYID")["CRIME"]


def columbus(**terms):
    return js.SpatialRegression(
        "CRIME ~ INC + HOVAL", DATA, weights=W, unit="POLYID", **terms
    ).fit()


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (lambda: js.stats.moran(CRIME, W)[:3], [0.48577091366, -0.020833333333, 0.0089911213218]),
        (
            lambda: js.stats.getis_ord(CRIME, W)[:3],
            [0.12272424538, 0.097789115646, 3.3839715585e-05],
        ),
        (
            lambda: js.stats.local_getis_ord(CRIME, W)["z"][:5],
            [-1.432779654, -1.3400080975, -0.77199868095, -0.13173336449, 0.8913072487],
        ),
        (
            lambda: js.stats.correlogram(CRIME, W, 4)["statistic"],
            [0.48577091366, 0.16130054662, -0.12084011318, -0.30829711458],
        ),
        (
            lambda: js.stats.moran_residuals(columbus(lag=False))[:3],
            [0.21237415252, -0.033268284347, 0.0083948527856],
        ),
        (
            lambda: js.stats.lm_tests(columbus(lag=False))["statistic"],
            [4.6111258443, 7.8556754071, 0.033514107058, 3.2780636698, 7.8891895142],
        ),
    ],
    ids=["moran", "G", "G*", "correlogram", "residual moran", "LM"],
)
def test_statistics_match_spdep(found, expected):
    np.testing.assert_allclose(found(), expected, rtol=1e-8)


def test_tests_after_a_lag_fit_match_spatialreg():
    lag = columbus()
    assert js.stats.lm_tests(lag)["statistic"].item() == pytest.approx(0.19183844317, rel=1e-5)
    assert js.stats.breusch_pagan(lag)["statistic"] == pytest.approx(10.8554833483, rel=1e-5)
    z = 0.40388968762 / 0.1207131336
    assert js.stats.wald(lag, "rho_lag")["statistic"] == pytest.approx(z**2, rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("small", "large", "logliks", "df"),
    [
        ({}, {"durbin": True}, (-183.1682800364, -182.0161164435), 2),
        ({}, {"error": True}, (-183.1682800364, -183.0731254613), 1),
        ({"lag": False, "error": True}, {"durbin": True}, (-184.1552046719, -182.0161164435), 2),
    ],
    ids=["lag in Durbin", "lag in both", "common factor"],
)
def test_likelihood_ratios_match_spatialreg(small, large, logliks, df):
    test = js.stats.likelihood_ratio(columbus(**small), columbus(**large))
    assert list(test[:2]) == pytest.approx([2 * (logliks[1] - logliks[0]), df], abs=1e-6)
