"""The checked arrays that a cost system is built from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_choice, listing
from jaxspatial.data.columns import check_table, clean_columns, incomplete_rows

_SHARE_TOLERANCE = 0.005  # published shares are rounded


@dataclass(frozen=True)
class CostData:
    """`variables` holds the prices, then output and time if there are any."""

    variables: pd.DataFrame
    shares: pd.DataFrame
    cost: np.ndarray | None
    notes: tuple[str, ...]


def _names(what: str, columns: Sequence[str] | None) -> list[str]:
    if isinstance(columns, str):
        raise InputError(f"{what} must be a list of column names, not one name.")
    return [] if columns is None else list(columns)


def build_cost_data(
    data: pd.DataFrame,
    prices: Sequence[str],
    quantities: Sequence[str] | None,
    shares: Sequence[str] | None,
    cost: str | None,
    output: str | None,
    time: str | None,
    missing: str,
) -> CostData:
    """Check a table of prices with either quantities, or shares and perhaps total cost."""
    data = check_table(data)
    check_choice("missing", missing, ("raise", "drop"))
    prices = _names("prices", prices)
    if (quantities is None) == (shares is None) or (quantities is not None and cost is not None):
        raise InputError("Give either quantities=, or shares= with cost=.")
    inputs = _names("quantities", quantities) or _names("shares", shares)
    if len(prices) < 2 or len(inputs) != len(prices):
        raise InputError(
            f"A cost system needs two or more prices and as many inputs, in the same order; there "
            f"are {len(prices)} and {len(inputs)}."
        )
    total, level, trend = ([] if name is None else [name] for name in (cost, output, time))
    names = prices + level + trend + inputs + total
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"Column {listing(twice)} is given two roles.")
    used, notes = dict.fromkeys(names, False), []
    if missing == "drop" and (gaps := incomplete_rows(data, used)).any():
        notes.append(
            f"Dropped {gaps.sum():,} rows with missing values: {listing(data.index[gaps])}."
        )
        data = check_table(data[~gaps])
    frame = clean_columns(data, used, data.index).set_axis(data.index)
    for name in names:
        if frame[name].dtype != float:
            raise InputError(f"Column {name!r} must hold numbers. Convert it with pd.to_numeric.")
        strict = name not in inputs
        bad = (frame[name] <= 0 if strict else frame[name] < 0) & (name not in trend)
        if bad.any():
            raise InputError(
                f"Column {name!r} must be {'positive' if strict else 'non-negative'}, and is not "
                f"in rows {listing(frame.index[bad])}."
            )

    spending = frame[inputs] * (1 if shares is not None else frame[prices].to_numpy())
    sums = spending.sum(axis=1)
    off = (sums - 1).abs() > _SHARE_TOLERANCE if shares is not None else sums == 0
    if off.any():
        problem = "The shares do not add up to 1" if shares is not None else "No input is used"
        raise InputError(
            f"{problem} in rows {listing(frame.index[off])}: the first sum is "
            f"{sums[off].iloc[0]:.4g}. Give every input, with shares as fractions."
        )
    if shares is not None and (gap := (sums - 1).abs().max()) > 1e-9:
        notes.append(f"Shares were rescaled to add up to 1; they were off by {gap:.2g} at most.")
    totals = sums if shares is None else frame[cost] if total else None
    return CostData(
        frame[prices + level + trend],
        spending.div(sums, axis=0),
        None if totals is None else totals.to_numpy(),
        tuple(notes),
    )
