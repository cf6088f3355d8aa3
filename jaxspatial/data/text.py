"""Telling numbers stored as text from the names of categories."""

from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.weights.ids import meaning

_NUMBER = r"[+\-−$€£]{0,2}\s?[0-9.,'\s]*[0-9]([eE][+-]?[0-9]+)?\s?[%€]?"
# A number with a unit, a currency, brackets or a footnote, such as "(1’250)" or "R$ 3,5".
_DRESSED = r"\D{0,4}\d(?:[\d.,'’\s\xa0\u202f]*\d)?\D{0,8}"
_MARK = r"\d[.,'’\s\xa0\u202f]\d|[$€£¥₹%]"
_GROUPED = r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}"
_CONVERT = (
    "Convert it with pd.to_numeric, or read the file with its decimal= and thousands= marks and "
    "its na_values="
)


def _matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.astype(object).str.fullmatch(pattern).to_numpy(dtype=bool)


def refuse_numbers(text: pd.Series, name: str, labels: pd.Index) -> None:
    """Refuse a column of text in which most rows are numbers."""
    codes, distinct = pd.factorize(text)
    numeric = _matches(pd.Series(distinct), _NUMBER)[codes]
    if numeric.mean() <= 0.5:
        return
    odd = ""
    if not numeric.all():
        odd = f" (and {listing(text[~numeric].unique())} for ids {listing(labels[~numeric])})"
    raise InputError(
        f"Column {name!r} holds numbers stored as text, such as {text[numeric].iloc[0]!r}{odd}. "
        f"{_CONVERT}. If its values are categories, write C({name})."
    )


def doubt_categories(categories: pd.Index, rows: int, name: str) -> list[str]:
    """A warning, if the text categories of a column outside `C(...)` look like amounts."""
    if categories.inferred_type != "string":
        return []
    text = pd.Series(categories, dtype=object).str.strip()
    dressed, plain = _matches(text, _DRESSED), _matches(text, _NUMBER)
    marked = dressed & text.str.contains(_MARK).to_numpy(dtype=bool)
    mixed = plain.mean() > 0.5 and not plain.all()  # counts among marks for "not known"
    leading = text.str.match(r"\d").to_numpy(dtype=bool)
    crowded = (dressed & leading).sum() > max(rows / 4, 5)  # too many to be groups
    if not (mixed or crowded or (dressed.mean() >= 0.5 and marked.any())):
        return []
    return [
        f"Column {name!r} looks like numbers stored as text ({listing(text[dressed | plain], 3)}), "
        f"and was taken as {len(text):,} categories. {_CONVERT}. If they are categories, write "
        f"C({name})."
    ]


def doubt_spellings(categories: pd.Index, name: str) -> list[str]:
    """A warning, if one number is two categories, as "1" and "1.0" are."""
    if categories.inferred_type != "string":
        return []
    meanings = pd.Index([meaning(label) for label in categories], dtype=object)
    if not (alike := meanings.duplicated(keep=False)).any():
        return []
    return [
        f"In column {name!r}, {listing(categories[alike])} read alike and were taken as different "
        "categories. Spell each one way."
    ]


def doubt_points(values: Any, name: str) -> None:
    """Warn before reading text such as "1.250", whose point could separate thousands."""
    array = np.asarray(values)
    if array.dtype.kind not in "OU":
        return
    text = pd.Series([v.strip() for v in array.ravel() if isinstance(v, str) and "." in v])
    if len(text) and _matches(text, _GROUPED).all():
        warn(
            f"{name} holds numbers stored as text, such as {text[0]!r}. The point was read as a "
            f"decimal mark, though it could separate thousands. {_CONVERT}."
        )
