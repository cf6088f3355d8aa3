"""The description of a family, which its `cases.py` holds as `FAMILY`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxspatial.cases.contract import Estimate, Sample, as_estimate
from jaxspatial.cases.trial import Trial
from jaxspatial.mcmc.model import BayesianModel


@dataclass(frozen=True)
class Case:
    """`data(size)` makes the inputs, untimed, and `model(inputs)` is timed as set-up."""

    data: Callable[[Any], Any]
    model: Callable[[Any], BayesianModel[Any]]
    default_size: int | None = None  # None: the case has one size only


def _without_predictions(
    model: Any, call: str, settings: dict[str, Any], sample: Sample
) -> Estimate:
    return as_estimate(getattr(model, call)(**settings))


@dataclass(frozen=True)
class Estimator:
    """A model class as sweeps use it.

    Attributes:
        estimate: `estimate(model, call, settings, sample)` does `model.call(**settings)`, where
            `call` is "sample" or "fit". The sample's arguments are those that built the model.
        renumber: `renumber(model, data)` is the model of other numbers for the same rows, made
            without repeating its checks, or None if those numbers need them.
    """

    model: type[Any]
    estimate: Callable[[Any, str, dict[str, Any], Sample], Estimate] = _without_predictions
    renumber: Callable[[Any, pd.DataFrame], Any] | None = None


@dataclass(frozen=True)
class Usage:
    """One way to fit a formula and weights, which the tests try on data as people have it.

    Their panel has the columns id, year, a continuous y, x, x's instrument z, and other terms.

    Attributes:
        formula: With `{terms}` where those other terms go.
        options: The model's arguments, beside the formula, data, weights and unit.
        call: "sample" compares a few seeded draws of `beta`, and "fit" compares `params`.
        one_period: Whether it takes the first year alone.
        refuses_self_links: If not, it warns of them.
        weights: "symmetric" refuses others. "ordered" takes any, but its draws follow their order.
        keeps_units: Whether a unit with no rows stays in the model. If not, it is refused.
        without_weights: The further options with which a panel needs no weights, if there are any.
    """

    model: type[Any]
    formula: str = "y ~ {terms} + x"
    options: Mapping[str, Any] = field(default_factory=dict)
    call: Literal["sample", "fit"] = "fit"
    one_period: bool = False
    refuses_self_links: bool = False
    weights: Literal["any", "symmetric", "ordered"] = "any"
    keeps_units: bool = False
    without_weights: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Family:
    """Everything that works across families learns of one from this. Names must be unique.

    Attributes:
        stress: Its module in tests/stress/families.
        benchmarks: Cases for the harness.
        designs: For sweeps. Each takes a seed, then the settings that a spec may vary.
        estimators: For sweeps, which know each by its class's name.
        trials: One for each default sampler, to calibrate it.
        small: Small Bayesian models, on which the tests try every way to run chains.
        usages: For the tests of messy data.
    """

    stress: str
    benchmarks: Mapping[str, Case] = field(default_factory=dict)
    designs: Mapping[str, Callable[..., Sample]] = field(default_factory=dict)
    estimators: tuple[Estimator, ...] = ()
    trials: Mapping[str, Callable[[np.random.Generator], Trial]] = field(default_factory=dict)
    small: Mapping[str, Callable[[], BayesianModel[Any]]] = field(default_factory=dict)
    usages: Mapping[str, Usage] = field(default_factory=dict)
