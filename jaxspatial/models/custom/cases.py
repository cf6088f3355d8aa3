"""A user's own models bring their own cases to the harness and to sweeps."""

from jaxspatial.cases.family import Family

FAMILY = Family(stress="custom")
