import subprocess
import sys
from pathlib import Path

import pytest

import jaxspatial as js
from jaxspatial._optional import require

STORED = Path(__file__).parent / "stored"


def test_importing_changes_nothing_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxspatial
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
heavy = {"matplotlib", "arviz", "geopandas", "libpysal", "numpyro", "blackjax", "scipy.stats"}
print(sorted(heavy & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(ModuleNotFoundError, match=r"pip install '\.\[plot\]'"):
        require("not_installed.pyplot", "plot")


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
