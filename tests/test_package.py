import subprocess
import sys

import pytest

from jaxspatial._optional import require


def test_importing_changes_nothing_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxspatial
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
heavy = {"matplotlib", "arviz", "geopandas", "libpysal", "numpyro", "blackjax", "scipy.stats"}
heavy |= {"distributed", "joblib", "jaxspatial.models.ivcar.cases"}
print(sorted(heavy & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(ModuleNotFoundError, match=r"pip install '\.\[plot\]'"):
        require("not_installed.pyplot", "plot")
