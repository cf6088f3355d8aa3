"""Nested R-hat, and the compiled diagnostics against those with exact ranks."""

import numpy as np
import pytest
from scipy import signal, stats

from jaxspatial.diagnostics import binned
from jaxspatial.diagnostics.convergence import diagnose
from jaxspatial.diagnostics.draws import diagnose_variables
from jaxspatial.results.summaries import describe, describe_variables


def chains(correlation, shape=(128, 401), seed=0):
    noise = np.random.default_rng(seed).standard_normal((shape[0], 200 + shape[1]))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 200:]


def test_nested_r_hat_follows_its_definition():
    x = chains(0.5, (32, 10)) + 0.3 * (np.arange(32) % 4)[:, None]
    scores = stats.norm.ppf((stats.rankdata(x).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4))
    groups = np.array([scores[k::4].reshape(16, 5) for k in range(4)])  # chains cut in two
    within = groups.mean(axis=2).var(axis=1, ddof=1) + groups.var(axis=2, ddof=1).mean(axis=1)
    expected = np.sqrt(1 + groups.mean(axis=(1, 2)).var(ddof=1) / within.mean())
    assert diagnose(x[None], 4)["r_hat_nested"][0] == pytest.approx(expected, rel=1e-12)


SHAPES = {
    "normal": lambda x: x,
    "far from zero": lambda x: 1e12 + 1e3 * x,
    "tiny": lambda x: 1e-200 * x,
    "heavy tails": lambda x: stats.cauchy.ppf(stats.norm.cdf(x)),
    "crowding zero": lambda x: np.exp(8 * x),
    "chains apart": lambda x: x + 0.4 * (np.arange(len(x)) % 8)[:, None],
    "unequal spreads": lambda x: x * (1 + np.arange(len(x)) % 2)[:, None],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("correlation", [-0.3, 0.9])
def test_binned_ranks_give_the_same_diagnostics(shape, correlation, x64):
    x = SHAPES[shape](chains(correlation))
    found, exact = binned.diagnose(x, 0, 8), diagnose(x[None], 8)
    for name, value in exact.items():
        np.testing.assert_allclose(found[name], value, rtol=0.02 if "ess" in name else 5e-4)


def test_what_bins_cannot_rank_is_ranked_exactly():
    x = chains(0.5)
    awkward = np.stack([x.round(), 0 * x, np.where(x > 3, np.inf, x), np.maximum(x, 0)], axis=-1)
    found = diagnose_variables([(awkward, None)], 8)
    assert found.pop("constant").tolist() == [False, True, False, False]
    np.testing.assert_equal(found, diagnose(np.moveaxis(awkward, 2, 0), 8))


@pytest.mark.parametrize("prob", [0.5, 0.9, 0.999])
def test_summaries_that_sort_only_some_draws_are_exact(prob):
    x = chains(0.5, (128, 385))
    misleading = np.where(np.arange(x.size).reshape(x.shape) % 3 == 0, x + 9, x)  # for a subsample
    draws = np.stack([x, np.exp(8 * x), x.round(), misleading, np.where(x > 3, np.nan, x)])
    found = describe_variables([(np.moveaxis(draws, 0, 2), None)], prob)
    for name, values in describe(draws, prob).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, err_msg=name)
    np.testing.assert_array_equal(found["median"], np.median(draws, axis=(1, 2)))
