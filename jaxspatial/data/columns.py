"""Checks on a table's columns: that they exist, hold what they seem to, and have no gaps."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxspatial._errors import InputError, closest, listing


def check_table(data: Any) -> None:
    """Refuse anything but a DataFrame with rows."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a pandas DataFrame, not a {type(data).__name__}.")
    if len(data) == 0:
        raise InputError("data has no rows.")


def get_column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """One column, or index level, by name."""
    if not isinstance(name, Hashable):
        raise InputError(f"Expected the name of a column, not a {type(name).__name__}.")
    if name in data.columns:
        column = data[name]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"data has several columns called {name!r}. Rename all but one.")
        return column
    if name is not None and name in data.index.names:
        return data.index.get_level_values(name).to_series(index=data.index)
    raise InputError(f"data has no column {name!r}. {closest(name, data.columns)}")


def _is_number(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return types.infer_dtype(column, skipna=True) in kinds


def _refuse_numbers_as_text(column: pd.Series, name: str, labels: pd.Index) -> None:
    text = column.astype(str).str.strip()
    numeric = text.str.fullmatch(r"[+\-−$€£]{0,2}\s?[0-9.,'\s]*[0-9]([eE][+-]?[0-9]+)?\s?[%€]?")
    numeric = numeric.to_numpy(dtype=bool)
    if numeric.mean() <= 0.5:
        return
    odd = ""
    if not numeric.all():
        odd = f" (and {listing(text[~numeric].unique())} for ids {listing(labels[~numeric])})"
    raise InputError(
        f"Column {name!r} holds numbers stored as text, such as {text[numeric].iloc[0]!r}{odd}. "
        f"Convert it with pd.to_numeric, or write C({name}) if its values are categories."
    )


def _plain(column: pd.Series, name: str, as_categories: bool, labels: pd.Index) -> Any:
    """A complete column as NumPy numbers or a pandas Categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.remove_unused_categories().array
    elif _is_number(column):
        kind = types.infer_dtype(column)
        if kind == "boolean":
            return column.to_numpy(dtype=bool)
        # Whole numbers would overflow in I(x**3), so they stay whole only as category labels.
        return column.to_numpy(dtype=np.int64 if as_categories and kind == "integer" else float)
    else:
        if not as_categories:
            if types.infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
                raise InputError(
                    f"Column {name!r} has type {column.dtype}. Convert it to numbers, or write "
                    f"C({name}) if its values are categories."
                )
            _refuse_numbers_as_text(column, name, labels)
        values = pd.Categorical(column.astype(str).str.strip().to_numpy(dtype=object))
    if len(values.categories) < 2:
        raise InputError(f"Column {name!r} has only one category. Remove it from the formula.")
    return values


def incomplete_rows(data: pd.DataFrame, names: Mapping[str, bool]) -> np.ndarray:
    """Which rows lack a value in any of these columns."""
    return np.any([get_column(data, name).isna().to_numpy() for name in names], axis=0)


def clean_columns(data: pd.DataFrame, names: Mapping[str, bool], labels: pd.Index) -> pd.DataFrame:
    """The named columns, complete and finite. `names` says which are meant as categories."""
    columns = {name: get_column(data, name) for name in names}
    gaps = [
        f"column {name!r} for ids {listing(labels[column.isna().to_numpy()])}"
        for name, column in columns.items()
        if column.hasnans
    ]
    if gaps:
        raise InputError(
            f"Values are missing in {'; '.join(gaps)}. Fill them in, or pass missing='drop' to "
            "leave those rows out."
        )
    frame = pd.DataFrame({n: _plain(c, n, names[n], labels) for n, c in columns.items()})
    check_finite(frame.select_dtypes(float), labels, "Column", "Correct or remove those rows.")
    return frame


def check_finite(frame: pd.DataFrame, labels: pd.Index, noun: str, advice: str) -> None:
    """Name the first column, and its rows, that is infinite or not a number."""
    bad = ~np.isfinite(frame.to_numpy(dtype=float))
    for k in np.flatnonzero(bad.any(axis=0))[:1]:
        raise InputError(
            f"{noun} {frame.columns[k]!r} is infinite or undefined for ids "
            f"{listing(labels[bad[:, k]])}. {advice}"
        )
