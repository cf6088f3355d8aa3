"""Files of every format version keep opening, with what they gave when they were written."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from stored_fits import answers
from support import small_models

import jaxspatial as js

STORED = Path(__file__).parent / "stored"


def test_a_version_1_posterior_opens_whole():
    post = js.load(STORED / "ivcar_v1.nc")
    assert list(post) == ["beta", "first_stage", "omega", "sigma2_spatial"]
    assert post["beta"].shape == (2, 10, 3)
    assert post.info["method"] == "collapsed"
    assert list(post.summary().index[:3]) == ["beta[Intercept]", "beta[INC]", "beta[HOVAL]"]
    data, _ = js.datasets.columbus()
    expected = post["beta"].values[0, 0] @ [1, data["INC"][0], data["HOVAL"][0]]
    assert post.fitted_values(spatial=False).sel(unit=1)[0, 0] == pytest.approx(expected)
    assert post.spatial_effects().shape == (2, 10, 49)


def test_a_version_1_benchmark_report_opens_whole():
    table = js.bench.Report.read(STORED / "report_v1.json").table
    assert list(table.loc[0, ["model", "size", "method"]]) == ["ivcar", 144, "collapsed"]
    assert table["ess_bulk_per_s"][0] > 0


@pytest.mark.parametrize(
    ("name", "result", "expected"),
    [
        ("regression", lambda post: post.impacts()["mean"], 1.002882461),
        ("frontier", lambda post: post.efficiency()["absolute"], 0.847113319),
        ("car", lambda post: post.relative_risk().mean(("chain", "draw")).to_series(), 0.616810851),
        ("cost", lambda post: post.elasticity_table()["mean"], -0.870391071),
    ],
)
def test_so_do_the_other_families(name, result, expected):
    assert result(js.load(STORED / f"{name}_v1.nc")).iloc[0] == pytest.approx(expected)


def test_a_version_1_checkpoint_of_an_earlier_sampler_opens_and_is_left_whole(tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint_v1.nc", tmp_path))
    with pytest.raises(js.InputError, match=r"another release's sampler.*load opens the draws"):
        small_models()["ivcar"].sample(30, chains=2, checkpoint=path)
    assert path.read_bytes() == (STORED / "checkpoint_v1.nc").read_bytes()
    post = js.load(path)
    assert post["beta"].shape == (2, 10, 2)
    assert post.spatial_effects().shape == (2, 10, 36)


def test_a_version_1_sweep_opens_whole():
    results = js.sweep.read(STORED / "sweep_v1")
    assert results.missing == 0
    assert results.table["value"].iloc[0] == pytest.approx(0.689464903)
    assert set(results.replications()["replication"]) == {0, 1, 2}


@pytest.mark.parametrize(
    ("name", "cls", "expected"),
    [
        ("plain", js.Fit, 0.638923191),
        ("regression", js.SpatialFit, -1.12251559),
        ("distance", js.MinimumDistanceFit, 0.0644768249),
        ("cost", js.CostFit, -2.16546404),
        ("load", js.LoadFit, -0.00252169403),
    ],
)
def test_a_version_1_fit_opens_whole(name, cls, expected):
    fit = js.load(STORED / f"fit_{name}_v1.nc")
    assert type(fit) is cls
    assert answers(fit)[0]["estimate"].iloc[0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::jaxspatial.ConvergenceWarning")
def test_a_stored_checkpoint_resumes_to_the_draws_of_an_unbroken_run(tmp_path):
    data, w = js.datasets.columbus()
    model = js.SpatialRegression("CRIME ~ INC", data, weights=w, unit="POLYID")
    path = Path(shutil.copy(STORED / "checkpoint_regression_v1.nc", tmp_path))
    before = js.load(path)["beta"]
    resumed = model.sample(30, warmup=50, chains=2, checkpoint=path)["beta"]
    assert before.shape == (2, 10, 2)
    np.testing.assert_array_equal(resumed[:, :10], before)
    np.testing.assert_allclose(resumed, model.sample(30, warmup=50, chains=2)["beta"], rtol=1e-6)
