"""Fitted and added rows as cells, with a map for each period."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.data.new_rows import NewRows
from jaxspatial.weights.core import Weights

_SAME_SCALE = 0.01  # how far the typical weight of a link may move


class Map(NamedTuple):
    """W as it was fitted, and as it was given for the prediction, over `NewRows.ids`."""

    fitted: sparse.csr_array
    given: sparse.csr_array | None


def read_map(
    rows: NewRows, fitted: sparse.csr_array, given: Weights | None, what: str = "weights"
) -> Map:
    """Check a map given in the order of `rows.ids`, and standardise it if the fit's was."""
    rows.need_map(given, fitted, what)
    if given is None:
        return Map(fitted, None)
    if rows.recipe.settings.get("standardize", True):
        return Map(fitted, given.with_ids(rows.ids).row_standardized().sparse)
    old = fitted.shape[0]
    ratios = given.sparse[:old][:, :old].multiply(fitted.sign() * abs(fitted).power(-1.0)).data
    if len(ratios) and abs(np.median(ratios) - 1) > _SAME_SCALE:
        warn(
            f"The model uses its weights as given, and these {what} are typically "
            f"{np.median(ratios):.3g} times the fitted ones. Check that they are on one scale."
        )
    return Map(fitted, given.sparse)


def read_maps(rows: NewRows, problem: Any, given: Any) -> dict[str, Map | None]:
    """The maps of a problem's `spatial` and `error` filters. `given` is the new error weights."""
    spatial, error = problem.spatial, problem.error
    shared = error is not None and spatial is not None and not (error.matrix != spatial.matrix).nnz
    if given is not None and error is None:
        raise InputError("error_weights needs a model with error=True.")
    main = None
    if spatial is not None and (problem.has_lag or problem.durbin or shared):
        main = read_map(rows, spatial.matrix, rows.weights)
    second = main if shared else None
    if error is not None and (given is not None or not shared):
        wider = None if given is None else rows.conform(given, "error_weights")
        second = read_map(rows, error.matrix, wider, "error_weights")
    return {
        "lag": main if problem.has_lag else None,
        "durbin": main if problem.durbin else None,
        "error": second,
    }


def indicator(columns: np.ndarray, width: int) -> sparse.csr_array:
    """A matrix with a 1 in one column of each row."""
    size = len(columns)
    return sparse.csr_array((np.ones(size), columns, np.arange(size + 1)), (size, width))


class Layer:
    """All rows of the periods that hold some `wanted` rows, or of every period for None.

    A cell is a row, or all of a unit's nested rows whose outcomes are known, or all the others.

    Args:
        maps: Those of the lag, the error and the Durbin terms.
        known: Whether the fitted rows have their observed outcomes.
        changed: Whether a new map of the same units holds even where outcomes are known.

    Attributes:
        rows, cells: The rows, and each one's cell.
        counts, units, periods, known: For each cell.
        pool: Takes each cell's mean of the rows.
        matrices: Each map, among the cells.
        ignores_map: Whether some period keeps its fitted map, though the same units have another.
    """

    def __init__(
        self,
        rows: NewRows,
        wanted: np.ndarray | None,
        maps: Sequence[Map | None],
        known: bool,
        changed: bool = False,
    ) -> None:
        periods = np.zeros(len(rows.units), dtype=int) if rows.periods is None else rows.periods
        self.rows = np.arange(len(periods))
        if wanted is not None:
            self.rows = np.flatnonzero(np.isin(periods, periods[wanted]))
        n, seen = len(rows.ids), known & (self.rows < rows.fitted)
        keys = 2 * (periods[self.rows] * n + rows.units[self.rows]) + seen
        keys, self.cells, self.counts = np.unique(keys, return_inverse=True, return_counts=True)
        self.known, (self.periods, self.units) = keys % 2 == 1, np.divmod(keys // 2, n)
        self.pool = sparse.csr_array(indicator(self.cells, len(keys)).T / self.counts[:, None])
        self.ignores_map, old = False, len(rows.recipe.ids)
        blocks: list[list[sparse.csr_array]] = [[sparse.csr_array((0, 0))] for _ in maps]
        for period in np.unique(self.periods):
            here = slice(*np.searchsorted(self.periods, [period, period + 1]))
            units, counts = self.units[here], self.counts[here]
            wide = units.max() >= old
            stays = self.known[here].any() and not changed
            if maps[0] or maps[2]:
                _require_all(rows, units, n if wide or rows.periods is None else old, period)
            for found, one in zip(blocks, maps, strict=True):
                if one is None:
                    found.append(sparse.csr_array((len(units),) * 2))
                    continue
                same_units = one.given is not None and n == old
                self.ignores_map |= same_units and stays
                matrix = one.given if wide or (same_units and not stays) else one.fitted
                assert matrix is not None
                _require_all(rows, units, matrix.shape[0], period)
                spread = indicator(units, matrix.shape[0])
                shares = counts / np.bincount(units, counts)[units]
                found.append(sparse.csr_array(spread @ matrix @ (spread.T * shares)))
        self.matrices = [sparse.block_diag(found, "csr") for found in blocks]


def _require_all(rows: NewRows, units: np.ndarray, count: int, period: int) -> None:
    """Refuse a period in which one of the first `count` units has no row."""
    absent: pd.Index = rows.ids[:count][np.bincount(units, minlength=count) == 0]
    if len(absent):
        when = "" if rows.times is None else f" in period {listing(rows.times[[period]])}"
        fitted = absent.isin(rows.recipe.ids).all()
        raise InputError(
            f"The units {listing(absent)} are on the map but have no row{when}, and they spill "
            f"over to the others. Add their rows{', or use weights.subset(...)' * (not fitted)}."
        )
