"""The `CostSystem` class."""

import copy
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from jaxspatial._errors import InputError, check_choice, check_count, warn
from jaxspatial.data.costs import build_cost_data
from jaxspatial.kernels.regularity_check import RegularityCheck
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.interrupts import immediate_interrupt
from jaxspatial.mcmc.model import ExtensibleModel
from jaxspatial.mcmc.numpyro_nuts import NumPyroNuts
from jaxspatial.mcmc.nuts import Nuts, Target
from jaxspatial.mcmc.program import Arrays
from jaxspatial.mcmc.sampler import Sampler
from jaxspatial.models.cost import density
from jaxspatial.models.cost.analysis import Analysis
from jaxspatial.models.cost.classical import Optimum
from jaxspatial.models.cost.custom import Cost, CostFunction, Custom, freeze, own_condition
from jaxspatial.models.cost.form import Variables
from jaxspatial.models.cost.hypothesis import classical_tests
from jaxspatial.models.cost.likelihood import Likelihood, check_identified, maximise
from jaxspatial.models.cost.restrictions import read_restrictions, solve_restrictions
from jaxspatial.models.cost.results import CostFit, CostPosterior
from jaxspatial.models.cost.sacrifice import costly_conditions
from jaxspatial.models.cost.samplers import regular
from jaxspatial.models.cost.samplers.certified import Certified
from jaxspatial.models.cost.samplers.certified_on_device import CertifiedOnDevice
from jaxspatial.models.cost.samplers.jumps import Jumping
from jaxspatial.models.cost.samplers.walls import WallLearner
from jaxspatial.models.cost.specification import built_in_form, specify
from jaxspatial.models.cost.theory import warn_if_undecided
from jaxspatial.regularity.constraints import Constraints, Frame
from jaxspatial.regularity.regions import resolve
from jaxspatial.results.labels import Labels

_SAMPLERS: dict[str, Any] = {
    "billiard": regular.Billiard,
    "metropolis": regular.Walk,
    "gibbs": regular.Terrell,
    "redraw": regular.Redraw,
}
Result = TypeVar("Result", CostFit, CostPosterior)

_DERIVED = ("_likelihood", "_optimum", "_cautions", "_constraints", "_centred")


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
            "convex_output". By default, all that apply to the form. One that costs 5 or more of
            log-likelihood gives a warning.
        own_conditions: JAX functions `f(beta, prices, output, time)`, by name, that must not
            be negative on the region. Like a `CostFunction`, they are read afresh at each call.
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
        self._spec = specify(
            variables, form, order, cost_equation, returns_to_scale, table.cost is not None
        )
        if region is None and (conditions is not None or own_conditions):
            raise InputError("Conditions need a region to hold on. Pass region=.")
        resolution = resolution if resolution is None else check_count("resolution", resolution, 2)
        self._table, self._variables = table, variables
        self._form = form if isinstance(form, CostFunction) else built_in_form(self._spec)
        self._own = dict(own_conditions or {})
        self._restrictions = read_restrictions(restrictions, self.parameters)
        self._cells = None if region is None else resolve(region, variables.space(points))
        names = [conditions] if isinstance(conditions, str) else conditions
        self._spec |= {
            "conditions": None if names is None else list(names),
            "own_conditions": list(self._own),
            "resolution": resolution,
            "everywhere": self._cells is not None and self._cells.everywhere,
        }
        self._title, self._notes = f"CostSystem({self._spec['form']})", list(table.notes)
        self._prepare(self._freeze())

    def _freeze(self) -> dict[str | None, Cost]:
        """The user's functions as they are now: conditions by name, and cost under None."""
        given: dict[str | None, tuple[str, Any]] = {
            name: (f"The condition {name!r}", function) for name, function in self._own.items()
        }
        if isinstance(self._form, CostFunction):
            given[None] = "A CostFunction's cost", self._form.cost
        size = len(self.parameters)
        return {key: freeze(*pair, self._variables, size) for key, pair in given.items()}

    def _prepare(self, frozen: dict[str | None, Cost]) -> None:
        """Check and build everything that depends on the user's functions."""
        table, points, shape = self._table, self._table.variables.to_numpy(), self._form
        if isinstance(shape, CostFunction):
            shape = Custom(frozen[None], shape.parameters, points)
        responses = shape.responses(points, table.shares.to_numpy(), table.cost)
        equalities = np.vstack([shape.identities(), self._restrictions])
        start = Likelihood(shape, points, responses, solve_restrictions(equalities, shape.start()))
        check_identified(start)
        if set(self._own) & set(shape.available):
            raise InputError("Give your own conditions names other than the built-in ones.")
        own = {name: own_condition(name, frozen[name], shape.start(), points) for name in self._own}
        if self._spec["conditions"] is None:
            self._spec["conditions"] = list(shape.available)
        names, resolution = tuple(self._spec["conditions"]), self._spec["resolution"]
        analysis = Analysis(
            shape, table.variables, table.shares, table.cost, self._cells, names, own, resolution
        )
        self._theory = None if self._cells is None else analysis.theory()
        self._frozen, self._start, self._analysis = frozen, start, analysis
        self.methods = tuple(
            m for m in (*_SAMPLERS, "nuts", "numpyro") if m != "gibbs" or shape.is_linear
        )
        for name in _DERIVED:
            vars(self).pop(name, None)

    def _refresh(self) -> None:
        """Start again if one of the user's functions has changed. Earlier results keep theirs."""
        frozen = self._freeze()
        if not all(function.is_same(self._frozen[key]) for key, function in frozen.items()):
            self._prepare(frozen)

    @property
    def parameters(self) -> list[str]:
        """The names of β's entries, in order."""
        return list(self._form.parameters)

    def check_sets(self) -> pd.DataFrame:
        """For each condition: the finite set on which it is imposed, and what proves the rest."""
        return self._analysis.theory().table()

    def regularity_check(self) -> RegularityCheck:
        """A JAX function that says which parameter vectors are regular on the check points.

        It is the test that the samplers apply to each proposal, for use in a sampler of your own.
        Build it outside `jit`. Passing proves regularity on the whole region only for conditions
        whose proof is "set" in `check_sets()`.

        Returns:
            A function from an array with `parameters` along its last axis to a truth value for
            each vector. One that breaks the form's identities or `restrictions` is not regular.
        """
        if self._theory is None:
            raise InputError("There is no theory to check. Build the model with region=.")
        self._refresh()
        return RegularityCheck.of(self._constraints.check())

    @cached_property
    def _likelihood(self) -> Likelihood:
        return maximise(self._start)

    @cached_property
    def _optimum(self) -> Optimum:
        return Optimum(self._likelihood, self._theory)

    @cached_property
    def _cautions(self) -> list[str]:
        """What a constrained result must warn of."""
        if self._theory is None:
            return []
        costly = costly_conditions(self._likelihood, self._theory, self._optimum)
        return self._optimum.doubts + costly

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
        self._refresh()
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
                if not (likelihood.form.is_linear and self._constraints.is_affine):
                    notes.append(
                        "With curved functions, this is the best of several local searches."
                    )
            for message in self._cautions:
                warn(message)
                notes.append(message)
        return CostFit(
            self._analysis,
            likelihood.frame.beta(theta),
            likelihood.covariance(theta),
            None if theory is None else theory.status,
            self._spec,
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
        self._refresh()
        free = copy.copy(self)
        free._cells, free._theory, free._likelihood = None, None, self._likelihood
        for name in _DERIVED[1:]:
            vars(free).pop(name, None)
        with immediate_interrupt():
            regular, undecided = self._theory.screen(free.sample(draws, seed=seed)._betas)
        warn_if_undecided(undecided, len(regular))
        for message in self._optimum.doubts:
            warn(message)
        table = classical_tests(self._likelihood, self._optimum, *settings)
        return table.assign(posterior_probability=regular.mean())

    def attach(self, post: Result) -> Result:
        """Give a loaded posterior or fit this model's own functions, which a file cannot hold."""
        terms = None
        if isinstance(post, CostFit | CostPosterior):
            terms = list(post.params.index if isinstance(post, CostFit) else post["beta"]["term"])
        if terms != self.parameters:
            raise InputError(
                "This is not a posterior of a cost system with these parameters, nor a fit of one."
            )
        self._refresh()
        return self._attach(copy.copy(post))

    def _attach(self, post: Result) -> Result:
        post._attached = self._analysis
        return post

    # The posterior for other samplers

    @cached_property
    def _centred(self) -> density.Centred:
        target = density.build_density(self._likelihood, self._constraints.check())
        return density.Centred(target, Frame(*self._optimum.sites[0]), self._likelihood.frame)

    def _current(self) -> density.Centred:
        """The posterior for the user's functions as they are now, even from within a trace."""

        def current() -> density.Centred:
            self._refresh()
            return self._centred

        if not self._frozen:
            return self._centred
        with ThreadPoolExecutor(1) as pool:  # a trace belongs to its thread
            return pool.submit(current).result()

    def _logdensity(self) -> tuple[Any, Any]:
        return density.logdensity, self._current()

    def _program(self) -> tuple[Any, Any]:
        return density.program, self._current()

    def _constrain(self, position: dict[str, Any]) -> dict[str, Any]:
        return density.constrain(self._current(), position)

    def _positions(self, rng: np.random.Generator, chains: int) -> Arrays:
        self._refresh()
        site = self._optimum.sites[0]
        theta = regular.dispersed(site, self._constraints.holds, rng, chains)
        return {"x": np.linalg.solve(site.spread, (theta - site.inside).T).T}

    def _sampler(self, method: str, warmup: int) -> Sampler:
        self._refresh()
        check_choice("method", method, self.methods)
        data, sites = self._centred, self._optimum.sites
        for message in self._sampling_cautions(method):
            warn(message)
        if method == "nuts":
            return Nuts(
                Target(density.logdensity, data, self._positions, Partial(density.constrain, data))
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
        constraints, kind = self._constraints, _SAMPLERS[method]
        parts = [
            kind(data.density, site, WallLearner(constraints, self._theory), constraints.holds)
            for site in sites
        ]
        return Jumping(parts) if method == "billiard" and len(parts) > 1 else parts[0]

    def _sampling_cautions(self, method: str) -> list[str]:
        count = len(self._optimum.sites)
        stuck = (
            f"The posterior has {count} separate modes, and method={method!r} may stay in one. "
            "The default method moves between them."
        )
        return self._cautions + [stuck] * (count > 1 and method != "billiard")

    def _collector(self, chains: Chains, thin: int) -> Certified:
        kind = Certified if chains.on_host else CertifiedOnDevice
        return kind(chains, thin, self._likelihood, self._theory)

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
            "notes": self._notes
            + self._regularity_note("Every draw meets")
            + self._sampling_cautions(info["method"]),
        }
        mode = self._likelihood.frame.beta(self._optimum.mode)
        constants = self._analysis.to_dataset().assign(mode=("term", mode))
        return self._attach(CostPosterior(draws, stats=stats, constants=constants, info=info))

    def __repr__(self) -> str:
        return f"{self._title} with {len(self.parameters)} parameters on {self._start.rows:,} rows"
