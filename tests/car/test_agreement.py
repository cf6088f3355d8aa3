"""The default sampler against published posteriors, NUTS and importance sampling."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stress.families import car
from stress.problem import Problem
from support import archipelago, assert_same_posterior, z_limit

import jaxspatial as js

CASEBOOK = Path(os.environ.get("JAXSPATIAL_DATA", "")) / "casebook"
needs_casebook = pytest.mark.skipif(not CASEBOOK.is_dir(), reason="needs JAXSPATIAL_DATA")


def assert_published(post, published):
    """Rows of (mean, sd, ESS, rounding) from another program."""
    ours, limit = post.summary(), z_limit(2 * len(published))
    for name, (mean, sd, ess, rounding) in published.items():
        error = sd * np.sqrt(1 / ess + 1 / ours.loc[name, "ess_bulk"])
        assert abs(ours.loc[name, "mean"] - mean) < limit * error + rounding, name
        assert abs(ours.loc[name, "sd"] - sd) < 1.5 * limit * error, name


def casebook(formula, table, graph, **options):
    data, weights = (
        pd.read_csv(CASEBOOK / f"{table}.csv"),
        js.Weights.read(CASEBOOK / f"{graph}.gal"),
    )
    return js.CARRegression(formula, data, weights=weights, unit=data.columns[0], **options)


def test_north_carolina_matches_pymc():
    data, weights = js.datasets.nc_sids()
    options = {"exposure": "EXP74", "priors": {"beta_sd": 5, "sigma": 5}}
    model = js.CARRegression("SID74 ~ NWPROP74", data, weights=weights, unit="FIPS", **options)
    assert model.scaling_factors == pytest.approx([0.5859796418794221])
    published = {
        "beta[Intercept]": (-0.6826, 0.1275, 1248, 0),
        "beta[NWPROP74]": (1.971, 0.332, 1060, 0),
        "sigma": (0.278, 0.0728, 1591, 0),
        "phi": (0.4021, 0.3233, 584, 0),
    }
    assert_published(model.sample(), published)


@needs_casebook
@pytest.mark.slow
def test_scotland_matches_morris_in_stan():
    options = {"exposure": "expected", "priors": {"beta_sd": 5, "sigma": 5}}
    post = casebook("observed ~ I(aff / 10)", "scotland_lip", "scotland_lip", **options).sample(
        4000
    )
    published = {
        "beta[Intercept]": (-0.217, 0.129, 1927, 5e-4),
        "beta[I(aff / 10)]": (0.365, 0.134, 2065, 5e-4),
        "sigma": (0.514, 0.0885, 739, 5e-4),
        "phi": (0.878, 0.144, 686, 5e-4),
    }
    assert_published(post, published)
    assert post.fitted_values().sel(unit=5).mean() == pytest.approx(13.8, abs=0.4)


@needs_casebook
@pytest.mark.slow
def test_scotlands_proper_car_matches_joseph_in_stan():
    priors = {"beta_sd": 1, "sigma": ("gamma_precision", 2, 2)}
    options = {"exposure": "expected", "spatial": "proper", "priors": priors}
    model = casebook("observed ~ scale(aff)", "scotland_lip", "scotland_lip_carstan", **options)
    published = {
        "beta[Intercept]": (-0.0117, 0.263, 964, 0),
        "beta[scale(aff)]": (0.272, 0.0944, 9052, 5e-4),
        "tau": (1.64, 0.498, 11371, 5e-3),
        "rho": (0.933, 0.0625, 5830, 5e-4),
    }
    assert_published(model.sample().derive(lambda d: d["sigma"] ** -2, name="tau"), published)


@needs_casebook
@pytest.mark.slow
def test_new_york_matches_morris_in_stan():
    options = {"exposure": "exposure", "priors": {"beta_sd": 1}}
    post = casebook("events ~ 1", "nyc_injuries", "nyc_injuries", **options).sample()
    published = {
        "beta[Intercept]": (-6.61, 0.0232, 2614, 5e-3),
        "sigma": (1.18, 0.0335, 401, 5e-3),
        "phi": (0.54, 0.04, 274, 5e-3),
    }
    assert_published(post, published)
    fitted = post.fitted_values().mean(("chain", "draw"))[[0, 499, 1899]]
    assert (np.abs(fitted - [1.43, 21.5, 1.0]) < 0.13 * np.array([0.966, 4.45, 0.757])).all()


def posed(family, spatial, rows, level, sigma):
    problem = Problem(f"{family} {spatial}", 0)
    links = archipelago(2).sparse.toarray()
    return problem, car.pose(problem, family, spatial, links, rows, level, sigma)


@pytest.mark.slow
@pytest.mark.parametrize("spatial", car.EFFECTS)
@pytest.mark.parametrize("family", car.FAMILIES)
def test_every_family_and_effect_matches_importance_sampling(family, spatial):
    """With rare events, very common ones, and no effect."""
    rare = 1 if family in car.FAMILIES[3:] else 0.2
    for level, sigma in [(rare, 0.7), (10_000, 0.7), (5, 0.0)]:
        car.compare(*posed(family, spatial, 3, level, sigma), draws=2000)


@pytest.mark.slow
@pytest.mark.parametrize("spatial", car.EFFECTS)
@pytest.mark.parametrize("family", car.FAMILIES)
def test_every_family_and_effect_matches_nuts(family, spatial):
    """The priors keep NUTS from the corners where it diverges, and the map has islands."""
    dense = posed(family, spatial, 3, 1, 0.6)[1]
    data = pd.DataFrame({"id": dense.unit, "y": dense.y, "x": dense.x[:, 1], "size": dense.size})
    options = {"family": family, "spatial": spatial, "join": "id"}
    if family not in car.FAMILIES[3:]:
        options["trials" if family == "binomial" else "exposure"] = "size"
    priors = {"sigma": 0.4} | ({"rho": (2, 4)} if spatial in ("leroux", "proper") else {})
    weights = js.Weights.from_sparse(dense.links, range(len(dense.links)))
    model = js.CARRegression("y ~ x", data, weights=weights, unit="id", priors=priors, **options)
    assert_same_posterior(model.sample(2000), model.sample(2000, method="nuts"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "numpyro"])
@pytest.mark.parametrize("spatial", ["bym2", "leroux"])
def test_the_other_methods_agree(spatial, method):
    data, weights = js.CARRegression.simulate(64, mean=2, sigma=0.6)
    priors = {"rho": (2, 4)} if spatial == "leroux" else {}
    options = {"exposure": "size", "spatial": spatial, "priors": priors}
    model = js.CARRegression("y ~ x", data, weights=weights, unit="id", **options)
    ours, theirs = model.sample(), model.sample(2000, method=method)
    assert_same_posterior(ours, theirs)
    a, b = (post.spatial_effects().mean(("chain", "draw")) for post in (ours, theirs))
    assert np.abs(a - b).max() < 0.1
