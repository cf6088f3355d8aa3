"""The likelihood by row under Student-t errors, against dense matrices and a fine grid."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import jaxspatial as js
from jaxspatial.models.regression.simulate import simulate
from jaxspatial.models.regression.student import pointwise
from jaxspatial.models.regression.student.innovations import Innovations
from jaxspatial.models.regression.student.line_integral import Lines, tail_reach

pytestmark = pytest.mark.filterwarnings("error:Integrating over")


def on_a_grid(errors, slopes, nu):
    """The log-density at t = 0 along a line, on a grid that is fine about every factor's peak."""
    errors, slopes = errors[slopes != 0], slopes[slopes != 0]
    t = np.unique(np.sinh(np.linspace(-22, 22, 4001)) - (errors / slopes)[:8, None])
    heights = -(nu + 1) / 2 * np.log1p((errors + slopes * np.r_[0, t][:, None]) ** 2 / nu).sum(1)
    return heights[0] - special.logsumexp(heights[1:], b=np.gradient(t))


@pytest.mark.parametrize("nu", [1, 1.5, 4, 30])
def test_the_integral_finds_the_peaks_of_outliers(nu):
    rng, size = np.random.default_rng(0), 1e4 if nu < 10 else 9
    errors, slopes = rng.standard_t(nu, (3, 24)), -rng.uniform(0.02, 0.9, (3, 24))
    slopes[0], slopes[2, ::2], slopes[1, ::6] = 1, 0, 0
    errors[0, :6] += size  # a shock to the row itself
    errors[1, 6:12] -= size  # to its neighbour
    errors[:, 12:18] += size * slopes[:, 12:18]  # a mistyped outcome
    nus = np.full(24, float(nu))
    expected = [on_a_grid(e, c, nu) for e, c in zip(errors.T, slopes.T, strict=True)]
    values = Lines(errors, slopes, nus, tail_reach(nus)).log_density()[0]
    assert values == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("layout", ["cross-section", "panel", "districts"])
def test_a_rows_likelihood_is_the_joint_density_over_its_integral(layout):
    data, w = simulate(16, periods=1 if layout == "cross-section" else 2)
    data.loc[7, "y"] += 30
    data = data.drop(index=[0, 9] if layout == "districts" else [])
    options = {"panel": {"time": "time"}, "districts": {"effects": "pooled"}}.get(layout, {})
    second = js.Weights.knn(np.random.default_rng(0).random((16, 2)), 2, ids=w.ids)
    options |= {"weights": w, "unit": "id", "error": True, "error_weights": second}
    problem = js.SpatialRegression("y ~ x1", data, errors="student_t", **options)._problem
    at = {"rho_lag": [0.6, -0.3], "rho_error": [-0.4, 0.5], "sigma2": [0.5, 2], "nu": [2.5, 12]}
    draws = xr.Dataset({name: (("chain", "draw"), [values]) for name, values in at.items()})
    draws["beta"] = ("chain", "draw", "term"), [[[1, 0.5], [0, 1]]]
    values = pointwise.log_likelihood(problem, Innovations(problem, draws, None, None))

    member = (data["id"].to_numpy()[:, None] == np.array(w.ids)).astype(float)
    share = member.T / member.sum(axis=0)[:, None]
    together = 2 * np.equal.outer(*[data["time"].to_numpy()] * 2) if layout == "panel" else 1
    lag, error = (together * (member @ x.row_standardized().sparse @ share) for x in (w, second))
    for k, (phi, tau, sigma2, nu) in enumerate(zip(*at.values(), strict=True)):
        a, b = np.eye(len(data)) - phi * lag, np.eye(len(data)) - tau * error
        e = b @ (a @ data["y"] - np.polyval(draws["beta"][0, k].values[::-1], data["x1"]))
        for row in (0, 3, 6, 7):
            column = (b @ a)[:, row]
            order = np.argsort(-np.abs(column))
            expected = on_a_grid(e[order] / sigma2**0.5, column[order], nu) - np.log(sigma2) / 2
            assert values[k, row] == pytest.approx(expected, abs=5e-4)


@pytest.mark.slow
def test_with_effects_it_uses_the_draws_that_kept_them():
    data, _ = simulate(16, periods=4)
    options = {"unit": "id", "time": "time", "effects": "fixed", "lag": False}
    post = js.SpatialRegression("y ~ x1", data, errors="student_t", **options).sample(400)
    values, effects = post.log_likelihood(), post.district_effects()
    at = post.draws.sel(chain=values["chain"], draw=values["draw"])
    x, y = (xr.DataArray(data[name].to_numpy(), dims="row") for name in ("x1", "y"))
    errors = y - at["beta"].sel(term="x1") * x - effects.sel(unit=values["unit"])
    nu, scale = at["nu"].values[..., None], at["sigma2"].values[..., None] ** 0.5
    expected = stats.t.logpdf(errors.transpose(*values.dims), nu, scale=scale)
    assert values.to_numpy() == pytest.approx(expected, abs=5e-4)
    assert post.log_likelihood(5).equals(values.sel(draw=post.log_likelihood(5)["draw"]))


def test_very_large_districts_are_refused():
    data, w = simulate(16, periods=400)
    options = {"weights": w, "unit": "id", "effects": "pooled", "errors": "student_t"}
    with pytest.raises(js.InputError, match="cross_validate"):
        pointwise.check_size(js.SpatialRegression("y ~ x1", data, **options)._problem)
