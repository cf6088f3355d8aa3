"""The histogram proposal finds its density wherever that lies."""

import numpy as np
import pytest
from scipy import stats

from jaxspatial.kernels.histogram import draw_from, fit_histogram


def proposals(log_density):
    histogram = fit_histogram(lambda t: log_density(t)[:, None], -30, 30)
    return draw_from(histogram, np.random.default_rng(0), (4000,))


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1e-4), (29.9, 1), (-70, 0.1), (0, 20)])
def test_it_zooms_and_widens(mean, sd):
    draws = proposals(stats.norm(mean, sd).logpdf)
    assert stats.kstest(draws, stats.norm(mean, sd).cdf).statistic < 0.04


def test_a_narrow_peak_between_grid_points_is_kept_beside_a_broad_one():
    draws = proposals(lambda t: np.logaddexp(-((t + 20) ** 2) * 8 - 30, -(((t - 10) / 0.02) ** 2)))
    assert np.median(draws) == pytest.approx(10, abs=0.01)
