"""Checks on a table's columns: that they exist, hold what they seem to, and have no gaps."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxspatial._errors import InputError, closest, listing
from jaxspatial._tables import as_pandas
from jaxspatial.data.text import refuse_numbers


def check_table(data: Any) -> pd.DataFrame:
    """A pandas, polars or Arrow table with rows, as a DataFrame."""
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame):
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise InputError(
            "data must be a pandas DataFrame, or a polars or Arrow table, not a "
            f"{kind.removeprefix('builtins.')}. Convert it, as with pd.DataFrame(data)."
        )
    if len(table) == 0:
        raise InputError("data has no rows.")
    return table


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


def _plain(column: pd.Series, name: str, as_categories: bool, labels: pd.Index) -> Any:
    """A complete column as NumPy numbers or a pandas Categorical."""
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        column = column.astype(object).astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.remove_unused_categories().array
    elif _is_number(column):
        kind = types.infer_dtype(column)
        if kind == "boolean":
            return column.to_numpy(dtype=bool)
        # Whole numbers would overflow in I(x**3), so they stay whole only as category labels.
        return column.to_numpy(dtype=np.int64 if as_categories and kind == "integer" else float)
    else:
        text = column.astype(str).str.strip()
        if not as_categories:
            if types.infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
                raise InputError(
                    f"Column {name!r} has type {column.dtype}. Convert it to numbers, or write "
                    f"C({name}) if its values are categories."
                )
            refuse_numbers(text, name, labels)
        values = pd.Categorical(text.to_numpy(dtype=object))
    if len(values.categories) < 2:
        raise InputError(f"Column {name!r} has only one category. Remove it from the formula.")
    return values


def incomplete_rows(data: pd.DataFrame, names: Mapping[str, bool]) -> np.ndarray:
    """Which rows lack a value in any of these columns."""
    gaps = [get_column(data, name).isna().to_numpy() for name in names]
    return np.any([np.zeros(len(data), dtype=bool), *gaps], axis=0)


def read_with_gaps(
    data: pd.DataFrame, names: Mapping[str, bool], labels: pd.Index, dates: Collection[str]
) -> pd.DataFrame:
    """The named columns as `clean_columns` gives them, but with their missing values."""
    frame = pd.DataFrame(index=pd.RangeIndex(len(data)))
    for name, as_categories in names.items():
        column = get_column(data, name)
        rows = np.flatnonzero(column.notna())
        known = column.iloc[rows]
        values = pd.Series(
            known.array if name in dates else _plain(known, name, as_categories, labels[rows]), rows
        )
        frame[name] = values.astype(float) if values.dtype == bool and column.hasnans else values
    return frame


def clean_columns(
    data: pd.DataFrame, names: Mapping[str, bool], labels: pd.Index, dates: Collection[str] = ()
) -> pd.DataFrame:
    """The named columns, complete and finite. `names` says which are meant as categories.

    Those among `dates` are left as they are.
    """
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
    plain = {
        name: column.array if name in dates else _plain(column, name, names[name], labels)
        for name, column in columns.items()
    }
    frame = pd.DataFrame(plain, pd.RangeIndex(len(data)))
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
