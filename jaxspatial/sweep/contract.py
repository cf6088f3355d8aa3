"""What a user's design and estimator return."""

from jaxspatial.cases.contract import Estimate, Sample

# A stored sweep knows a user's function by what it refers to, and these two by this module.
Estimate.__module__ = Sample.__module__ = __name__

__all__ = ["Estimate", "Sample"]
