"""The posteriors for Student-t errors and endogenous regressors, against their speed targets."""

import time
from typing import Any

import numpyro
import numpyro.distributions as dist
import pandas as pd
from targets import at_least, at_most, main

import jaxspatial as js
from jaxspatial.mcmc.numpyro_nuts import NumPyroNuts
from jaxspatial.models.regression.cases.endogenous import design
from jaxspatial.models.regression.cases.student import TURNOUT
from jaxspatial.models.regression.student import density


def _tuned_program(data: density.Data) -> None:
    """The default sampler's own density, which takes one logarithm for eight rows."""
    shape = data.columns.shape[1] + sum(data.base.active)
    flat = dist.ImproperUniform(dist.constraints.real, (), (shape,))
    parameters = numpyro.sample("parameters", flat)
    numpyro.factor("posterior", density.without_effects(data, parameters))
    for name, value in density.restore(data, parameters).items():
        numpyro.deterministic(name, value)


class WithTunedNumPyro(js.SpatialRegression):
    methods = (*js.SpatialRegression.methods, "tuned numpyro")

    def _sampler(self, method: str, warmup: int) -> Any:
        if method != "tuned numpyro":
            return super()._sampler(method, warmup)
        data, keep = self._program()[1], tuple(self._labels().dims)
        return NumPyroNuts(
            _tuned_program, data, warmup, keep, ("parameters",), disperse=self._positions
        )


def _rates(model: js.SpatialRegression, repeats: int, **settings: Any) -> pd.Series:
    """The median rates of compiled calls, by the worst parameter's bulk or tail ESS."""
    runs = []
    for seed in range(1 + repeats):
        began = time.perf_counter()
        post = model.sample(seed=seed, progress=False, **settings)
        seconds, sampling = time.perf_counter() - began, post.info["timings"]["sampling"]
        ess = post.summary()[["ess_bulk", "ess_tail"]].to_numpy().min()
        iterations = post["sigma2"].size * post.info["thin"]
        runs.append([ess, ess / sampling, ess / seconds, 1e6 * sampling / iterations])
    return pd.DataFrame(runs[1:], columns=["ess", "sampling", "call", "microseconds"]).median()


def counties() -> None:
    """NUTS is whitened, has a full mass matrix, and runs its chains on both cores."""
    data, weights = js.datasets.elect80()

    def build() -> js.SpatialRegression:
        return WithTunedNumPyro(TURNOUT, data, weights=weights, unit="FIPS", errors="student_t")

    model = build()
    rows = {"collapsed": _rates(model, 7)}
    rows |= {method: _rates(model, 3, method=method) for method in ("numpyro", "tuned numpyro")}
    print((table := pd.DataFrame(rows).T).round(1))
    for phase in ("sampling", "call"):
        for peer in table.index[1:]:
            ratio = table.loc["collapsed", phase] / table.loc[peer, phase]
            at_least(f"ESS per second of {phase}, over {peer}'s", ratio, 10)
    began = time.perf_counter()
    build().sample(progress=False)
    print(f"From the table to the draws, compiled: {time.perf_counter() - began:.2f} s")


def flat_in_n() -> None:
    rows = {}
    for n in (400, 10_000, 100_000):
        sample, began = design(0, n), time.perf_counter()
        model = js.SpatialRegression(data=sample.data, **sample.arguments)
        model.initial_position()
        seconds = time.perf_counter() - began
        rows[n] = {"set-up seconds": seconds, **_rates(model, 5, draws=10_000)}
    print((table := pd.DataFrame(rows).T).round(2))
    small, *_, large = table["microseconds"]
    at_most("With an endogenous term, a draw at 100,000 units over one at 400", large / small, 1.5)


if __name__ == "__main__":
    main(counties, flat_in_n)
