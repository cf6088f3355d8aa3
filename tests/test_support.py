"""The shared assertions can fail."""

import numpy as np
import pytest
import xarray as xr
from support import assert_same_posterior

import jaxspatial as js


def posterior(draws):
    return js.Posterior(xr.Dataset({"x": (("chain", "draw"), draws)}))


def test_agreement_needs_chains_that_mix_and_the_same_spread():
    one, other = np.random.default_rng(0).standard_normal((2, 4, 1000))
    assert_same_posterior(posterior(one), posterior(other))
    frozen = np.array([[-1.5], [-0.5], [0.5], [1.5]]) + 1e-3 * other
    for wrong in (frozen, 1.2 * other):
        for pair in [(one, wrong), (wrong, one)]:
            with pytest.raises(AssertionError):
                assert_same_posterior(*map(posterior, pair))
