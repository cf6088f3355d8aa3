"""Fast, exact samplers and estimators for spatial econometrics, in JAX.

The names in `__all__` are the public API. Every other module path is internal.
"""

from jaxspatial import bench, datasets, plots
from jaxspatial._errors import ConvergenceWarning, InputError, WeakInstrumentWarning
from jaxspatial._version import __version__
from jaxspatial.inference.fit import Fit
from jaxspatial.inference.posterior import Posterior, load
from jaxspatial.models.cost.custom import CostFunction
from jaxspatial.models.cost.model import CostSystem
from jaxspatial.models.cost.results import CostFit, CostPosterior
from jaxspatial.models.custom.model import LogDensityModel, NumPyroModel
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.models.ivcar.posterior import IVCARPosterior
from jaxspatial.models.ivcar.priors import IVCARPriors
from jaxspatial.regularity.certificate import Certificate
from jaxspatial.regularity.regions import Box, Points, Strings
from jaxspatial.weights.core import Weights

__all__ = [
    "IVCAR",
    "Box",
    "Certificate",
    "ConvergenceWarning",
    "CostFit",
    "CostFunction",
    "CostPosterior",
    "CostSystem",
    "Fit",
    "IVCARPosterior",
    "IVCARPriors",
    "InputError",
    "LogDensityModel",
    "NumPyroModel",
    "Points",
    "Posterior",
    "Strings",
    "WeakInstrumentWarning",
    "Weights",
    "__version__",
    "bench",
    "datasets",
    "load",
    "plots",
]
