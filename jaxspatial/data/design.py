"""The checked arrays that a regression model is built from."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxspatial._errors import InputError, check_choice, listing
from jaxspatial.data.align import Layout, lay_out
from jaxspatial.data.columns import check_finite, check_table, clean_columns, incomplete_rows
from jaxspatial.data.formula import evaluate, parse_formula
from jaxspatial.data.rank import check_full_rank
from jaxspatial.weights.core import Weights, as_weights


@dataclass(frozen=True)
class Design:
    """A formula's columns, with rows sorted as in `layout`."""

    outcome: pd.DataFrame
    exogenous: pd.DataFrame
    endogenous: pd.DataFrame
    instruments: pd.DataFrame
    layout: Layout
    notes: tuple[str, ...]

    @property
    def ids(self) -> pd.Index:
        """The units, spelled as in the table so that results join back to it."""
        return self.layout.ids

    @property
    def weights(self) -> Weights | None:
        """The weights, in the order of `ids`."""
        return self.layout.weights


def build_design(
    formula: str,
    data: pd.DataFrame,
    weights: Any,
    unit: Hashable | None,
    missing: str,
    *,
    time: Hashable | None = None,
    nested: bool = False,
    instrumented: bool = True,
    advice: str = "select one period, or aggregate",
) -> Design:
    """Check a table, join it to the weights, and apply the formula.

    A unit has one row, or one for each `time`, or any number if `nested`. `advice` says what to
    do about a repeated unit.
    """
    check_table(data)
    check_choice("missing", missing, ("raise", "drop"))
    parsed = parse_formula(formula)
    if parsed.endogenous and not instrumented:
        raise InputError("This model takes no [endogenous ~ instruments] block. IVCAR does.")
    used, notes = parsed.columns(data.columns), []
    layout = lay_out(
        data, None if weights is None else as_weights(weights), unit, time, nested, advice
    )
    if missing == "drop" and (gaps := incomplete_rows(data, used)[layout.rows]).any():
        if gaps.all():
            raise InputError(f"Every row lacks a value in one of {listing(used)}.")
        notes.append(
            f"Dropped {gaps.sum():,} rows with missing values: {listing(layout.index[gaps])}."
        )
        layout = layout.keep(~gaps)
    frame = clean_columns(data.iloc[layout.rows], used, layout.index)
    design = Design(
        outcome=evaluate(parsed.outcome, frame),
        exogenous=evaluate(parsed.exogenous, frame),
        endogenous=evaluate(parsed.endogenous, frame, after=parsed.exogenous),
        instruments=evaluate(parsed.instruments, frame, after=parsed.exogenous),
        layout=layout,
        notes=tuple(notes),
    )
    _check_columns(design, str(parsed.outcome[0]))
    return design


def _check_columns(design: Design, outcome: str) -> None:
    if design.outcome.shape[1] != 1:
        raise InputError(f"The outcome {outcome!r} must be one numeric column, not categories.")
    parts = [design.exogenous, design.instruments, design.endogenous, design.outcome]
    columns = pd.concat(parts, axis=1)
    check_finite(columns, design.layout.index, "The term", "Check for logs of zero and the like.")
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
