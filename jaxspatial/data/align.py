"""Joining a table's rows to the units of the weights."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing
from jaxspatial.data.columns import get_column
from jaxspatial.weights.core import Weights
from jaxspatial.weights.ids import as_labels, locate


def row_labels(data: pd.DataFrame, unit: Hashable | None) -> pd.Index:
    """Each row's unit id: the `unit` column, or else the index."""
    if unit is None:
        return as_labels(data.index, "The index of data")
    return as_labels(get_column(data, unit), f"Column {unit!r}")


def _by_position(labels: pd.Index, weights: Weights, unit: Hashable | None) -> np.ndarray:
    if len(labels) != weights.n:
        raise InputError(
            f"The weights have no ids, so they go by position, but they have {weights.n:,} units "
            f"and data has {len(labels):,} rows. Give them ids with weights.with_ids(...)."
        )
    positions = weights.ids
    if unit is not None and not labels.equals(positions) and labels.sort_values().equals(positions):
        raise InputError(
            f"The weights have no ids, and column {unit!r} holds 0..{weights.n - 1} out of order, "
            "so either it or the row order could be meant. Say which unit each row of the matrix "
            "is, with Weights.from_sparse(matrix, ids=...) or weights.with_ids(...)."
        )
    return np.arange(weights.n)


def join(labels: pd.Index, weights: Weights, unit: Hashable | None) -> np.ndarray:
    """Each row's position in the weights. Every row must have a unit, and every unit a row."""
    if not weights.has_ids:
        return _by_position(labels, weights, unit)
    ids = weights.ids
    positions = locate(labels, ids)
    strangers = labels[positions < 0].unique()
    rowless = ids[~np.isin(np.arange(weights.n), positions)]
    if len(strangers) == len(rowless) == 0:
        return positions
    problems = []
    if len(strangers):
        problems.append(f"Not in the weights: {listing(strangers)}.")
    if len(rowless):
        problems.append(f"In the weights but without a row: {listing(rowless)}.")
    source = "the index of data" if unit is None else f"column {unit!r}"
    if len(strangers) == 0:
        kept = "data.index" if unit is None else f"data[{unit!r}].unique()"
        advice = f"To fit only the units in data, pass weights.subset({kept})."
    elif unit is None:
        advice = "Pass unit= with the name of the column that holds the ids."
    else:
        advice = "Check that this is the column the weights were keyed on."
    if unit is None and len(strangers) == 0:
        advice = f"Pass unit= if a column holds the ids. {advice}"
    raise InputError(f"The ids in {source} do not match the weights. {' '.join(problems)} {advice}")


def check_one_row_each(labels: pd.Index, codes: np.ndarray, unit: Hashable | None) -> None:
    """Refuse rows that share a unit."""
    repeated = pd.Index(codes).duplicated(keep=False)
    if repeated.any():
        source = "The index of data" if unit is None else f"Column {unit!r}"
        raise InputError(
            f"{source} has duplicate ids: {listing(labels[repeated].unique())}. This model takes "
            "one row for each unit: select one period, or aggregate."
        )
