"""Predictions of a dynamic panel: forecasts, and fitted periods under other regressors.

Period 0 starts the dynamics, 1 to T are fitted, and any new ones follow. Arrays are (unit, period,
column), where a mean's columns multiply [1, *β].
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.data.new_rows import NewRows
from jaxspatial.models.regression.dynamic.prepare import Panel, count_periods
from jaxspatial.results.prediction import Request
from jaxspatial.spatial.durbin import LAGGED
from jaxspatial.spatial.layers import read_map

_EXACT_LIMIT = 1000  # units, above which variances come from random probes
_PROBES, _BLOCK_ENTRIES = 512, 2**21


def _check_units(panel: Panel, rows: NewRows) -> None:
    if len(rows.new_ids):
        raise InputError(
            f"The fit has no units {listing(rows.new_ids)}, and a dynamic model cannot predict a "
            "unit whose past it has not seen. Fit it with them."
        )
    if rows.weights is not None and (spatial := panel.problem.spatial) is not None:
        given = read_map(rows, spatial.matrix, rows.weights).given
        if abs(given - spatial.matrix).max() > 1e-9 * abs(spatial.matrix).max():
            raise InputError("A dynamic model predicts on its fitted map only. Leave out weights=.")


def _places_in_time(rows: NewRows) -> np.ndarray:
    """Each row's period. New ones must follow the last with no gap, and have every unit."""
    assert rows.times is not None and rows.periods is not None and rows.recipe.times is not None
    times, fitted = rows.times, len(rows.recipe.times)
    if len(times) == fitted:
        return rows.periods
    if (places := count_periods(times)) is None:
        places = np.arange(len(times))
        warn(f"The periods {listing(times[fitted:])} were taken to follow {times[fitted - 1]!r}.")
    places = places - places[0]
    if not np.array_equal(np.r_[places[:fitted], np.sort(places[fitted:])], range(len(times))):
        raise InputError(
            f"A forecast needs every period from {listing(times[fitted - 1 : fitted])} on, in the "
            f"fit's own steps, and the new ones are {listing(times[fitted:])}. Add rows for the "
            "periods between."
        )
    if len(rows.units) < len(rows.ids) * len(times):
        have = pd.MultiIndex.from_arrays([rows.ids[rows.units], times[rows.periods]])
        absent = pd.MultiIndex.from_product([rows.ids, times]).difference(have, False)
        raise InputError(
            f"A forecast needs every unit's regressors in each new period, and {listing(absent)} "
            "are missing. Add those rows."
        )
    return places.astype(int)[rows.periods]


class Forecast:
    """What does not depend on the parameters. `at` takes those.

    Args:
        typical: β, (ρ, τ, η) and σ², which say how much new time effects vary.
    """

    def __init__(
        self,
        panel: Panel,
        request: Request,
        typical: tuple[np.ndarray, np.ndarray, float],
    ) -> None:
        rows, self.panel, self.kind = request.rows, panel, request.kind
        _check_units(panel, rows)
        periods = _places_in_time(rows)
        self.units, self.periods = rows.units[rows.places], periods[rows.places]
        self.w = sparse.csr_array((panel.n, panel.n))
        if panel.problem.spatial is not None:
            self.w = panel.problem.spatial.matrix
        self.y = np.column_stack([panel.start, panel.problem.outcome.reshape(panel.n, -1)])
        order = np.lexsort([periods, rows.units])
        self.before, self.after = (self._design(x.iloc[order]) for x in rows.columns("exogenous"))
        self.time_variance = 0.0  # of a new period's effect, over σ²
        if panel.has_time_effects and self.kind != "trend" and periods.max() > panel.periods:
            effects = self.errors(typical[1]).mean(axis=0) @ np.r_[1, typical[0]]
            self.time_variance = np.var(effects, ddof=1) / typical[2]
            warn(
                "The fit has no time effect for the new periods. Each was taken to be like those "
                "of the fitted periods, with their mean and variance."
            )

    def _design(self, columns: pd.DataFrame) -> np.ndarray:
        """[0, X]. Time dummies are left at zero, since `Path` finds the time effects itself."""
        n, terms = self.panel.n, self.panel.terms
        design = np.zeros((n, len(columns) // n, 1 + len(terms)))
        for k, term in enumerate(terms, 1):
            if term in columns:
                design[..., k] = columns[term].to_numpy().reshape(n, -1)
            elif term not in self.panel.problem.time_effects:
                source = columns[term.removeprefix(LAGGED)]
                design[..., k] = self.w @ source.to_numpy().reshape(n, -1)
        return design

    def errors(self, theta: np.ndarray) -> np.ndarray:
        """The effects plus ε, in periods 1 to T."""
        (rho, tau, eta), y, lagged = theta, self.y, self.w @ self.y
        errors = -self.before[:, 1 : y.shape[1]]
        errors[..., 0] = (y - rho * lagged)[:, 1:] - (tau * y + eta * lagged)[:, :-1]
        return errors

    def at(self, theta: np.ndarray) -> "Path":
        """The Gaussian distribution at (ρ, τ, η)."""
        return Path(self, theta)


class Path:
    """The rows asked for, at σ = 1. Their mean is `means @ [1, *β]`."""

    def __init__(self, forecast: Forecast, theta: np.ndarray) -> None:
        self._of, self._theta, panel = forecast, theta, forecast.panel
        self._lu = None if panel.problem.lag is None else panel.problem.lag.lu(theta[0])
        self._n, self._last = panel.n, panel.periods
        if forecast.kind == "trend":
            self.means = forecast.after[forecast.units, forecast.periods]
            return
        errors, first = forecast.errors(theta), np.eye(forecast.after.shape[2])[0]
        of_units = errors.mean(axis=1)
        of_periods = panel.has_time_effects * (errors - of_units[:, None]).mean(axis=0)

        def drive(t: int) -> np.ndarray:
            if t > self._last:
                return forecast.after[:, t] + of_units
            if forecast.kind == "counterfactual":
                return forecast.after[:, t] + errors[:, t - 1]
            return forecast.after[:, t] + of_units + of_periods[t - 1]

        self.means = self._run(drive, lambda t: np.outer(forecast.y[:, t], first))

    def _solve(self, z: np.ndarray) -> np.ndarray:
        return z if self._lu is None else self._lu.solve(z)

    def _carry(self, y: np.ndarray) -> np.ndarray:
        return self._theta[1] * y + self._theta[2] * (self._of.w @ y)

    def _run(
        self, drive: Callable[[int], np.ndarray], observed: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """The rows' values when each period gets its drive, and starts from the one before."""
        of, state = self._of, observed(0)
        values = state[of.units]
        for t in range(1, of.periods.max() + 1):
            wanted = of.periods == t
            if of.kind == "conditional" and t <= self._last + 1:
                if t <= self._last and not wanted.any():
                    continue
                state = observed(t - 1)
            state = self._solve(self._carry(state) + drive(t))
            values[wanted] = state[of.units[wanted]]
        return values

    def _spread(self, of_units: Callable[[int], np.ndarray], common: np.ndarray) -> np.ndarray:
        """The effect of errors by unit, and of a row of `common` ones for each period.

        Row 0 is the error in the time effects' mean, which all new periods share.
        """
        of, zero = self._of, np.zeros((self._n, common.shape[1]))

        def drive(t: int) -> np.ndarray:
            if t > self._last:
                shared = common[t] + common[0] / np.sqrt(self._last)
                return of_units(t) + np.sqrt(of.time_variance) * shared
            if of.kind == "counterfactual":
                return zero
            return of_units(t) + of.panel.has_time_effects * common[t] / np.sqrt(self._n)

        return self._run(drive, lambda _: zero)

    def _probes(self) -> Iterator[np.ndarray]:
        """Blocks of columns Z for which ΣZZ′ is I, or is so on average."""
        n, rng = self._n, np.random.default_rng(0)
        count, step = n if n <= _EXACT_LIMIT else _PROBES, max(1, _BLOCK_ENTRIES // n)
        for start in range(0, count, step):
            shape = n, min(step, count - start)
            yield np.eye(*shape, -start) if count == n else rng.choice([-1, 1], shape) / count**0.5

    @cached_property
    def variances(self) -> np.ndarray:
        """Each row's variance: from the errors since its path began, and those of the effects."""
        of = self._of
        if of.kind == "trend":
            return np.zeros(len(self.means))
        ahead = np.maximum(of.periods - self._last, (of.kind == "conditional") * (of.periods > 0))
        ages = of.periods if of.kind == "unconditional" else ahead
        by_age = np.zeros((self._n, ages.max() + 1))
        for z in self._probes():
            total, squares = np.zeros(z.shape), np.zeros(self._n)
            for age in range(1, by_age.shape[1]):
                z = self._solve(self._carry(z) if age > 1 else z)
                total, squares = total + z, squares + np.sum(z**2, axis=1)
                by_age[:, age] += squares + np.sum(total**2, axis=1) / self._last
        common = np.eye(of.periods.max() + 1)
        nothing = np.zeros((self._n, len(common)))
        shared = self._spread(lambda _: nothing, common) if of.panel.has_time_effects else 0
        return by_age[of.units, ages] + np.sum(np.atleast_2d(shared) ** 2, axis=1)

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Joint draws less their mean: (draw, row)."""
        if self._of.kind == "trend":
            return np.zeros((count, len(self.means)))
        effects = rng.standard_normal((self._n, count)) / np.sqrt(self._last)
        common = rng.standard_normal((self._of.periods.max() + 1, count))
        return self._spread(lambda _: effects + rng.standard_normal(effects.shape), common).T
