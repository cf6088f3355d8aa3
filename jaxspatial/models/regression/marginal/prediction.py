"""Predictions, as further rows whose outcomes are unknown.

Added rows join the fitted ones. A row that gets new errors belongs to a second copy of its period,
in which every outcome is unknown and only the effects are shared.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, listing
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.models.regression.marginal.panel import Panel, Unbalanced, among_rows
from jaxspatial.models.regression.marginal.system import System
from jaxspatial.results.prediction import Request
from jaxspatial.spatial.durbin import LAGGED
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.layers import Map, read_maps


def _read_maps(panel: Panel, request: Request) -> list[Map | None]:
    """The units' map for the lag and Durbin terms, and that for the error."""
    main, error = (None if matrix is None else SpatialFilter(matrix) for matrix in panel.maps)
    on_units = replace(panel.problem, spatial=main, error=error)
    found = read_maps(request.rows, on_units, request.options.get("error_weights"))
    maps = [found["lag"] or found["durbin"], found["error"]]
    for fitted, other in filter(None, maps):
        same_units = other is not None and other.shape == fitted.shape
        if same_units and abs(other - fitted).max() > 1e-9 * abs(fitted).max():
            raise InputError(
                "A model with gaps or Baltagi's errors cannot predict under other links among "
                "the same units. Leave the weights out, unless they add new units."
            )
    return maps


def _check_rows(panel: Panel, request: Request, times: np.ndarray, has_map: bool) -> None:
    rows, problem = request.rows, panel.problem
    new_units = rows.ids[np.unique(rows.units[rows.units >= len(rows.recipe.ids)])]
    if problem.structure.is_fixed and len(new_units):
        raise InputError(
            f"The fit has no fixed effect for the units {listing(new_units)}. Use effects='random'."
        )
    if (problem.structure.is_two_way or problem.time_effects) and times.max() > panel.times.max():
        assert rows.times is not None
        raise InputError(
            f"The fit has no time effect for {listing(rows.times[panel.times.max() + 1 :])}. Use "
            "effects='fixed', with a trend."
        )
    if panel.has_absent_units or not has_map:
        return
    for period in np.unique(times[rows.fitted :]):
        here = rows.units[times == period]
        count = len(rows.ids if here.max() >= len(rows.recipe.ids) else rows.recipe.ids)
        if len(lacking := rows.ids[:count].delete(here)):
            when = "" if rows.times is None else f" in period {listing(rows.times[[period]])}"
            raise InputError(
                f"The units {listing(lacking)} are on the map but have no row{when}, and they "
                "spill over to the others. Add their rows."
            )


class Outcomes:
    """The rows asked for. `at` gives their distribution at some parameters."""

    def __init__(self, panel: Panel, request: Request) -> None:
        rows, kind, problem = request.rows, request.kind, panel.problem
        size, self._is_trend = len(rows.units), kind == "trend"
        times = np.zeros(size, dtype=int) if rows.periods is None else rows.periods
        maps = _read_maps(panel, request)
        _check_rows(panel, request, times, any(maps))
        known = np.pad(panel.observed, (0, size - rows.fitted))
        again = known[rows.places] if kind == "conditional" else np.full(len(rows.places), True)
        again &= kind != "counterfactual"
        copied = np.flatnonzero(np.isin(times, times[rows.places[again]]))
        self._at = np.where(again, size + copied.searchsorted(rows.places), rows.places)

        source = np.r_[np.arange(size), copied]
        units, blocks = rows.units[source], np.r_[times, times[copied] + times.max() + 1]
        standardize = panel.has_absent_units and rows.recipe.settings["standardize"]
        main, error = (one and _stacked(one, units, blocks, standardize) for one in maps)
        if kind == "unconditional" and problem.is_random:  # the copies have effects of their own
            units = units + len(rows.ids) * (np.arange(len(source)) >= size)
        before, after = (
            _design(panel, columns.iloc[source], times[source], main)
            for columns in rows.columns("exogenous")
        )
        before[size:] = after[size:]
        self._x, self._change = before, after - before
        known = np.pad(known, (0, len(copied)))
        self._y = np.pad(problem.outcome, (0, len(source) - rows.fitted)) * known
        structure = Unbalanced(units, problem.structure.effects, times=times[source])
        whole = replace(problem, structure=structure, spatial=main, error=error)
        self.system = System(replace(panel, problem=whole, times=times[source], observed=known))
        self._lag = whole.lag
        self.open = np.flatnonzero(~known[self._at] & (not self._is_trend))
        self.places = np.cumsum(~known)[self._at[self.open]] - 1  # of the open rows, in v

    def at(self, phi: float, tau: float, ratio: float) -> "_Normal":
        """The Gaussian distribution at φ, τ and κ."""
        if self._is_trend:
            means = np.pad((self._x + self._change)[self._at], ((0, 0), (1, 0)))
            return _Normal(self, (phi, tau, ratio), means)
        system = self.system.move(phi, tau, ratio)
        columns = np.column_stack([self._y - phi * (system.lag @ self._y), -self._x])
        means = np.pad(self._y[self._at, None], ((0, 0), (0, self._x.shape[1])))
        means[self.open] = -system.fit(system.filtered(columns))[1][self.places]
        if self._change.any():
            spread = self._lag.lu(phi).solve(self._change) if self._lag else self._change
            means[:, 1:] += spread[self._at]
        return _Normal(self, (phi, tau, ratio), means)


def _stacked(one: Map, units: np.ndarray, blocks: np.ndarray, standardize: bool) -> SpatialFilter:
    """W on the rows. A period that has a new unit takes the wider map."""
    wide = np.isin(blocks, blocks[units >= one.fitted.shape[0]])
    total: Any = 0
    for matrix, rows in ((one.fitted, np.flatnonzero(~wide)), (one.given, np.flatnonzero(wide))):
        if len(rows):
            picks = sparse.eye_array(len(units), format="csr")[rows]
            total += picks.T @ among_rows(matrix, units[rows], blocks[rows], standardize)[0] @ picks
    return SpatialFilter(sparse.csr_array(total))


def _design(
    panel: Panel, columns: pd.DataFrame, times: np.ndarray, main: SpatialFilter | None
) -> np.ndarray:
    """The regressors, from the formula's columns."""
    problem, found = panel.problem, dict(columns.assign(**{INTERCEPT: 1.0}).items())
    dummies: dict[Any, Any] = {name: times == k for k, name in enumerate(problem.time_effects, 1)}
    lags = {LAGGED + name: main.matrix @ found[name].to_numpy() for name in problem.durbin if main}
    return np.column_stack([(found | dummies | lags)[name] for name in problem.regressors])


class _Normal(NamedTuple):
    """At σ = 1. The mean is `means @ [1, *β]`."""

    of: Outcomes
    theta: tuple[float, float, float]
    means: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        of, variances = self.of, np.zeros(len(self.means))
        if len(of.open):
            variances[of.open] = of.system.move(*self.theta).variances()[of.places]
        return variances

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        of, noise = self.of, np.zeros((count, len(self.means)))
        if len(of.open):
            noise[:, of.open] = of.system.move(*self.theta).noise(rng, count)[:, of.places]
        return noise
