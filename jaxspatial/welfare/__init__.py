"""Who gains from a change of tariff, and by how much."""

from jaxspatial.welfare.demand import LinearDemand, LogLinearDemand
from jaxspatial.welfare.measures import (
    compensating_variation,
    consumer_surplus,
    equivalent_variation,
    incidence,
)
from jaxspatial.welfare.results import Incidence
from jaxspatial.welfare.tariff import BlockTariff

__all__ = [
    "BlockTariff",
    "Incidence",
    "LinearDemand",
    "LogLinearDemand",
    "compensating_variation",
    "consumer_surplus",
    "equivalent_variation",
    "incidence",
]
