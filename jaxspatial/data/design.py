"""The checked arrays that a regression model is built from."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_choice, listing
from jaxspatial.data.align import check_one_row_each, join, row_labels
from jaxspatial.data.columns import check_finite, check_table, clean_columns, incomplete_rows
from jaxspatial.data.formula import evaluate, parse_formula
from jaxspatial.data.rank import check_full_rank
from jaxspatial.weights.core import Weights, as_weights


@dataclass(frozen=True)
class Design:
    """A formula's columns, with rows in the order of the weights.

    `ids` spells the units as the table does, so that results join back to it.
    """

    outcome: pd.DataFrame
    exogenous: pd.DataFrame
    endogenous: pd.DataFrame
    instruments: pd.DataFrame
    ids: pd.Index
    weights: Weights | None
    notes: tuple[str, ...]


def build_design(
    formula: str, data: pd.DataFrame, weights: Any, unit: Hashable | None, missing: str
) -> Design:
    """Check a table with one row for each unit, join it to the weights, and apply the formula."""
    check_table(data)
    check_choice("missing", missing, ("raise", "drop"))
    parsed = parse_formula(formula)
    used = parsed.columns(data.columns)
    labels, rows, notes = row_labels(data, unit), np.arange(len(data)), []
    if unit is None and not labels.is_unique and not _has_ids(weights):
        labels = pd.RangeIndex(len(data))
    check_one_row_each(labels, labels.factorize()[0], unit)
    if weights is not None:
        weights = as_weights(weights)
        positions = join(labels, weights, unit)
        check_one_row_each(labels, positions, unit)
        rows = np.argsort(positions)
    if missing == "drop" and (gaps := incomplete_rows(data, used)[rows]).any():
        if gaps.all():
            raise InputError(f"Every row lacks a value in one of {listing(used)}.")
        notes.append(
            f"Dropped {gaps.sum():,} rows with missing values: {listing(labels[rows[gaps]])}."
        )
        rows = rows[~gaps]
        weights = weights if weights is None else weights.subset(weights.ids[~gaps])
    ids = labels[rows]
    frame = clean_columns(data.iloc[rows], used, ids)
    design = Design(
        outcome=evaluate(parsed.outcome, frame),
        exogenous=evaluate(parsed.exogenous, frame),
        endogenous=evaluate(parsed.endogenous, frame, after=parsed.exogenous),
        instruments=evaluate(parsed.instruments, frame, after=parsed.exogenous),
        ids=ids,
        weights=weights,
        notes=tuple(notes),
    )
    _check_columns(design, str(parsed.outcome[0]))
    return design


def _has_ids(weights: Any) -> bool:
    return weights is not None and as_weights(weights).has_ids


def _check_columns(design: Design, outcome: str) -> None:
    if design.outcome.shape[1] != 1:
        raise InputError(f"The outcome {outcome!r} must be one numeric column, not categories.")
    parts = [design.exogenous, design.instruments, design.endogenous, design.outcome]
    columns = pd.concat(parts, axis=1)
    check_finite(columns, design.ids, "The term", "Check for logs of zero and the like.")
    p, z, m, _ = (part.shape[1] for part in parts)
    if p + m == 0:
        raise InputError("The formula has no regressors. Keep at least the intercept: 'y ~ 1'.")
    if z < m:
        raise InputError(
            f"Too few instruments: {z} excluded ({listing(design.instruments.columns) or 'none'}) "
            f"for {m} endogenous ({listing(design.endogenous.columns)}). Give at least one for "
            "each."
        )
    if len(columns) <= columns.shape[1]:
        raise InputError(
            f"Too few rows: {len(columns)} for {columns.shape[1] - 1} regressors and instruments. "
            f"At least {columns.shape[1] + 1} are needed."
        )
    check_full_rank(columns.iloc[:, :-1])
    check_full_rank(columns, "The outcome needs variation that the other columns do not explain.")
