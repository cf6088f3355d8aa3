"""Efficiency scores and other results of a frontier's posterior."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, check_choice, warn
from jaxspatial.diagnostics.convergence import effective_size
from jaxspatial.models.frontier import scores
from jaxspatial.results.posterior import Posterior
from jaxspatial.results.storage import unpack_links
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.multipliers import diagonal_function

MEASURES = (
    "absolute",
    "relative",
    "direct",
    "indirect",
    "own_inefficiency",
    "overall",
    "inefficiency",
)


class FrontierPosterior(Posterior, kind="spatial_frontier"):
    """Draws of `beta`, `rho`, `rate`, `sigma2` and `sigma2_unit`, and of inefficiency.

    Inefficiency is kept for a fixed number of evenly spaced draws, which `stats["snapshot"]`
    marks, so memory does not grow with the length of the run.
    """

    @cached_property
    def _filter(self) -> SpatialFilter | None:
        matrix = unpack_links("weights", self._constants)
        return None if matrix is None else SpatialFilter(matrix)

    @cached_property
    def _snapshots(self) -> tuple[np.ndarray, np.ndarray]:
        """Which stored ũ belong to the present draws, and their ρ."""
        index = self._stats["snapshot"].to_numpy().ravel()
        if not (index >= 0).any():
            raise InputError("No draw with stored inefficiency is left. Raise efficiency_draws.")
        rho = self["rho"].to_numpy().ravel() if "rho" in self else np.zeros(len(index))
        return index[index >= 0], rho[index >= 0]

    def _spread(self, rho: float, values: np.ndarray) -> np.ndarray:
        return values if self._filter is None else self._filter.lu(rho).solve(values)

    def _each(self, measure: str) -> Iterator[np.ndarray]:
        index, rho = self._snapshots
        own = self._constants["own_inefficiency"].to_numpy()
        seen = self._constants["seen"].to_numpy()
        if measure == "own_inefficiency":
            yield from (own[k] for k in index)
            return
        if (
            measure not in scores.INEFFICIENCIES
            and "rho" in self
            and (negative := float((self["rho"] < 0).mean()))
        ):
            raise InputError(
                f"Efficiency scores need rho >= 0, and {negative:.1%} of the draws are negative. "
                "Build the model with rho='nonnegative', or use post.restrict({'rho': '+'})."
            )
        if measure in ("overall", "inefficiency"):
            for k, r in zip(index, rho, strict=True):
                u = self._spread(r, own[k])
                yield np.exp(-u) if measure == "overall" else u
            return
        split = measure in ("direct", "indirect") and self._filter is not None
        diagonal = diagonal_function(self._filter, rho) if split and self._filter else np.ones_like
        for k, r in zip(index, rho, strict=True):
            score = np.exp(-own[k])
            spread = self._spread(r, np.column_stack([score, np.ones(len(score))]))
            total, best = spread[:, :-1], spread[:, -1:]
            if measure == "relative":
                observed = seen[:, : total.shape[1]] | (total.shape[1] == 1)
                yield total / best / np.max(total / best, where=observed, initial=0)
                continue
            direct = diagonal(np.array([r])).T * score
            yield {"absolute": total, "direct": direct, "indirect": total - direct}[measure] / best

    def efficiency_draws(self, measure: str = "absolute") -> xr.DataArray:
        """The stored draws of one measure: (sample, unit, time). Unobserved cells are NaN."""
        check_choice("measure", measure, MEASURES)
        seen = self._constants["seen"]
        values = np.empty((len(self._snapshots[0]), *seen.shape))
        for k, draw in enumerate(self._each(measure)):
            values[k] = np.where(seen.to_numpy(), draw, np.nan)
        return xr.DataArray(values, seen.coords, ("sample", *seen.dims), measure)

    def _index(self, dim: str) -> pd.Index:
        return self._constants.get_index(dim).rename(self._info["columns"][dim] or dim)

    def _every_measure(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each measure's draws, (sample, observed cell), with no solve made twice."""
        seen = self._constants["seen"].to_numpy()

        def cells(measure: str) -> np.ndarray:
            return self.efficiency_draws(measure).to_numpy()[:, seen]

        yield "absolute", (draws := cells("absolute"))
        yield "relative", draws / draws.max(axis=1, keepdims=True)
        yield "direct", (direct := cells("direct"))
        yield "indirect", draws - direct
        del direct
        yield "own_inefficiency", cells("own_inefficiency")
        draws = cells("inefficiency")
        yield "overall", np.exp(-draws)
        yield "inefficiency", draws

    def efficiency(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Posterior mean scores for each observed unit and time, with highest-density intervals.

        `overall` is exp(−u): frontier cost over actual cost, or actual output over frontier
        output. `inefficiency` is u = Sũ, with S = (I − ρW)⁻¹, and `own_inefficiency` is ũ.

        `absolute` is S·exp(−ũ) over S·1, an average of the unit's and its neighbours' own scores.
        Spillovers add up in u but not in that average, so it exceeds `overall` when ρ > 0.
        `direct` is its part from S's diagonal and `indirect` the rest. `relative` is `absolute`
        over its largest value in the panel. Each measure has `_lower` and `_upper` columns.
        """
        seen = self._constants["seen"].to_numpy()
        index = pd.MultiIndex.from_product([self._index("unit"), self._index("time")])[seen.ravel()]
        columns: dict[str, pd.Series] = {}
        for measure, draws in self._every_measure():
            table = scores.describe(draws, index, prob)
            columns |= {
                measure: table["mean"],
                f"{measure}_lower": table["hdi_lower"],
                f"{measure}_upper": table["hdi_upper"],
            }
        return pd.DataFrame(columns)

    def efficiency_by_time(self, measure: str = "absolute", *, prob: float = 0.95) -> pd.DataFrame:
        """The average of one of `efficiency`'s measures over the units observed in each period."""
        return scores.by_time(self.efficiency_draws(measure), self._index("time"), prob)

    def ranks(
        self, measure: str = "absolute", *, time: object = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Units from the most efficient down, by their average over time or in one period.

        Beside the score: the median `rank` (1 is best), its equal-tailed interval, and the
        probabilities of being in the best and the worst quarter.
        """
        draws = self.efficiency_draws(measure)
        return scores.rank(draws, self._index("unit"), self._index("time"), time, prob)

    def signal_to_noise(self) -> xr.DataArray:
        """The sd of own inefficiency over the sd of the noise, for each draw."""
        for note in self._info.get("noise_notes", []):
            warn(note)
        return (1 / (self["rate"] * self["sigma2"] ** 0.5)).rename("signal_to_noise")

    def dic(self) -> pd.Series:
        """The deviance information criterion given u, with the unit effects integrated out.

        `mc_error` is the Monte Carlo error of `dic`; smaller differences mean nothing.
        """
        (index, rho), data = self._snapshots, self._constants
        own, seen = data["own_inefficiency"].to_numpy(), data["seen"].to_numpy()
        u = sum(self._spread(r, own[k]) for k, r in zip(index, rho, strict=True)) / len(index)
        # Means over the same draws as u, so that the intercept and the level of u agree.
        kept = self._stats["snapshot"].to_numpy() >= 0
        means = {
            name: self[name].to_numpy()[kept].mean(axis=0)
            for name in self._draws.data_vars
            if name in ("beta", "sigma2", "sigma2_unit")
        }
        sign = 1 if self._info["kind"] == "cost" else -1
        errors = seen * (
            data["outcome"].to_numpy() - data["regressors"].to_numpy() @ means["beta"] - sign * u
        )
        sigma2 = means["sigma2"]
        ratio = means.get("sigma2_unit", 0) / means["sigma2"]
        counts = seen.sum(axis=1)
        squares = np.sum(errors**2) - ratio * np.sum(errors.sum(axis=1) ** 2 / (1 + counts * ratio))
        at_means = (
            squares / sigma2
            + counts.sum() * np.log(2 * np.pi * sigma2)
            + np.log1p(counts * ratio).sum()
        )
        deviance = self._stats["deviance"].to_numpy()
        error = 2 * deviance.std() / np.sqrt(effective_size(deviance[None])[0])
        values = [
            2 * deviance.mean() - at_means,
            deviance.mean(),
            deviance.mean() - at_means,
            error,
        ]
        return pd.Series(
            values, ["dic", "mean_deviance", "effective_parameters", "mc_error"], name="DIC"
        )
