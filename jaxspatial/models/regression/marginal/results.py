"""Point estimates and posteriors of a regression with gaps, or with Baltagi's errors.

Both lack the `_problem` of their parents, so whatever assumes a balanced panel refuses them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, check_count
from jaxspatial.models.regression import prediction
from jaxspatial.models.regression.marginal import classical, latent
from jaxspatial.models.regression.marginal.latent import Given, Values
from jaxspatial.models.regression.marginal.panel import Panel
from jaxspatial.models.regression.marginal.prediction import Outcomes
from jaxspatial.models.regression.marginal.surface import TabulatedSurface
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.models.regression.results import SpatialFit, SpatialPosterior
from jaxspatial.results.by_unit import label_draws, subsample
from jaxspatial.results.pointwise import HeldOut
from jaxspatial.results.prediction import PredictiveFit, Request
from jaxspatial.results.predictive import Predictive
from jaxspatial.spatial.panel_structure import Structure


def _refuse(result: Any) -> NoReturn:
    raise InputError(
        "This needs a model with no gaps, and with the default error_structure. Keep only "
        "complete units or periods, or compare fits with js.stats.likelihood_ratio or wald."
    )


def _by_row(panel: Panel) -> Problem:
    """The problem, for impacts and multipliers. With absent units, each row is a unit of W."""
    problem = panel.problem
    if not panel.has_absent_units:
        return problem
    rows = Structure(np.arange(len(panel.times)), None)
    return replace(problem, structure=rows, index=problem.index.to_flat_index())


def _relabelled(panel: Panel, multipliers: pd.DataFrame) -> pd.DataFrame:
    return multipliers.set_axis(panel.problem.index) if panel.has_absent_units else multipliers


def _for_counting(panel: Panel) -> Problem:
    """The problem with the degrees of freedom of the known outcomes."""
    return replace(panel.problem, structure=panel.known)


class MarginalFit(SpatialFit, kind="marginal_regression_fit"):
    """Maximum-likelihood estimates of a regression with gaps, or with Baltagi's errors."""

    _stored = (*PredictiveFit._stored, "panel")
    _options: ClassVar[Any] = ("error_weights",)
    _problem: Any = property(_refuse)
    _paired_with: Any = None  # so that tests between fits go by their parameters' names

    def __init__(self, panel: Panel, params: pd.Series, cov: np.ndarray, **details: Any) -> None:
        outcome, self._panel = panel.outcome.to_numpy(), panel
        PredictiveFit.__init__(self, params, cov, outcome=outcome, dof=panel.known.dof, **details)

    @classmethod
    def _rebuild(cls, contents: dict[str, Any]) -> dict[str, Any]:
        return contents | {"panel": Panel.from_parts(contents["panel"])}

    @property
    def _values(self) -> Values:
        beta = self._params[list(self._panel.problem.regressors)].to_numpy()
        return Values.of(beta, self._params.iloc[len(beta) :].to_dict())

    @property
    def _plain(self) -> SpatialFit:
        plain = SpatialFit(_by_row(self._panel), self._params, self._cov, title="", method="")
        plain._recipe = self._recipe
        return plain

    def _check_testable(self) -> None:
        """It has no absorbed effects, so tests between fits can take it."""

    def impacts(
        self,
        *,
        by: str = "term",
        prob: float = 0.95,
        functions: Mapping[str, Any] | None = None,
        trust: bool = False,
    ) -> pd.DataFrame:
        """As `SpatialFit.impacts`, averaged over all rows, each under its own period's W."""
        return self._plain.impacts(by=by, prob=prob, functions=functions, trust=trust)

    def multipliers(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Own multipliers with intervals of mass `prob`: by unit, or by row if units are absent."""
        return _relabelled(self._panel, self._plain.multipliers(prob=prob))

    def residuals(self) -> pd.Series:
        """The mean of ε given the known outcomes, on the rows that have one."""
        return Given(self._panel).innovations(self._values)

    def fitted_values(self) -> pd.Series:
        """The known outcomes less `residuals`."""
        return (self._panel.outcome - self.residuals()).rename("fitted")

    def district_effects(self) -> pd.DataFrame:
        """Each unit's effect and its standard error, taking the parameters as known."""
        return Given(self._panel).effects(self._values)

    def _predictive(self, request: Request) -> Predictive:
        problem, system = _for_counting(self._panel), Outcomes(self._panel, request)
        return prediction.from_estimates(problem, request, self._params, self.cov, system=system)

    def _with_effects_as_terms(self, removed: str | None) -> NoReturn:
        raise InputError(
            "With gaps or Baltagi's errors, both likelihoods must have the same fixed effects. "
            "Compare fixed with random effects by hausman."
        )


def fit_panel(panel: Panel, title: str, notes: list[str]) -> MarginalFit:
    """Maximum likelihood."""
    surface = TabulatedSurface(panel)
    params, cov, loglik, doubts = classical.estimate(surface)
    details = {"title": title, "method": "maximum likelihood", "notes": notes + doubts}
    return MarginalFit(surface.panel, params, cov, loglik=loglik, **details)


class MarginalPosterior(SpatialPosterior, kind="marginal_regression"):
    """Draws for a regression with gaps, or with Baltagi's errors."""

    _options: ClassVar[Any] = ("error_weights",)
    _problem: Any = property(_refuse)

    @cached_property
    def _panel(self) -> Panel:
        return Panel.from_dataset(self._constants)

    @property
    def _plain(self) -> SpatialPosterior:
        plain = SpatialPosterior(self._draws)
        plain._problem, plain._recipe = _by_row(self._panel), self._find_recipe()
        return plain

    def impacts(
        self,
        *,
        by: str = "term",
        prob: float = 0.95,
        functions: Mapping[str, Any] | None = None,
        trust: bool = False,
    ) -> pd.DataFrame:
        """As `SpatialPosterior.impacts`, averaged over all rows, each under its own period's W."""
        return self._plain.impacts(by=by, prob=prob, functions=functions, trust=trust)

    def impact_draws(
        self, *, by: str = "term", functions: Mapping[str, Any] | None = None, trust: bool = False
    ) -> xr.DataArray:
        """The draws behind `impacts`, as in `SpatialPosterior.impact_draws`."""
        return self._plain.impact_draws(by=by, functions=functions, trust=trust)

    def multipliers(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Own multipliers with intervals of mass `prob`: by unit, or by row if units are absent."""
        return _relabelled(self._panel, self._plain.multipliers(prob=prob))

    def residuals(self) -> pd.Series:
        """The mean of ε at the posterior means, on the rows that have an outcome."""
        means = self._draws.mean(("chain", "draw"), keepdims=True)
        return Given(self._panel).innovations(next(latent.each_draw(self._panel, means)))

    def fitted_values(self) -> pd.Series:
        """The known outcomes less `residuals`."""
        return (self._panel.outcome - self.residuals()).rename("fitted")

    def district_effects(self, draws: int | None = None, *, seed: int = 0) -> xr.DataArray:
        """An exact joint draw of the units' effects for each posterior draw: (chain, draw, unit).

        `draws` evenly spaced draws of each chain are used, and each costs a factorization. By
        default all are, within 2²⁴ draws × rows. `seed` seeds the effects.
        """
        panel, rng = self._panel, np.random.default_rng(check_count("seed", seed, 0))
        given, chosen = Given(panel), subsample(self._draws, len(panel.times), draws)
        values = np.array([given.draw_effects(at, rng) for at in latent.each_draw(panel, chosen)])
        return label_draws(values, chosen, "district_effect", unit=panel.problem.ids.to_numpy())

    def _held_out(self) -> HeldOut:
        return latent.held_out(self._panel)

    def _log_likelihood(self, draws: xr.Dataset, seed: int) -> np.ndarray:
        return Given(self._panel).log_likelihood(list(latent.each_draw(self._panel, draws)))

    def _predictive(self, request: Request) -> Predictive:
        problem, system = _for_counting(self._panel), Outcomes(self._panel, request)
        return prediction.from_draws(problem, request, self._draws, system=system)
