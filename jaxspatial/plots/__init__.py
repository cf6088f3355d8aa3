"""Plots. Each function returns a Matplotlib figure, and needs the `plot` extra."""

from jaxspatial.plots.costs import elasticities, violations
from jaxspatial.plots.draws import density, trace
from jaxspatial.plots.maps import map

__all__ = ["density", "elasticities", "map", "trace", "violations"]
