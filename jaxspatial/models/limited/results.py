"""The posterior of a spatial probit or tobit."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, check_choice, check_probability
from jaxspatial.models.limited import effects, pointwise
from jaxspatial.models.limited.prepare import Problem
from jaxspatial.models.limited.reduced_form import ReducedForm
from jaxspatial.results.by_unit import label_draws, subsample
from jaxspatial.results.pointwise import HeldOut
from jaxspatial.results.posterior import Posterior
from jaxspatial.results.summaries import describe

_SCALES = ("observed", "probability", "latent")


class LimitedPosterior(Posterior, kind="limited_outcome"):
    """Draws of `beta`, `rho_lag`, `rho_error` and a tobit's `sigma2`, where present."""

    @cached_property
    def _problem(self) -> Problem:
        return Problem.from_dataset(self._constants, self._info["specification"])

    def impact_draws(self, *, scale: str = "observed", draws: int | None = None) -> xr.DataArray:
        """The draws behind `impacts`.

        Args:
            scale, draws: As in `impacts`.

        Returns:
            An array with the dimensions chain, draw, term and impact.
        """
        check_choice("scale", scale, _SCALES)
        chosen = self._draws if draws is None else subsample(self._draws, 1, draws)
        terms = list(effects.impact_terms(self._problem))
        values = effects.by_term(ReducedForm(self._problem, chosen), scale)
        return label_draws(values, chosen, "impacts", term=terms, impact=effects.KINDS)

    def impacts(
        self, *, scale: str = "observed", prob: float = 0.95, draws: int | None = None
    ) -> pd.DataFrame:
        """Each term's direct, indirect and total effect, averaged over the units.

        They are derivatives, for a dummy too, and allow for each unit's own latent variance.

        Args:
            scale: "observed" for effects on the expected outcome, which in a probit is the
                probability of a 1. "probability" is the same in a probit, and in a tobit is the
                probability of being uncensored. "latent" for effects on z.
            prob: The mass of the highest-density intervals.
            draws: How many evenly spaced draws of each chain to use; by default all.

        Returns:
            A table by term and impact, with the columns of `SpatialPosterior.impacts`.
        """
        prob, values = check_probability("prob", prob), self.impact_draws(scale=scale, draws=draws)
        names = ["term", "impact"]
        labels = pd.MultiIndex.from_product([values.get_index(dim) for dim in names], names=names)
        return pd.DataFrame(describe(values.to_numpy().reshape(-1, len(labels)).T, prob), labels)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The chains and the draws at which the latent outcomes were kept."""
        kept = self._stats["snapshot"].to_numpy() >= 0
        if not kept.any():
            raise InputError(
                "These draws kept no latent outcomes. Raise latent_draws, or thin less."
            )
        chains = np.flatnonzero(kept.any(axis=1))
        return chains, np.flatnonzero(kept[chains].all(axis=0))

    def _latent_at(self, draws: xr.Dataset) -> xr.DataArray:
        places = self._stats["snapshot"].sel(chain=draws["chain"], draw=draws["draw"]).to_numpy()
        values = self._constants["latent"].to_numpy()[places]
        return label_draws(values, draws, "latent", unit=self._constants["unit"].to_numpy())

    def latent(self) -> xr.DataArray:
        """The latent outcome z, given the data, at the draws for which it was kept.

        Returns:
            An array with the dimensions chain, draw and unit. An uncensored row's is its outcome.
        """
        chains, draws = self._places()
        return self._latent_at(self._draws.isel(chain=chains, draw=draws))

    def _held_out(self) -> HeldOut:
        problem = self._problem
        scale = "censored" if problem.side.any() else "density"
        scale = "probability" if problem.limits is None else scale
        return HeldOut(pd.Series(problem.outcome, problem.ids), scale, self._places())

    def _log_likelihood(self, draws: xr.Dataset, seed: int) -> np.ndarray:
        return pointwise.log_likelihood(self._problem, draws.assign(latent=self._latent_at(draws)))
