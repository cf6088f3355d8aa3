"""Plots. Each function returns a Matplotlib figure, and needs the `plot` extra."""

from jaxspatial.plots.draws import density, trace
from jaxspatial.plots.maps import map

__all__ = ["density", "map", "trace"]
