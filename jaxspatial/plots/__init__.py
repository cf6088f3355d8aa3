"""Plots. Each function returns a Matplotlib figure, and needs the `plot` extra."""

from jaxspatial.plots.costs import cost_curve, elasticities, violations
from jaxspatial.plots.draws import density, trace
from jaxspatial.plots.dynamics import responses
from jaxspatial.plots.efficiency import efficiency_over_time, ranked_units
from jaxspatial.plots.load import load_shape, load_trend
from jaxspatial.plots.maps import map
from jaxspatial.plots.panel import coefficient_paths
from jaxspatial.plots.risk import exceedance_map, risk_map
from jaxspatial.plots.spatial import cluster_map, correlogram, likelihood, moran_scatter

__all__ = [
    "cluster_map",
    "coefficient_paths",
    "correlogram",
    "cost_curve",
    "density",
    "efficiency_over_time",
    "elasticities",
    "exceedance_map",
    "likelihood",
    "load_shape",
    "load_trend",
    "map",
    "moran_scatter",
    "ranked_units",
    "responses",
    "risk_map",
    "trace",
    "violations",
]
