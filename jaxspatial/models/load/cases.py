"""Load studies take a series, which suits neither the harness nor sweeps."""

from jaxspatial.cases.family import Family

FAMILY = Family(stress="load")
