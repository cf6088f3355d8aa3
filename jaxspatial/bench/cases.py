"""The built-in benchmark cases, which the families supply."""

from jaxspatial.cases.family import Case
from jaxspatial.cases.registry import BENCHMARKS as CASES

__all__ = ["CASES", "Case"]
