"""Minimum distance in sweeps and the tests of every model."""

from jaxspatial.cases.family import Estimator, Family, Usage
from jaxspatial.models.distance.model import MinimumDistancePanel

FAMILY = Family(
    stress="distance",
    estimators=(Estimator(MinimumDistancePanel),),
    usages={"distance": Usage(MinimumDistancePanel, options={"time": "year"})},
)
