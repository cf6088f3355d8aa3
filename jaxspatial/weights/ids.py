"""Unit ids: what counts as one, and when two spellings mean the same unit."""

import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing

_WHOLE = re.compile(r"[+-]?[0-9]{1,100}(\.0*)?")
_EXPONENT = re.compile(r"-?[0-9](\.[0-9]{1,30})?[eE]\+[0-9]{2}")  # R writes 100000 as 1e+05
_PADDED = re.compile(r"[+-]?0[0-9]|\+|-0")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,\u00a0\u202f][0-9]{3}){1,6}")
_FRACTION = re.compile(r"[0-9]{1,30}\.[0-9]{1,30}")
_COUNTED_HEADING = re.compile(r"(.*?)([0-9]{1,9})")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def as_labels(values: Iterable[Any], what: str) -> pd.Index:
    """Ids as an index of integers, or else of text. Repeats are allowed; blanks are not."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a sequence with one id for each unit, not {values!r}.")
    name = getattr(values, "name", None)
    if hasattr(values, "to_pylist"):  # an Arrow array
        values = values.to_pylist()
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
    text = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in index.tolist()]
    return pd.Index(text, name=name)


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


def from_file(tokens: Sequence[str]) -> pd.Index:
    """Distinct ids read from a file. If all are whole numbers, 2.0 and 2e+00 are 2."""
    ids = from_text(tokens)
    if ids.dtype.kind == "i" or any(_PADDED.match(token) for token in tokens):
        return ids
    whole = from_text([str(meaning(token)) for token in tokens])
    return whole if whole.dtype.kind == "i" and whole.is_unique else ids


def meaning(label: Any) -> int | str:
    """What an id says, however it is spelled: 1001 for 1001.0, "01001" and " 1001"."""
    if isinstance(label, numbers.Integral):
        return int(label)
    text = unicodedata.normalize("NFC", str(label)).replace("\u200b", "").strip()
    if _GROUPED.fullmatch(text) or (text.isdecimal() and not text.isascii() and len(text) < 100):
        return int(re.sub(r"\D", "", text))
    if _EXPONENT.fullmatch(text) and Decimal(text) == int(Decimal(text)):
        return int(Decimal(text))
    return int(text.partition(".")[0]) if _WHOLE.fullmatch(text) else text


def is_fraction(label: Any) -> bool:
    """Whether an id is a number with decimals that matter, as a census tract's 101.02 is."""
    said = meaning(label)
    return isinstance(said, str) and _FRACTION.fullmatch(said) is not None


def unify(labels: pd.Index) -> pd.Index:
    """Repeated ids, with spellings that differ only in stray spaces made one.

    With no weights to say which ids exist, "1001" beside "01001" could be one unit or two.
    """
    if labels.inferred_type != "string":
        return labels
    labels = labels.str.strip().str.normalize("NFC")
    distinct = labels.unique()
    alike = pd.Index([meaning(label) for label in distinct], dtype=object).duplicated(keep=False)
    if alike.any():
        raise InputError(
            f"The ids {listing(distinct[alike])} read alike. Spell each unit's id one way, and "
            "different units' ids differently."
        )
    return labels


def locate(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    """The position of each label among `ids`, or -1.

    An exact match wins. Otherwise 1001, 1001.0, "01001" and " 1001" are one id, as long as
    only one of `ids` reads that way. So are 101.1 and "101.10", if neither has another match.
    """
    positions = np.array(ids.get_indexer(labels))
    unmatched = np.flatnonzero(positions < 0)
    if unmatched.size == 0:
        return positions
    readings: dict[int | str, list[int]] = {}
    for position, label in enumerate(ids.tolist()):
        readings.setdefault(meaning(label), []).append(position)
    for row, label in zip(unmatched, labels[unmatched].tolist(), strict=True):
        found = readings.get(meaning(label), [-1])
        if len(found) > 1:
            raise InputError(
                f"The id {label!r} could mean any of {listing(ids[found])}. "
                "Spell the ids the same way on both sides."
            )
        positions[row] = found[0]
    if (positions < 0).any():
        _match_leftovers(labels, ids, positions, _as_decimal)
    return positions


def _as_decimal(label: Any) -> Decimal | None:
    return Decimal(meaning(label)) if is_fraction(label) else None


def _match_leftovers(
    labels: pd.Index, ids: pd.Index, positions: np.ndarray, key: Callable[[Any], Hashable]
) -> None:
    """Fill in `positions` where one unmatched label and one unused id, and no more, share a key."""
    spare = np.setdiff1d(np.arange(len(ids)), positions)
    asking: dict[Hashable, list[Any]] = {}
    offered: dict[Hashable, list[int]] = {}
    for label in labels[positions < 0].unique().tolist():
        asking.setdefault(key(label), []).append(label)
    for position, label in zip(spare.tolist(), ids[spare].tolist(), strict=True):
        offered.setdefault(key(label), []).append(position)
    found = {
        asking[shared][0]: offered[shared][0]
        for shared in asking.keys() & offered.keys() - {None}
        if len(asking[shared]) == len(offered[shared]) == 1
    }
    if found:
        positions[positions < 0] = [found.get(label, -1) for label in labels[positions < 0]]


def _as_variable_name(label: Any) -> int | str:
    """What is left of an id once R or Stata has made a column name of it: X01001, New.York."""
    text = str(meaning(label))
    return meaning(re.sub(r"[\W_]", "", re.sub(r"^[Xx_](?=[0-9])", "", text)).lower())


def are_counted_headings(headings: pd.Index) -> bool:
    """Whether these are a program's names for unnamed columns, such as V1, V2, V3 in order."""
    matches = [_COUNTED_HEADING.fullmatch(str(name)) for name in headings]
    stems = {match[1].lower().strip(" _.") if match else None for match in matches}
    if len(stems) != 1 or not stems <= {"v", "x", "var", "col", "column", "m", "w", "unnamed:"}:
        return False
    counts = pd.Index([int(match[2]) for match in matches if match])
    return counts.is_monotonic_increasing and counts.is_unique and are_row_numbers(counts)


def locate_headings(rows: pd.Index, headings: pd.Index) -> np.ndarray:
    """The column of a square matrix that belongs to each row's id, or -1."""
    positions = locate(rows, headings)
    if (positions < 0).any():
        _match_leftovers(rows, headings, positions, _as_variable_name)
    if (positions < 0).all() and len(rows) == len(headings) and are_counted_headings(headings):
        return np.arange(len(rows))
    positions[pd.Index(positions).duplicated()] = -1
    return positions
