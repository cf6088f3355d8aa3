"""The built-in designs. Each takes a seed, then the settings that a spec may vary."""

from jaxspatial.models.frontier import simulate as frontier_data
from jaxspatial.models.ivcar import simulate as ivcar_data
from jaxspatial.models.regression import simulate as lag_data
from jaxspatial.sweep.contract import Sample


def ivcar(seed: int, n: int = 144, run: int = 4, misspecification: str = "none") -> Sample:
    """The IV study of Ramírez Hassan and Montoya Blandón. Runs 1 and 3 are just identified."""
    (data, holdout), weights = ivcar_data.draw(n, run, seed, misspecification, copies=2)
    formula = "y ~ [x ~ z1]" if run % 2 else "y ~ [x ~ z1 + z2]"
    arguments = {"formula": formula, "weights": weights, "unit": "id"}
    return Sample(data, ivcar_data.TRUTH, arguments, holdout)


def frontier(
    seed: int, n: int = 100, periods: int = 10, scenario: int = 1, rho: float = 0.3
) -> Sample:
    """The two published scenarios of the spatial frontier."""
    data, weights = frontier_data.simulate(n, periods, scenario, rho, seed)
    arguments = {"formula": "y ~ x", "weights": weights, "unit": "firm", "time": "year"}
    return Sample(data, frontier_data.truth(scenario, rho), arguments)


def lag(seed: int, n: int = 100, periods: int = 1) -> Sample:
    """A lag model on a lattice, with unit effects if it has several periods."""
    (data, holdout), weights = lag_data.draw(n, periods, seed, copies=2)
    arguments = {"formula": "y ~ x1 + x2", "weights": weights, "unit": "id"}
    return Sample(
        data, lag_data.TRUTH, arguments | ({"time": "time"} if periods > 1 else {}), holdout
    )


DESIGNS = {"ivcar": ivcar, "frontier": frontier, "lag": lag}
