"""Fast, exact samplers and estimators for spatial econometrics, in JAX.

The names in `__all__` are the public API. Every other module path is internal.
"""

from jaxspatial import bench, datasets, plots
from jaxspatial._errors import ConvergenceWarning, InputError, WeakInstrumentWarning
from jaxspatial._version import __version__
from jaxspatial.inference.fit import Fit
from jaxspatial.inference.posterior import Posterior, load
from jaxspatial.models.custom.model import LogDensityModel, NumPyroModel
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.models.ivcar.posterior import IVCARPosterior
from jaxspatial.models.ivcar.priors import IVCARPriors
from jaxspatial.weights.core import Weights

__all__ = [
    "IVCAR",
    "ConvergenceWarning",
    "Fit",
    "IVCARPosterior",
    "IVCARPriors",
    "InputError",
    "LogDensityModel",
    "NumPyroModel",
    "Posterior",
    "WeakInstrumentWarning",
    "Weights",
    "__version__",
    "bench",
    "datasets",
    "load",
    "plots",
]
