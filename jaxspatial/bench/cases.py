"""The built-in benchmark cases."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxspatial import datasets
from jaxspatial.mcmc.model import BayesianModel
from jaxspatial.models.cost import simulate as ces
from jaxspatial.models.cost.model import CostSystem
from jaxspatial.models.frontier.model import SpatialFrontier
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.models.regression import simulate as lag
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.regularity.regions import Box

_TURNOUT = "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"


@dataclass(frozen=True)
class Case:
    """`data(size)` makes the inputs, untimed, and `model(inputs)` is timed as set-up."""

    data: Callable[[Any], Any]
    model: Callable[[Any], BayesianModel[Any]]
    default_size: int | None = None  # None: the case has one size only


def _ivcar(formula: str, unit: str, **options: Any) -> Callable[[Any], IVCAR]:
    return lambda inputs: IVCAR(formula, inputs[0], weights=inputs[1], unit=unit, **options)


CASES = {
    "ivcar": Case(IVCAR.simulate, _ivcar("y ~ [x ~ z1 + z2]", "id", priors="published"), 144),
    "cost": Case(
        ces.simulate,
        lambda data: CostSystem(
            data, prices=ces.PRICES, quantities=ces.QUANTITIES, form="aim", region=Box()
        ),
        64,
    ),
    "lag": Case(
        lag.simulate,
        lambda inputs: SpatialRegression("y ~ x1 + x2", inputs[0], weights=inputs[1], unit="id"),
        2500,
    ),
    "lag-counties": Case(
        lambda size: datasets.elect80("k4"),
        lambda inputs: SpatialRegression(_TURNOUT, inputs[0], weights=inputs[1], unit="FIPS"),
    ),
    "panel": Case(
        lambda size: lag.simulate(size, periods=12),
        lambda inputs: SpatialRegression(
            "y ~ x1 + x2", inputs[0], weights=inputs[1], unit="id", time="time", effects="fixed"
        ),
        121,
    ),
    "frontier": Case(
        SpatialFrontier.simulate,
        lambda inputs: SpatialFrontier(
            "y ~ x", inputs[0], weights=inputs[1], unit="firm", time="year"
        ),
        100,
    ),
    "ivcar-boston": Case(
        lambda size: datasets.boston(),
        _ivcar("np.log(CMEDV) ~ RM + np.log(LSTAT) + CRIM + [NOX ~ INDUS + np.log(DIS)]", "TRACT"),
    ),
    "ivcar-counties": Case(
        lambda size: datasets.elect80(),
        _ivcar(_TURNOUT, "FIPS"),
    ),
}
