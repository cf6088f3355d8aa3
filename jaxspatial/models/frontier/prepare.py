"""From a checked design to a `Panel`, and to the arrays that a posterior keeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import solve_triangular

from jaxspatial._errors import InputError, as_list, check_choice, listing, warn
from jaxspatial._sharing import shared
from jaxspatial.data.align import Layout, storable
from jaxspatial.data.design import Design
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.data.rank import check_full_rank, find_dependence
from jaxspatial.models.frontier.groups import find_groups
from jaxspatial.models.frontier.laws import ages
from jaxspatial.models.frontier.likelihood import Observations
from jaxspatial.models.frontier.panel import SHORT_OF_SINGULAR, Panel
from jaxspatial.models.frontier.priors import Prior
from jaxspatial.regularity.constraints import Frame
from jaxspatial.results.storage import pack_links
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.spillover import build_spillover, solvable_range

_PSEUDO_VARIANCE = 0.01  # each variance's one prior observation, as a share of the OLS residuals'
_MOST_OVER_WITHIN = 10  # how far differences between units may inflate σ²'s prior
_LEAST_WITHIN = 1e-10  # share of the variance, below which rounding would swamp the noise


def on_grid(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Rows as a (unit, period, ...) array, with zeros where nothing was observed."""
    periods = np.zeros_like(layout.units) if layout.periods is None else layout.periods
    grid = np.zeros((len(layout.ids), periods.max() + 1, *rows.shape[1:]), dtype=rows.dtype)
    grid[layout.units, periods] = rows
    return grid


def determinants_by_cell(layout: Layout, z: np.ndarray, varies: bool) -> np.ndarray:
    """(unit, column, determinant). A period in which a unit was not observed gets its means."""
    grid, seen = on_grid(layout, z), on_grid(layout, np.ones((len(z), 1)))
    means = grid.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
    return np.where(seen, grid, means) if varies else means


def add_unit_means(design: Design, mundlak: bool | Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The regressors with Mundlak's means, and a note of any that would add nothing."""
    x, skipped = design.exogenous, []
    slopes = [term for term in x if term != INTERCEPT]
    chosen = slopes if mundlak is True else [] if mundlak is False else as_list(mundlak)
    for term in chosen:
        check_choice("A Mundlak term", term, slopes)
        wider = x.assign(
            **{f"mean({term})": x[term].groupby(design.layout.units).transform("mean")}
        )
        if mundlak is True and find_dependence(wider):
            skipped.append(term)
        else:
            x = wider
    check_full_rank(pd.concat([x, design.outcome], axis=1))
    return x, [f"The unit means of {listing(skipped)} are collinear, and left out."] * bool(skipped)


def observations(
    design: Design,
    regressors: pd.DataFrame,
    z: np.ndarray,
    sign: int,
    has_effects: bool,
    time_varying: bool | str,
) -> Observations:
    """The rows, for the likelihood without spillovers."""
    layout, y = design.layout, design.outcome.to_numpy()[:, 0]
    age = None
    if time_varying == "decay":
        if layout.times is None or len(y) == len(layout.ids):
            raise InputError("time_varying='decay' needs units with several periods. Pass time=.")
        age = ages(layout.times, len(layout.times))[layout.periods]
    varies = time_varying is True or len(y) == len(layout.ids)
    x = regressors.to_numpy()
    return Observations(sign * y, sign * x, z, layout.units, age, varies, has_effects)


def _within_variance(layout: Layout, basis: np.ndarray, residuals: np.ndarray) -> float:
    """The residual variance of least squares with a dummy for each unit, or inf if it has none."""
    both = pd.DataFrame(np.column_stack([residuals, basis]))
    within = (both - both.groupby(layout.units).transform("mean")).to_numpy()
    directions, sizes, _ = np.linalg.svd(within[:, 1:], full_matrices=False)
    directions = directions[:, sizes > 1e-8]  # the basis is orthonormal
    left = within[:, 0] - directions @ (directions.T @ within[:, 0])
    freedom = len(left) - len(layout.ids) - directions.shape[1]
    return float(left @ left / freedom) if freedom > 0 else np.inf


def build_panel(
    design: Design,
    regressors: pd.DataFrame,
    sign: int,
    spatial: SpatialFilter | None,
    nonnegative: bool,
    has_effects: bool,
    time_varying: bool,
    prior: Prior,
) -> tuple[Panel, float]:
    """The panel without restrictions, and the least-squares residuals' sd."""
    layout, x, y = design.layout, regressors.to_numpy(), design.outcome.to_numpy()[:, 0]
    means = x.mean(axis=0) * (np.arange(x.shape[1]) > 0) * (regressors.columns[0] == INTERCEPT)
    basis, triangle = np.linalg.qr(x - means)
    inverse = solve_triangular(triangle, np.eye(len(triangle)))
    inverse[0] -= means @ inverse
    residuals = y - basis @ (basis.T @ y)
    seen = on_grid(layout, np.ones(len(y)))
    white = on_grid(layout, sign * basis)
    sd = residuals.std()
    if has_effects and seen.sum(axis=1).max() < 2:
        raise InputError("Unit effects need units with several periods. Pass effects=None.")
    noise = sd**2
    if has_effects or not time_varying:  # then differences between units are not noise
        noise = min(noise, _MOST_OVER_WITHIN * _within_variance(layout, basis, residuals))
    if noise < _LEAST_WITHIN * sd**2:
        noise = _LEAST_WITHIN * sd**2
        warn(
            "The regressors explain nearly all of the outcome's changes within units, so sigma2 "
            "will only reflect its prior. If the rows are repeats, keep one for each unit."
        )
    low, high = (-1.0, 1.0) if spatial is None else solvable_range(spatial)
    spillover = None
    if spatial is not None:
        spillover = shared(
            "frontier links",
            spatial.matrix,
            lambda: find_groups(spatial.matrix) or build_spillover(spatial),
        )
    panel = Panel(
        outcome=on_grid(layout, sign * residuals),
        design=white,
        seen=seen,
        counts=seen.sum(axis=1),
        unit_sums=white.sum(axis=1),
        level=white.sum(axis=(0, 1)),
        frame=Frame(inverse @ (basis.T @ y), inverse),
        variance_rate=_PSEUDO_VARIANCE / 2 * np.array([noise, sd**2]),
        prior=prior,
        rho_range=SHORT_OF_SINGULAR * np.array([0 if nonnegative else low, high]),
        rho_floor=np.float64(low),
        spillover=spillover,
        check=None,
        has_effects=() if has_effects else None,
    )
    return panel, float(sd)


def constants(
    design: Design, regressors: pd.DataFrame, z: np.ndarray, spatial: SpatialFilter | None
) -> xr.Dataset:
    """The data that a posterior keeps, so that it works the same after saving and loading."""
    layout, cell = design.layout, ("unit", "time")
    variables: dict[str, Any] = {
        "seen": (cell, on_grid(layout, np.ones(len(regressors), dtype=bool))),
        "outcome": (cell, on_grid(layout, design.outcome.to_numpy()[:, 0])),
        "regressors": ((*cell, "term"), on_grid(layout, regressors.to_numpy())),
    }
    if z.size:
        variables["determinants"] = ("unit", "column", "determinant"), z
    if spatial is not None:
        variables |= pack_links("weights", spatial.matrix)
    times = pd.Index([0]) if layout.times is None else layout.times
    return xr.Dataset(
        variables,
        {"unit": layout.ids.to_numpy(), "time": storable(times), "term": list(regressors)},
    )
