"""The effective-sample-size harness: any model × method × size, measured the same way."""

from jaxspatial.bench.harness import run
from jaxspatial.bench.report import Report

__all__ = ["Report", "run"]
