"""Spatial autocorrelation statistics, and tests on fitted models."""

from jaxspatial.stats.autocorrelation import correlogram, getis_ord, moran
from jaxspatial.stats.comparison import hausman, wald
from jaxspatial.stats.dependence import pesaran_cd
from jaxspatial.stats.local import local_getis_ord, local_moran
from jaxspatial.stats.nested import likelihood_ratio
from jaxspatial.stats.regression import breusch_pagan, lm_tests, moran_residuals

__all__ = [
    "breusch_pagan",
    "correlogram",
    "getis_ord",
    "hausman",
    "likelihood_ratio",
    "lm_tests",
    "local_getis_ord",
    "local_moran",
    "moran",
    "moran_residuals",
    "pesaran_cd",
    "wald",
]
