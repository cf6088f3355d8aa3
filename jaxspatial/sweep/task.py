"""The unit of work: some replications of one cell, by every estimator."""

import copy
import math
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxspatial._errors import ConvergenceWarning, InputError, collect_warnings, listing
from jaxspatial._sharing import sharing
from jaxspatial._threads import one_blas_thread
from jaxspatial.cases.contract import Estimate, Sample, as_estimate, short_name
from jaxspatial.mcmc.devices import find_devices
from jaxspatial.mcmc.interrupts import immediate_interrupt
from jaxspatial.mcmc.run import Run, Settings
from jaxspatial.sweep.estimators import BuiltIn
from jaxspatial.sweep.identity import digest
from jaxspatial.sweep.spec import Cell, Spec, at_key
from jaxspatial.sweep.stacking import Stacker

Record = dict[str, Any]

UNBOUNDED = sys.float_info.max  # stands for an infinite end of an interval, which JSON lacks

_TRIAL_REPLICATIONS = 10
_kept = threading.local()  # what the tasks of one thread share, from one to the next


def seed_for(seed: int, cell: Cell, replication: int, estimator: str | None = None) -> int:
    """The seed of a replication's data, or of one estimator on them. Nothing else affects it."""
    return int(digest([seed, cell.key, replication, estimator]), 16) >> 1


def _simulate(seed: int, cell: Cell, replication: int) -> Sample:
    sample = cell.simulate(seed_for(seed, cell, replication))
    if not isinstance(sample, Sample):
        raise InputError(f"A design returns a sweep.Sample, not a {type(sample).__name__}.")
    return sample


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _score(estimate: Estimate, sample: Sample) -> Record:
    parameters, truth = {}, {short_name(name): value for name, value in sample.truth.items()}
    for name in (name for name in truth if name in estimate.values):
        ends = np.clip(estimate.intervals.get(name, (np.nan, np.nan)), -UNBOUNDED, UNBOUNDED)
        row = truth[name], estimate.values[name], *ends
        parameters[name] = [_number(value) for value in row]
        if None in parameters[name][:2]:
            raise ArithmeticError(f"{name!r} is estimated as {row[1]}, and its truth is {row[0]}.")
    statistics = dict(estimate.statistics)
    for where, errors in (("in", estimate.errors), ("out", estimate.holdout_errors)):
        if errors is not None:
            if not np.isfinite(errors := np.asarray(errors, dtype=float)).all():
                raise ArithmeticError("Some prediction errors are not finite.")
            statistics[f"mspe_{where}"] = np.mean(np.square(errors))
            statistics[f"mape_{where}"] = np.mean(np.abs(errors))
    if not parameters and not statistics:
        raise InputError(
            f"It estimates {listing(estimate.values)}, and the truth has {listing(truth)}."
        )
    return {
        "parameters": parameters,
        "statistics": {str(k): _number(v) for k, v in statistics.items()},
    }


def failure(replication: int, estimator: str, error: BaseException) -> Record:
    """The record of a replication that gave no estimate."""
    return {
        "replication": replication,
        "estimator": estimator,
        "status": "failed",
        "message": f"{type(error).__name__}: {error}",
        "warnings": [],
        "parameters": {},
        "statistics": {},
    }


@dataclass(frozen=True)
class Task:
    """Calling it gives a record for each replication and estimator. It can be sent to a worker."""

    cell: Cell
    replications: range
    estimators: dict[str, Callable[..., Any]]
    seed: int
    device: Any = None
    batch: int = 1

    def _sample_or_error(self, replication: int) -> Sample | Exception:
        try:
            return _simulate(self.seed, self.cell, replication)
        except Exception as error:
            return error

    def _estimate(self, name: str, replication: int, sample: Sample | Exception) -> Record:
        if isinstance(sample, Exception):
            return failure(replication, name, sample)
        estimator = self.estimators[name]
        try:
            if isinstance(estimator, BuiltIn):
                estimator = partial(estimator, device=self.device)
            elif len(self.estimators) > 1:
                data, holdout = copy.deepcopy((sample.data, sample.holdout))  # it may alter them
                sample = replace(sample, data=data, holdout=holdout)
            with collect_warnings() as warned:
                seed = seed_for(self.seed, self.cell, replication, name)
                estimate = as_estimate(estimator(sample, seed))
            scores = _score(estimate, sample)
        except Exception as error:
            return failure(replication, name, error)
        doubts = [str(warning) for warning in warned if isinstance(warning, ConvergenceWarning)]
        doubts = list(estimate.problems) or doubts
        return {
            "replication": replication,
            "estimator": name,
            "status": "unconverged" if doubts else "ok",
            "message": "; ".join(doubts),
            "warnings": [str(w) for w in warned if not isinstance(w, ConvergenceWarning)],
            **scores,
        }

    def __call__(self) -> list[Record]:
        devices, records = find_devices(self.device), []
        with sharing(vars(_kept)), one_blas_thread(), immediate_interrupt():
            samples = {
                replication: self._sample_or_error(replication) for replication in self.replications
            }
            for name in self.estimators:
                jobs = [partial(self._estimate, name, *item) for item in samples.items()]
                records += Stacker(devices).run(jobs)
        return sorted(records, key=lambda record: record["replication"])


def forget_shared_work() -> None:
    """Free what this thread's tasks kept."""
    vars(_kept).clear()


def _try(attempts: Sequence[Callable[[], Any]]) -> Any:
    """The first attempt that succeeds. If none does, the spec is at fault."""
    errors: list[Exception] = []
    for attempt in attempts:
        try:
            with collect_warnings():
                return attempt()
        except Exception as error:
            errors.append(error)
    kind = "" if isinstance(errors[0], InputError) else f"{type(errors[0]).__name__}: "
    raise InputError(f"{kind}{errors[0]}") from errors[0]


def _rehearse(estimator: BuiltIn, sample: Callable[[], Sample], first: bool) -> None:
    model = estimator.build(sample())
    if estimator.call == "sample":
        Run(model, Settings(**estimator.settings))
    elif first:
        model.fit(**estimator.settings)


def try_out(spec: Spec) -> None:
    """Refuse values that no replication could use, by building each cell's data and models."""
    with sharing(vars(_kept)):
        for cell in spec.cells:
            samples = [partial(_simulate, spec.seed, cell, r) for r in range(_TRIAL_REPLICATIONS)]
            where = "".join(f", {name} = {value!r}" for name, value in cell.grid.items())
            with at_key(f"designs.{cell.design}{where}"):
                _try(samples)
            for name, estimator in spec.estimators.items():
                if isinstance(estimator, BuiltIn):
                    with at_key(f"estimators.{name} (on designs.{cell.design}{where})"):
                        first = cell is spec.cells[0]
                        _try([partial(_rehearse, estimator, one, first) for one in samples])
