"""The `CostSystem` class."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, check_choice, check_count, warn
from jaxspatial.data.costs import build_cost_data
from jaxspatial.inference.chains import Chains
from jaxspatial.inference.interrupts import immediate_interrupt
from jaxspatial.inference.model import ExtensibleModel, Labels
from jaxspatial.inference.numpyro_nuts import NumPyroNuts
from jaxspatial.inference.nuts import Nuts, Target
from jaxspatial.inference.sampler import Arrays, Sampler
from jaxspatial.models.cost import density, samplers
from jaxspatial.models.cost.analysis import Analysis, built_in_form
from jaxspatial.models.cost.certified import Certified
from jaxspatial.models.cost.custom import CostFunction, Custom, own_condition
from jaxspatial.models.cost.form import Form, Variables
from jaxspatial.models.cost.hypothesis import classical_tests
from jaxspatial.models.cost.likelihood import Likelihood, check_identified, maximise
from jaxspatial.models.cost.optimum import Optimum, find_optimum
from jaxspatial.models.cost.restrictions import read_restrictions, solve_restrictions
from jaxspatial.models.cost.results import CostFit, CostPosterior
from jaxspatial.models.cost.walls import WallLearner
from jaxspatial.regularity.constraints import Constraints, Frame
from jaxspatial.regularity.regions import resolve

_SAMPLERS = {
    "billiard": samplers.Billiard,
    "metropolis": samplers.Walk,
    "gibbs": samplers.Terrell,
    "redraw": samplers.Redraw,
}


class CostSystem(ExtensibleModel[CostPosterior]):
    """A cost function's input demands as a Gaussian SUR system, regular on a region.

    The prior is flat on the regular parameters, and Jeffreys' on Σ. `logdensity` has Σ integrated
    out, and is −inf where a condition fails on its finite set, so start at `initial_position()`.

    Args:
        prices: Columns of input prices.
        quantities: Columns of input quantities, in the same order. Or give `shares` and `cost`.
        output, time: Columns. Without output, quantities and cost are per unit of it.
        form: "generalized_leontief", "aim", "translog", or a `CostFunction`.
        order: The order of an AIM; 2 by default.
        cost_equation: Whether a translog's cost equation joins its share equations. By default
            it does whenever cost is known.
        returns_to_scale: "flexible" or "constant", for the built-in forms.
        region: Where the conditions must hold: None, a `Box`, `Points`, `Strings`, "string",
            "observations", a list of these, or "global".
        conditions: Any of "monotone_prices", "concave_prices", "monotone_output" and
            "convex_output". By default, all that apply to the form.
        own_conditions: JAX functions `f(beta, prices, output, time)`, by name, that must not
            be negative on the region.
        restrictions: Linear equalities: a dict from parameters to fixed values, or a list of
            `({parameter: coefficient, ...}, value)`.
        resolution: Grid values on each axis and string, where a condition needs a grid.
        missing: "drop" leaves out rows with missing values.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        prices: Sequence[str],
        quantities: Sequence[str] | None = None,
        shares: Sequence[str] | None = None,
        cost: str | None = None,
        output: str | None = None,
        time: str | None = None,
        form: str | CostFunction = "generalized_leontief",
        order: int | None = None,
        cost_equation: bool | None = None,
        returns_to_scale: str = "flexible",
        region: Any = None,
        conditions: Sequence[str] | None = None,
        own_conditions: Mapping[str, Callable[..., Any]] | None = None,
        restrictions: Any = None,
        resolution: int | None = None,
        missing: str = "raise",
    ) -> None:
        table = build_cost_data(data, prices, quantities, shares, cost, output, time, missing)
        variables, points = Variables(tuple(prices), output, time), table.variables.to_numpy()
        self._spec = _specification(
            variables, form, order, cost_equation, returns_to_scale, table.cost is not None
        )
        shape: Form = (
            Custom(variables, form, points)
            if isinstance(form, CostFunction)
            else built_in_form(self._spec)
        )
        responses = shape.responses(points, table.shares.to_numpy(), table.cost)
        equalities = np.vstack(
            [shape.identities(), read_restrictions(restrictions, shape.parameters)]
        )
        self._start = Likelihood(
            shape, points, responses, solve_restrictions(equalities, shape.start())
        )
        check_identified(self._start)

        if region is None and (conditions is not None or own_conditions):
            raise InputError("Conditions need a region to hold on. Pass region=.")
        own = {
            name: own_condition(name, function, variables, shape.start(), points)
            for name, function in (own_conditions or {}).items()
        }
        if set(own) & set(shape.available):
            raise InputError("Give your own conditions names other than the built-in ones.")
        names = [conditions] if isinstance(conditions, str) else conditions
        names = list(shape.available if names is None else names)
        resolution = resolution if resolution is None else check_count("resolution", resolution, 2)
        analysis = Analysis(
            shape, table.variables, table.shares, table.cost, None, tuple(names), own, resolution
        )
        cells = None if region is None else resolve(region, analysis.space)
        self._analysis = dataclasses.replace(analysis, cells=cells)
        self._theory = None if cells is None else self._analysis.theory()
        everywhere = cells is not None and cells.everywhere
        self._spec |= {
            "conditions": names,
            "own_conditions": list(own),
            "resolution": resolution,
            "everywhere": everywhere,
        }
        self._title, self._notes = f"CostSystem({self._spec['form']})", list(table.notes)
        self.methods = tuple(
            m for m in (*_SAMPLERS, "nuts", "numpyro") if m != "gibbs" or shape.is_linear
        )

    @property
    def parameters(self) -> list[str]:
        """The names of β's entries, in order."""
        return list(self._analysis.form.parameters)

    def check_sets(self) -> pd.DataFrame:
        """For each condition: the finite set on which it is imposed, and what proves the rest."""
        return self._analysis.theory().table()

    @cached_property
    def _likelihood(self) -> Likelihood:
        return maximise(self._start)

    @cached_property
    def _optimum(self) -> Optimum:
        if self._theory is not None:
            return find_optimum(self._likelihood, self._theory)
        zero = np.zeros(self._start.size)
        return Optimum(zero, zero, np.eye(len(zero)), 0.0, self._constraints)

    @cached_property
    def _constraints(self) -> Constraints:
        frame = self._likelihood.frame
        return Constraints(frame) if self._theory is None else self._theory.constraints(frame)

    def _regularity_note(self, subject: str) -> list[str]:
        if self._theory is None:
            return []
        wording = {"proved": "proved on the whole region", "grid-checked": "checked on a grid only"}
        how = wording.get(self._theory.status, self._theory.status)
        return [f"{subject} {', '.join(self._theory.names)}: {how}."]

    def fit(self, *, constrained: bool = True) -> CostFit:
        """Maximum likelihood over the regular parameters, or iterated SUR over all of them."""
        likelihood, theory = self._likelihood, self._theory if constrained else None
        theta, notes = np.zeros(likelihood.size), list(self._notes)
        if theory is not None:
            theta, notes = self._optimum.mode, notes + self._regularity_note("The estimate meets")
            if (price := self._optimum.price_of_proof) >= 5e-4:
                notes.append(f"Regularity between grid points cost {price:.3f} of log-likelihood.")
            if theta.any():
                notes.append(
                    "Standard errors ignore the binding constraints; sample() allows for them."
                )
        return CostFit(
            self._analysis,
            likelihood.frame.beta(theta),
            likelihood.covariance(theta),
            None if theory is None else theory.status,
            title=self._title,
            method="iterated SUR" if theory is None else "constrained maximum likelihood",
            notes=notes,
        )

    def test_regularity(
        self, *, replications: int = 199, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Test the theory on the model's region.

        Returns:
            LR, Wald and F statistics. `p_value_nominal` treats the binding constraints as
            equalities, which inequality tests do not justify; `p_value_simulated` comes from
            `replications` samples from the constrained fit. `posterior_probability` is the share
            of 4 × `draws` unrestricted draws that are regular.
        """
        if self._theory is None:
            raise InputError("There is no theory to test. Build the model with region=.")
        settings = check_count("replications", replications), check_count("seed", seed, 0)
        free = copy.copy(self)
        free._theory, free._likelihood = None, self._likelihood
        for cached in ("_optimum", "_constraints", "_centred"):
            vars(free).pop(cached, None)
        with immediate_interrupt():
            regular = self._theory.admits(free.sample(draws, seed=seed)._betas)
        table = classical_tests(self._likelihood, self._optimum, *settings)
        return table.assign(posterior_probability=regular.mean())

    def attach(self, post: CostPosterior) -> CostPosterior:
        """Give a loaded posterior this model's own functions, which a file cannot hold."""
        if not isinstance(post, CostPosterior) or list(post["beta"]["term"]) != self.parameters:
            raise InputError("This is not a posterior of a cost system with these parameters.")
        post = post._replace(post.draws, post.stats, post.info)
        post._attached = self._analysis
        return post

    # The posterior for other samplers

    @cached_property
    def _centred(self) -> density.Centred:
        target = density.build_density(self._likelihood, self._constraints.check())
        frame = Frame(self._optimum.inside, self._optimum.spread)
        return density.Centred(target, frame, self._likelihood.frame)

    def _logdensity(self) -> tuple[Any, Any]:
        return density.logdensity, self._centred

    def _program(self) -> tuple[Any, Any]:
        return density.program, self._centred

    def _constrain(self, position: dict[str, Any]) -> dict[str, Any]:
        return density.constrain(self._centred, position)

    def _positions(self, rng: np.random.Generator, chains: int) -> Arrays:
        theta = samplers.dispersed(self._optimum, self._constraints.holds, rng, chains)
        return {"x": np.linalg.solve(self._optimum.spread, (theta - self._optimum.inside).T).T}

    def _sampler(self, method: str, warmup: int) -> Sampler:
        data = self._centred
        if method == "nuts":
            return Nuts(
                Target(density.logdensity, data, self._positions, partial(density.constrain, data))
            )
        if method == "numpyro":
            return NumPyroNuts(
                density.program, data, warmup, ("beta",), ("x",), disperse=self._positions
            )
        if method == "redraw":
            warn(
                "method='redraw' is biased: redrawing irregular proposals thins the posterior "
                "near its boundary. Use it only to replicate published results."
            )
        learner = WallLearner(self._constraints, self._theory)
        return _SAMPLERS[method](data.density, self._optimum, learner, self._constraints.holds)

    def _collector(self, chains: Chains, thin: int) -> Certified:
        return Certified(chains, thin, self._likelihood, self._theory)

    def _labels(self) -> Labels:
        equations = self._analysis.form.equations(list(self._analysis.shares))
        coords = {"term": self.parameters, "equation": equations, "other_equation": equations}
        return Labels(
            {"beta": ["term"], "sigma": ["equation", "other_equation"]}, coords, ["sigma"]
        )

    def _posterior(
        self, draws: xr.Dataset, stats: xr.Dataset, info: dict[str, Any]
    ) -> CostPosterior:
        info = {
            "model": self._title,
            **info,
            "specification": self._spec,
            "regularity": None if self._theory is None else self._theory.status,
            "notes": self._notes + self._regularity_note("Every draw meets"),
        }
        mode = self._likelihood.frame.beta(self._optimum.mode)
        constants = self._analysis.to_dataset().assign(mode=("term", mode))
        return self.attach(CostPosterior(draws, stats=stats, constants=constants, info=info))

    def __repr__(self) -> str:
        return f"{self._title} with {len(self.parameters)} parameters on {self._start.rows:,} rows"


def _specification(
    variables: Variables, form: Any, order: Any, cost_equation: Any, returns: str, has_cost: bool
) -> dict[str, Any]:
    """The choice of form, checked, as JSON can hold it."""
    if isinstance(form, CostFunction):
        form = "custom"
    else:
        check_choice("form", form, ("generalized_leontief", "aim", "translog"))
    check_choice(
        "returns_to_scale", returns, ("flexible", "constant")[: 1 if form == "custom" else 2]
    )
    if order is not None and form != "aim":
        raise InputError("order applies to form='aim' only.")
    if cost_equation is not None and form != "translog":
        raise InputError("cost_equation applies to form='translog' only.")
    if cost_equation and not has_cost:
        raise InputError("cost_equation=True needs cost= beside shares=.")
    return {
        "form": form,
        **dataclasses.asdict(variables),
        "prices": list(variables.prices),
        "order": check_count("order", 2 if order is None else order) if form == "aim" else 1,
        "cost_equation": has_cost if cost_equation is None else bool(cost_equation),
        "flexible": returns == "flexible",
    }
