"""Fast, exact samplers and estimators for spatial econometrics, in JAX.

The names in `__all__` are the public API. Every other module path is internal.
"""

from jaxspatial import bench, datasets, kernels, plots, stats, sweep, welfare
from jaxspatial._errors import ConvergenceWarning, InputError, WeakInstrumentWarning
from jaxspatial._version import __version__
from jaxspatial.models.car.model import CARRegression
from jaxspatial.models.car.priors import CARPriors
from jaxspatial.models.car.results import CARPosterior
from jaxspatial.models.cost.custom import CostFunction
from jaxspatial.models.cost.model import CostSystem
from jaxspatial.models.cost.results import CostFit, CostPosterior
from jaxspatial.models.custom.model import LogDensityModel, NumPyroModel
from jaxspatial.models.distance.model import MinimumDistancePanel
from jaxspatial.models.distance.results import MinimumDistanceFit
from jaxspatial.models.frontier.fit import FrontierFit
from jaxspatial.models.frontier.model import SpatialFrontier
from jaxspatial.models.frontier.restrictions import TranslogRegularity
from jaxspatial.models.frontier.results import FrontierPosterior
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.models.ivcar.priors import IVCARPriors
from jaxspatial.models.ivcar.results import IVCARFit, IVCARPosterior
from jaxspatial.models.limited.model import SpatialProbit, SpatialTobit
from jaxspatial.models.limited.results import LimitedPosterior
from jaxspatial.models.load.results import LoadFit
from jaxspatial.models.load.shifted import LoadSimulation
from jaxspatial.models.load.triple import TripleDifference
from jaxspatial.models.load.weeks import WeekBeforeAfter
from jaxspatial.models.regression.dynamic.results import DynamicFit, DynamicPosterior
from jaxspatial.models.regression.endogenous.results import EndogenousPosterior
from jaxspatial.models.regression.instrumented.results import InstrumentedFit
from jaxspatial.models.regression.mixing import Mixture
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.models.regression.results import SpatialFit, SpatialPosterior
from jaxspatial.models.regression.student.results import StudentPosterior
from jaxspatial.regularity.certificate import Certificate
from jaxspatial.regularity.regions import Box, Points, Strings
from jaxspatial.results.comparison import compare
from jaxspatial.results.display import to_latex
from jaxspatial.results.fit import Fit
from jaxspatial.results.loading import load
from jaxspatial.results.posterior import Posterior
from jaxspatial.results.side_by_side import Table, table
from jaxspatial.results.validation import CrossValidation, cross_validate
from jaxspatial.spatial.determinant_table import log_determinant
from jaxspatial.weights.core import Weights

__all__ = [
    "IVCAR",
    "Box",
    "CARPosterior",
    "CARPriors",
    "CARRegression",
    "Certificate",
    "ConvergenceWarning",
    "CostFit",
    "CostFunction",
    "CostPosterior",
    "CostSystem",
    "CrossValidation",
    "DynamicFit",
    "DynamicPosterior",
    "EndogenousPosterior",
    "Fit",
    "FrontierFit",
    "FrontierPosterior",
    "IVCARFit",
    "IVCARPosterior",
    "IVCARPriors",
    "InputError",
    "InstrumentedFit",
    "LimitedPosterior",
    "LoadFit",
    "LoadSimulation",
    "LogDensityModel",
    "MinimumDistanceFit",
    "MinimumDistancePanel",
    "Mixture",
    "NumPyroModel",
    "Points",
    "Posterior",
    "SpatialFit",
    "SpatialFrontier",
    "SpatialPosterior",
    "SpatialProbit",
    "SpatialRegression",
    "SpatialTobit",
    "Strings",
    "StudentPosterior",
    "Table",
    "TranslogRegularity",
    "TripleDifference",
    "WeakInstrumentWarning",
    "WeekBeforeAfter",
    "Weights",
    "__version__",
    "bench",
    "compare",
    "cross_validate",
    "datasets",
    "kernels",
    "load",
    "log_determinant",
    "plots",
    "stats",
    "sweep",
    "table",
    "to_latex",
    "welfare",
]
