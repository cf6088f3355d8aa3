"""Unit ids: what counts as one, and when two spellings mean the same unit."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing

_WHOLE = re.compile(r"[+-]?[0-9]{1,100}(\.0*)?")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def as_labels(values: Iterable[Any], what: str) -> pd.Index:
    """Ids as an index of integers, or else of text. Repeats are allowed; blanks are not."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a sequence with one id for each unit, not {values!r}.")
    name = getattr(values, "name", None)
    plain = values if isinstance(values, pd.Index | pd.Series) else list(values)
    index = pd.Index(plain, tupleize_cols=False).to_flat_index()
    if index.hasnans:
        raise InputError(
            f"{what} has no id at positions {listing(np.flatnonzero(index.isna()))} "
            "(counted from 0). Fill them in or remove those rows."
        )
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if index.inferred_type in ("integer", "floating", "mixed-integer-float", "empty"):
        floats = index.to_numpy(dtype=float)
        if np.all((floats == np.round(floats)) & (np.abs(floats) < 2.0**63)):
            return pd.Index(index.to_numpy(dtype=np.int64), name=name)
    return pd.Index([str(value) for value in index.tolist()], name=name)


def as_ids(values: Iterable[Any], what: str) -> pd.Index:
    """Ids that name each unit once."""
    index = as_labels(values, what)
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        raise InputError(
            f"{what} has duplicate ids: {listing(repeated)}. Each unit must appear once."
        )
    return index


def is_default_index(ids: pd.Index) -> bool:
    """Whether these are the unnamed 0..n-1 that a table gets when nobody sets its index."""
    return ids.name is None and ids.equals(pd.RangeIndex(len(ids)))


def are_row_numbers(ids: pd.Index) -> bool:
    """Whether distinct ids are 0..n-1 or 1..n, in any order."""
    if ids.dtype.kind != "i" or len(ids) == 0:
        return False
    return bool(ids.min() in (0, 1) and ids.max() - ids.min() == len(ids) - 1)


def from_text(tokens: Sequence[str]) -> pd.Index:
    """Ids read from a file: integers if that loses nothing, so that "01001" stays text."""
    if all(_PLAIN_INTEGER.fullmatch(token) for token in tokens):
        return pd.Index([int(token) for token in tokens], dtype=np.int64)
    return pd.Index(tokens)


def _meaning(label: Any) -> int | str:
    if isinstance(label, numbers.Integral):
        return int(label)
    text = unicodedata.normalize("NFC", str(label)).strip()
    return int(text.partition(".")[0]) if _WHOLE.fullmatch(text) else text


def unify(labels: pd.Index) -> pd.Index:
    """Repeated ids, with spellings that differ only in stray spaces made one.

    With no weights to say which ids exist, "1001" beside "01001" could be one unit or two.
    """
    if labels.inferred_type != "string":
        return labels
    labels = labels.str.strip().str.normalize("NFC")
    distinct = labels.unique()
    alike = pd.Index([_meaning(label) for label in distinct], dtype=object).duplicated(keep=False)
    if alike.any():
        raise InputError(
            f"The ids {listing(distinct[alike])} read alike. Spell each unit's id one way, and "
            "different units' ids differently."
        )
    return labels


def locate(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    """The position of each label among `ids`, or -1.

    An exact match wins. Otherwise 1001, 1001.0, "01001" and " 1001" are one id, as long as
    only one of `ids` reads that way.
    """
    positions = np.array(ids.get_indexer(labels))
    unmatched = np.flatnonzero(positions < 0)
    if unmatched.size == 0:
        return positions
    readings: dict[int | str, list[int]] = {}
    for position, label in enumerate(ids.tolist()):
        readings.setdefault(_meaning(label), []).append(position)
    for row, label in zip(unmatched, labels[unmatched].tolist(), strict=True):
        found = readings.get(_meaning(label), [-1])
        if len(found) > 1:
            raise InputError(
                f"The id {label!r} could mean any of {listing(ids[found])}. "
                "Spell the ids the same way on both sides."
            )
        positions[row] = found[0]
    return positions
