"""The library's models as estimators in a sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxspatial._errors import collect_warnings
from jaxspatial._sharing import shared
from jaxspatial._tables import as_pandas
from jaxspatial.cases.registry import ESTIMATORS
from jaxspatial.data.columns import check_table, get_column
from jaxspatial.sweep.contract import Estimate, Sample
from jaxspatial.sweep.identity import describe, digest
from jaxspatial.weights.core import Weights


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
        estimator, arguments = ESTIMATORS[self.model], self._arguments(sample)

        def afresh() -> Any:
            return estimator.model(data=sample.data, **arguments)

        weights, unit = arguments.get("weights"), arguments.get("unit")
        if estimator.renumber is None or not isinstance(weights, Weights | None):
            return afresh()
        # Replications differ only in their numbers, so the first one's checks serve the rest.
        data = check_table(sample.data)
        rows = data.index if unit is None else get_column(data, unit)
        units = weights.ids.tolist() if weights and weights.has_ids else ()
        settings = digest(describe(arguments | {"weights": None}))
        key = self.model, settings, tuple(rows.tolist()), tuple(units)
        with collect_warnings():  # they would be the first replication's
            first = shared(key, weights and weights.sparse, afresh)
        return estimator.renumber(first, data) or afresh()

    def __call__(self, sample: Sample, seed: int, device: Any = None) -> Estimate:
        data, holdout = as_pandas(sample.data), as_pandas(sample.holdout)
        sample = replace(sample, data=data, holdout=holdout, arguments=self._arguments(sample))
        own = {"seed": seed, "device": device} if self.call == "sample" else {}
        settings = {**self.settings, **own}
        return ESTIMATORS[self.model].estimate(self.build(sample), self.call, settings, sample)
