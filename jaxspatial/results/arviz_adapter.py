"""The one place that knows ArviZ 0.x from ArviZ 1.x."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxspatial._optional import require


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """Copies of the non-empty groups, in the container that the installed ArviZ uses."""
    arviz = require("arviz", "arviz")
    copies = {name: group.copy(deep=True) for name, group in groups.items() if group.data_vars}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)
