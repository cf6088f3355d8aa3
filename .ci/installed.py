"""What must work from an installation with core dependencies only."""

import sys
import warnings
from importlib import resources

import jaxspatial as js

warnings.simplefilter("error", js.ConvergenceWarning)
assert js.__file__.startswith(sys.prefix), js.__file__
assert (resources.files("jaxspatial") / "py.typed").is_file()

data, w = js.datasets.columbus()
post = js.IVCAR("CRIME ~ INC + [HOVAL ~ DISCBD]", data, weights=w, unit="POLYID").sample()
post.save("run.nc")
assert js.load("run.nc").summary().equals(post.summary())
assert post.spatial_effects(10).shape == (4, 10, 49)
assert "tabular" in post.to_latex()
assert js.datasets.us_states().n == 48
assert js.sweep.run("ivcar", replications=1, progress=False).table["failed"].sum() == 0

needs = {
    "plot": lambda: js.plots.trace(post),
    "arviz": post.to_arviz,
    "geo": lambda: js.Weights.contiguity(data),
    "dask": lambda: js.sweep.run("ivcar", client="no scheduler"),
}
for extra, call in needs.items():
    try:
        call()
    except ModuleNotFoundError as error:
        assert f"pip install '.[{extra}]'" in str(error), error
    else:
        raise AssertionError(f"The {extra} extra is installed, or was not needed.")
