"""Whether the main jobs have become slower than an earlier commit's, in the same run."""

import timeit
import warnings
from collections.abc import Callable

import numpy as np
from release import compare
from targets import at_most, main

import jaxspatial as js
from jaxspatial.bench.cases import CASES
from jaxspatial.models.distance import simulate as panels


def _case(name: str, size: int | None, call: str, **settings: object) -> Callable[[], object]:
    inputs = CASES[name].data(size)
    return lambda: getattr(CASES[name].model(inputs), call)(**settings)


def _distance() -> Callable[[], object]:
    w = js.Weights.knn(np.random.default_rng(0).random((115, 2)), 5, ids=range(115))
    data = panels.simulate(w, 12)[0]
    formula = "y ~ " + " + ".join(data.filter(like="x"))
    return lambda: js.MinimumDistancePanel(formula, data, weights=w, unit="id", time="time").fit()


def _welfare() -> Callable[[], object]:
    rng = np.random.default_rng(0)
    scale, alpha = rng.lognormal(1.5, 0.5, (3000, 3000)), rng.normal(-0.88, 0.1, (3000, 1))
    demand = js.welfare.LogLinearDemand(scale, alpha, 0.3)
    tariffs = [js.welfare.BlockTariff(prices, [386]) for prices in ([0.05, 0.09], [0.04, 0.088])]
    return lambda: js.welfare.equivalent_variation(demand, *tariffs, 400)


def best_seconds() -> dict[str, float]:
    """The best of some calls, each from the table to the result."""
    jobs = {
        "IVCAR, 400,000 draws": (_case("ivcar", 144, "sample", draws=100_000), 2),
        "IVCAR, N = 100,000": (_case("ivcar", 100_000, "sample"), 1),
        "lag fit, 3,107 counties": (_case("lag-counties", None, "fit"), 5),
        "lag fit, N = 25,000": (_case("lag", 25_000, "fit"), 2),
        "minimum distance, 115 × 12": (_distance(), 10),
        "welfare, 3,000 × 3,000": (_welfare(), 3),
    }
    with warnings.catch_warnings(action="ignore"):
        return {
            name: min(timeit.repeat(job, number=1, repeat=n)) for name, (job, n) in jobs.items()
        }


def jobs() -> None:
    table = compare(best_seconds, rounds=2)
    print(table.round(4).to_string())
    for name, row in table.iterrows():
        at_most(f"{name}, time over the baseline's", np.divide(*row), 1.1)


if __name__ == "__main__":
    main(jobs)
