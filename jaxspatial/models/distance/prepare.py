"""A balanced panel's checked arrays, a period at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing
from jaxspatial.data.design import Design
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.data.rank import check_full_rank, find_dependence
from jaxspatial.spatial.filters import SpatialFilter

RHO = "rho_lag"


@dataclass(frozen=True)
class Panel:
    """`columns` has shape (period, unit, column), and holds the regressors, Wy and y."""

    columns: np.ndarray
    terms: tuple[str, ...]
    outcome_name: str
    ids: pd.Index
    times: pd.Index
    spatial: SpatialFilter

    @property
    def regressors(self) -> np.ndarray:
        return self.columns[:, :, :-2]

    @property
    def lagged(self) -> np.ndarray:
        return self.columns[:, :, -2]

    @property
    def outcome(self) -> np.ndarray:
        return self.columns[:, :, -1]

    @property
    def names(self) -> list[str]:
        """One period's coefficients, in the order of every array of them."""
        return [*self.terms, RHO]

    @cached_property
    def index(self) -> pd.MultiIndex:
        """(time, term), for all periods' coefficients in a row."""
        return pd.MultiIndex.from_product([self.times, self.names], names=[self.times.name, "term"])

    @cached_property
    def time_labels(self) -> list[str]:
        """The periods as they appear in names such as "Intercept[1970]"."""
        return [str(time).removesuffix(" 00:00:00") for time in self.times]

    def errors(self, coefficients: np.ndarray) -> np.ndarray:
        """y − Xβ − ρWy, as (period, unit), for coefficients of shape (period, name)."""
        return self.outcome - (self.columns[:, :, :-1] @ coefficients[:, :, None])[:, :, 0]


def _refuse_constants(panel: Panel) -> None:
    """Name every regressor that the intercept absorbs in some period."""
    x = panel.regressors
    constant = np.ptp(x, axis=1) <= 1e-14 * np.abs(x).max(axis=1)
    found = [
        f"{term!r} (in {'every period' if where.all() else listing(panel.times[where])})"
        for term, where in zip(panel.terms, constant.T, strict=True)
        if where.any() and term != INTERCEPT
    ]
    if found:
        raise InputError(
            f"Constant within a period: {', '.join(found)}. Each period is fitted on its own, so "
            "a regressor must vary across units. Remove it or those periods; the periods' own "
            "intercepts absorb whatever all units share."
        )


def build_panel(design: Design, spatial: SpatialFilter) -> Panel:
    """Stack the periods, and check that each can be fitted alone."""
    times, terms = design.layout.times, tuple(design.exogenous)
    assert times is not None
    if len(times) < 2:
        raise InputError(
            f"Column {times.name!r} has only one period. Fit a cross-section by SpatialRegression."
        )
    if taken := {RHO, "sigma2"} & set(terms):
        raise InputError(f"{listing(taken)} is the name of a parameter. Rename that column.")
    if spatial.n < len(terms) + 3:
        raise InputError(
            f"Too few units: {spatial.n} for {len(terms)} terms in each period. At least "
            f"{len(terms) + 3} are needed."
        )
    x = design.exogenous.to_numpy().reshape(spatial.n, len(times), -1)
    y = design.outcome.to_numpy().reshape(spatial.n, len(times))
    columns = np.ascontiguousarray(np.dstack([x, spatial.matrix @ y, y]).swapaxes(0, 1))
    outcome = design.outcome.columns[0]
    panel = Panel(columns, terms, outcome, design.ids, times, spatial)
    labels = pd.Index([*terms, f"W_{outcome}", outcome])
    for time, values in zip(panel.time_labels, columns, strict=True):
        frame = pd.DataFrame(values, columns=labels)
        if find_dependence(frame) is not None:
            _refuse_constants(panel)
            advice = f"That is in period {time}, which is fitted alone. Remove it or a term."
            check_full_rank(frame.iloc[:, [*range(len(terms)), -1, -2]], advice)
    return panel
