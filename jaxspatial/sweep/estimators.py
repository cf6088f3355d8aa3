"""The library's models as estimators in a sweep, with their predictions."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxspatial._errors import InputError, collect_warnings
from jaxspatial._precision import float64
from jaxspatial._sharing import shared
from jaxspatial._tables import as_pandas
from jaxspatial.data.columns import check_table, get_column
from jaxspatial.data.design import redraw
from jaxspatial.diagnostics.convergence import diagnose, find_problems
from jaxspatial.mcmc.run import Run, Settings
from jaxspatial.models.cost.model import CostSystem
from jaxspatial.models.distance.model import MinimumDistancePanel
from jaxspatial.models.frontier.model import SpatialFrontier
from jaxspatial.models.ivcar import prediction
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.models.regression.effects import holdout_errors
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.sweep.contract import Estimate, Sample, as_estimate, from_draws, short_name
from jaxspatial.sweep.identity import describe, digest
from jaxspatial.weights.core import Weights

MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (IVCAR, SpatialRegression, MinimumDistancePanel, SpatialFrontier, CostSystem)
}


@dataclass(frozen=True)
class BuiltIn:
    """`model(**arguments).call(**settings)`, where `call` is "sample" or "fit".

    `arguments` override the design's, and `weights=False` leaves its weights out.
    """

    model: str
    arguments: Mapping[str, Any]
    call: str
    settings: Mapping[str, Any]

    def _arguments(self, sample: Sample) -> dict[str, Any]:
        arguments = {**sample.arguments, **self.arguments}
        return arguments | ({"weights": None} if arguments.get("weights") is False else {})

    def build(self, sample: Sample) -> Any:
        """The model of one data set."""
        arguments = self._arguments(sample)
        weights, unit = arguments.get("weights"), arguments.get("unit")
        if self.model != "IVCAR" or not isinstance(weights, Weights | None):
            return MODELS[self.model](data=sample.data, **arguments)
        # Replications differ only in their numbers, so the first one's checks serve the rest.
        data = check_table(sample.data)
        rows = data.index if unit is None else get_column(data, unit)
        units = weights.ids.tolist() if weights and weights.has_ids else ()
        key = digest(describe(arguments | {"weights": None})), tuple(rows.tolist()), tuple(units)
        with collect_warnings():  # they would be the first replication's
            first = shared(
                key, weights and weights.sparse, lambda: IVCAR(data=sample.data, **arguments)
            )
        return first._on(data) or IVCAR(data=sample.data, **arguments)

    def __call__(self, sample: Sample, seed: int) -> Estimate:
        data, holdout = as_pandas(sample.data), as_pandas(sample.holdout)
        if data is not sample.data or holdout is not sample.holdout:
            sample = dataclasses.replace(sample, data=data, holdout=holdout)
        model = self.build(sample)
        settings = {**self.settings, **({"seed": seed} if self.call == "sample" else {})}
        holdout = None
        if sample.holdout is not None and isinstance(model, IVCAR | SpatialRegression):
            arguments = self._arguments(sample)
            for key in filter(None, map(arguments.get, ("unit", "time"))):
                if not np.array_equal(
                    get_column(sample.data, key), get_column(sample.holdout, key)
                ):
                    raise InputError(f"The holdout's {key!r} must be the data's, row for row.")
            holdout = redraw(model._design, sample.holdout)
        if isinstance(model, IVCAR):
            estimate, predictor = self._ivcar(model, sample, settings)
            errors = predictor.errors(model._design)
            beyond = None if holdout is None else predictor.errors(holdout)
            return dataclasses.replace(estimate, errors=errors, holdout_errors=beyond)
        result = getattr(model, self.call)(**settings)
        estimate = as_estimate(result)
        if isinstance(model, SpatialRegression):
            errors, beyond = result.residuals().to_numpy(), None
            if holdout is not None:
                beyond = holdout_errors(model._problem, estimate.values, errors, holdout)
            return dataclasses.replace(estimate, errors=errors, holdout_errors=beyond)
        if isinstance(model, SpatialFrontier) and "own_inefficiency" in sample.data:
            own = result.efficiency_draws("own_inefficiency").to_numpy().mean(axis=0)
            truth = sample.data["own_inefficiency"].to_numpy()[model._design.layout.rows]
            correlation = np.corrcoef(own[~np.isnan(own)], truth)[0, 1]
            return dataclasses.replace(
                estimate, statistics={"inefficiency_correlation": correlation}
            )
        return estimate

    @float64()
    def _ivcar(
        self, model: IVCAR, sample: Sample, settings: dict[str, Any]
    ) -> tuple[Estimate, prediction.Predictor]:
        """Labelling a posterior takes as long as drawing it, so this works on bare arrays."""
        if self.call == "fit":
            fit = model.fit(**settings)
            return as_estimate(fit), prediction.from_fit(model._design, model._car, fit.params)
        draws = Run(model, Settings(**settings)).execute()[0]
        names, values = model._labels().flatten(draws.variables)
        wanted = [short_name(name) in sample.truth for name in names]
        if any(wanted):
            names, values = np.compress(wanted, names).tolist(), values[wanted]
        diverging = int(np.sum(draws.statistics.get("diverging", 0)))
        estimate = from_draws(names, values, find_problems(names, diagnose(values), diverging))
        return estimate, prediction.from_draws(model._design, model._car, draws.variables)
