"""Tables of scores from their draws, for fits and posteriors alike."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, check_probability
from jaxspatial.diagnostics.convergence import highest_density

INEFFICIENCIES = ("own_inefficiency", "inefficiency")  # lower is better, and ρ may be negative


def describe(draws: np.ndarray, index: pd.Index, prob: float) -> pd.DataFrame:
    """Draws of shape (sample, row) as a table."""
    step = max(1, 2**22 // len(draws))
    ends = [
        highest_density(draws[:, k : k + step].T, check_probability("prob", prob))
        for k in range(0, len(index), step)
    ]
    lower, upper = np.concatenate(ends, axis=1)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    return pd.DataFrame(columns | {"hdi_lower": lower, "hdi_upper": upper}, index)


def by_time(draws: xr.DataArray, times: pd.Index, prob: float) -> pd.DataFrame:
    """Each period's average, from draws (sample, unit, time) named for their measure."""
    table = describe(draws.mean("unit").to_numpy(), times, prob)
    table.attrs["measure"] = draws.name
    return table


def rank(
    draws: xr.DataArray, units: pd.Index, times: pd.Index, time: object, prob: float
) -> pd.DataFrame:
    """Units from the best down, by their average over time or in one period."""
    if time is not None:
        if time not in times:
            raise InputError(f"{time!r} is not one of the periods.")
        draws = draws.isel(time=[times.get_loc(time)])
    scores = draws.mean("time").to_numpy()
    scores, units = scores[:, ~np.isnan(scores[0])], units[~np.isnan(scores[0])]
    sign = 1 if draws.name in INEFFICIENCIES else -1
    table = describe(scores, units, prob)
    ranks, tail = 1 + (sign * scores).argsort(axis=1).argsort(axis=1), (1 - prob) / 2
    table[["rank", "rank_lower", "rank_upper"]] = np.quantile(
        ranks, [0.5, tail, 1 - tail], axis=0, method="nearest"
    ).T
    table["p_best_quarter"] = np.mean(ranks <= np.ceil(len(units) / 4), axis=0)
    table["p_worst_quarter"] = np.mean(ranks > len(units) - np.ceil(len(units) / 4), axis=0)
    table.attrs["measure"] = draws.name
    return table.sort_values("mean", ascending=sign > 0)
