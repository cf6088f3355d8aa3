"""Monte Carlo sweeps: designs × estimators × replications, and the calibration of samplers."""

from jaxspatial.sweep.calibration import Calibration, calibrate
from jaxspatial.sweep.contract import Estimate, Sample
from jaxspatial.sweep.driver import run
from jaxspatial.sweep.results import Results, read

__all__ = ["Calibration", "Estimate", "Results", "Sample", "calibrate", "read", "run"]
