"""Posterior predictive draws of the fitted rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js

STORED = Path(__file__).parents[1] / "stored"

pytestmark = pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")


def stored(name):
    return js.load(STORED / f"{name}_v1.nc")


@pytest.mark.parametrize("name", ["dynamic", "endogenous", "limited", "regression_gaps", "student"])
def test_replicates_have_the_labels_of_the_likelihood(name):
    post = stored(name)
    drawn = post.posterior_predictive(2)
    assert drawn.coords.identical(post.log_likelihood(2).coords)
    assert drawn.identical(post.posterior_predictive(2))
    assert not drawn.identical(post.posterior_predictive(2, seed=1))


def test_each_replicate_comes_from_its_own_draw_in_the_rows_order():
    data, w = js.datasets.columbus()
    post = js.SpatialRegression("CRIME ~ INC", data[::-1], weights=w, unit="POLYID").sample(50)
    quiet = post._replace(post.draws.assign(sigma2=1e-20 * post["sigma2"]), post.stats, post.info)
    drawn = quiet.posterior_predictive(5).isel(chain=2, draw=3)
    draw, ids = post.draws.sel(chain=drawn["chain"], draw=drawn["draw"]), drawn["unit"].to_numpy()
    system = np.eye(49) - float(draw["rho_lag"]) * w.subset(ids).row_standardized().sparse.toarray()
    trend = np.polyval(draw["beta"].to_numpy()[::-1], data.set_index("POLYID")["INC"][ids])
    assert drawn.to_numpy() == pytest.approx(np.linalg.solve(system, trend))


def test_draws_that_kept_their_effects_are_paired_with_them():
    post = stored("car_with_formula")
    level = 9.0 * (post.draws["chain"] + post.draws["draw"] // 7) % 2 + 6  # so noise is slight
    beta = post["beta"] + level * (post["beta"]["term"] == "Intercept")
    post = post._replace(post.draws.assign(beta=beta), post.stats, post.info)
    groups, means = (
        post.to_arviz(posterior_predictive=True, log_likelihood=False),
        post.fitted_values(),
    )
    drawn = groups.posterior_predictive["outcome"]
    assert drawn.shape == means.shape
    assert abs((drawn - means) / means**0.5).max() < 6
    assert groups.observed_data["outcome"].coords["unit"].equals(drawn.coords["unit"])
    assert not hasattr(groups, "log_likelihood")


@pytest.mark.slow
def test_an_unbalanced_frontier_with_dates_is_replicated_row_by_row():
    panel = js.SpatialFrontier.simulate(16, 3)[0][2:].sample(frac=1, random_state=0)
    panel = panel.assign(
        y=panel["y"] + 99 * panel["x"], day=pd.to_datetime(panel["year"], unit="D")
    )
    post = js.SpatialFrontier("y ~ x", panel, unit="firm", time="day").sample(50, warmup=100)
    groups = post.to_arviz(posterior_predictive=True)
    assert abs(groups.posterior_predictive["outcome"] - groups.observed_data["outcome"]).max() < 9


def test_a_posterior_with_no_rows_refuses():
    with pytest.raises(js.InputError, match="cannot predict its rows"):
        js.Posterior(stored("limited").draws).to_arviz(posterior_predictive=True)
