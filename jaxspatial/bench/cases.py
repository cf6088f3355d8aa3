"""The built-in benchmark cases."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxspatial import datasets
from jaxspatial.inference.model import BayesianModel
from jaxspatial.models.cost import simulate as ces
from jaxspatial.models.cost.model import CostSystem
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.regularity.regions import Box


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
    "ivcar-boston": Case(
        lambda size: datasets.boston(),
        _ivcar("np.log(CMEDV) ~ RM + np.log(LSTAT) + CRIM + [NOX ~ INDUS + np.log(DIS)]", "TRACT"),
    ),
    "ivcar-counties": Case(
        lambda size: datasets.elect80(),
        _ivcar("np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership)", "FIPS"),
    ),
}
