"""Full matrices in rows of cells, with or without labels, and Stata's text exports."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import listing, warn
from jaxspatial.weights.headings import is_total, words
from jaxspatial.weights.ids import (
    are_counted_headings,
    are_row_numbers,
    from_file,
    locate_headings,
    meaning,
)
from jaxspatial.weights.links import LinkList
from jaxspatial.weights.numerals import is_number, parse_numbers
from jaxspatial.weights.sheets import TOP_ROWS, Row, Sheet, as_id, check_dense, live_columns
from jaxspatial.weights.tables import Built

_EMPTY = {"", "-", "\u2013", "\u2014", ".", "NA", "NaN", "nan"}
_SMALL_NUMBER = re.compile(r"[+-]?(0?[.,][0-9]*[1-9][0-9]*|[0-9.,]+[eE]-[0-9]+)")
_NO_KEY = {"", "unnamed", "index", "row", "rownames"}


class Square(NamedTuple):
    """Where a matrix lies in a sheet."""

    rows: list[Row]
    columns: list[int]  # in the order of the rows
    labels: list[str] | None = None
    keyed: bool = False  # whether the file says that the labels are ids
    confirmed: bool = False  # whether the labels of rows and columns agree, or a count is given


def _index(cells: list[str]) -> pd.Index:
    return pd.Index([as_id(cell) for cell in cells], dtype=object)


def _could_be_labels(cells: list[str]) -> bool:
    distinct = all(cells) and len(set(cells)) == len(cells)
    return distinct and all(isinstance(meaning(c), int) or not is_number(c) for c in cells)


def _counts(cells: list[str]) -> bool:
    return _could_be_labels(cells) and any(
        [meaning(cell) for cell in cells] == list(range(start, start + len(cells)))
        for start in (0, 1)
    )


def _ascend(labels: pd.Index) -> bool:
    numbers = [said for said in map(meaning, labels) if isinstance(said, int)]
    return len(numbers) == len(labels) and numbers == sorted(numbers)


def _with_corner(header: Row, below: list[Row]) -> Row:
    """A header with a cell above the row labels, which R and spaced text leave out."""
    short = Counter(len(row.cells) for row in below).most_common(1)[0][0] == len(header.cells) + 1
    return Row(header.line, ["", *header.cells]) if short else header


def _label_column(header: Row, below: list[Row]) -> int | None:
    """The column at either side whose cells are, for the most part, the header's own."""
    width = len(header.cells)
    if header.filled < 2 or len(below) > 2 * width + TOP_ROWS:
        return None
    for k in dict.fromkeys(k for k in (0, 1, 2, width - 1, width - 2) if 0 <= k < width):
        labels = [row.cell(k) for row in below if row.cell(k)]
        if is_number(header.cells[k]) or len(labels) < 2 or len(set(labels)) < 0.9 * len(labels):
            continue
        if any(map(_SMALL_NUMBER.fullmatch, labels)):
            continue  # a symmetric matrix's first row and column agree too
        headings = _index([cell for j, cell in enumerate(header.cells) if cell and j != k]).unique()
        if are_counted_headings(headings) and (k > 0 or are_row_numbers(from_file(labels))):
            continue
        found = locate_headings(_index(labels).unique(), headings) >= 0
        if found.sum() > max(len(headings) / 2, 1):
            return k
    return None


def _labelled(sheet: Sheet, header: Row, below: list[Row], side: int) -> Square:
    """The matrix whose ids are both in the header and in the column `side`."""
    columns = [k for k, cell in enumerate(header.cells) if cell and k != side]
    names = {as_id(header.cells[k]) for k in columns}
    # Notes, and units of measure, hold no number.
    rows = [r for r in below if as_id(r.cell(side)) in names or any(map(is_number, r.cells))]
    if len(rows) > 1 and is_total(rows[-1].cell(side)):
        warn(f"{sheet.path}, line {rows[-1].line}: this row of totals was left out.")
        rows = rows[:-1]
    labels, headings = _index([r.cell(side) for r in rows]), _index([*map(header.cell, columns)])
    for k in np.flatnonzero(labels.duplicated())[:1]:
        raise sheet.error(rows[k].line, f"duplicate id {labels[k]!r}.")
    for k in np.flatnonzero(headings.duplicated())[:1]:
        raise sheet.error(header.line, f"duplicate id {headings[k]!r}.")
    order = locate_headings(labels, headings)
    for k in np.flatnonzero(order < 0)[:1]:
        raise sheet.error(
            rows[k].line,
            f"no column is called {labels[k]!r}. A square matrix needs the same ids on its rows "
            "and columns.",
        )
    used = [columns[k] for k in order]
    for k in sorted(set(live_columns(rows)) - {side, *used}):
        cells, name = [row.cell(k) for row in rows], header.cell(k)
        if is_total(name):
            warn(f"{sheet.path}: the column {name!r} was left out.")
        elif any(map(is_number, cells)) and not (k < min(used) and _could_be_labels(cells)):
            raise sheet.error(
                header.line,
                f"the column {name or k!r} has no row. A square matrix needs the same ids on its "
                "rows and columns: remove the column, or check that the file is whole.",
            )
    diagonal = [header.cells[side], *(row.cell(k) for row, k in zip(rows, used, strict=True))]
    if set(diagonal) <= _EMPTY and all(map(is_number, labels)) and not _ascend(labels):
        warn(
            f"{sheet.path}: the first row and column were read as ids, but could be weights. Pass "
            "header=False if they are weights, or write a name in the corner."
        )
    # A spreadsheet may have taken the leading zeros from one side.
    spellings = [
        max(label, heading, key=len)
        if meaning(label) == meaning(heading) and heading.isdigit()
        else label
        for label, heading in zip(labels, headings[order], strict=True)
    ]
    keyed = "".join(words(header.cells[side])[:1]) not in _NO_KEY
    return Square(rows, used, spellings, keyed, confirmed=True)


def _without_titles(rows: list[Row]) -> list[Row]:
    """The rows from the first to the last that is about as full as most."""
    usual = Counter(row.filled for row in reversed(rows)).most_common(1)[0][0]
    full = [
        k
        for k, row in enumerate(rows)
        if row.filled >= max(usual - 1, 2)
        or (usual > 1 and all(map(is_number, filter(None, row.cells))) and len(row.cells) > 1)
    ]
    return rows[full[0] : full[-1] + 1] if full else rows


def _numbers_are_labels(sheet: Sheet, rows: list[Row], live: list[int]) -> bool:
    """Whether a square of numbers has ids in its first row and column, around a number."""
    across, down = [rows[0].cell(k) for k in live[1:]], [row.cell(live[0]) for row in rows[1:]]
    if len(down) < 3 or not _could_be_labels(down):
        return False
    if {*map(meaning, across)} != {*map(meaning, down)}:
        return False
    inner = [row.cell(k) or "0" for row in rows[1:] for k in live[1:]]
    if np.all(np.abs(parse_numbers(inner, sheet.decimal, sheet.delimiter, str(sheet.path))) <= 1):
        return True
    warn(
        f"{sheet.path}: the first row and column were read as weights, but could be ids. Pass "
        "header=True if they are ids, or header=False to confirm."
    )
    return False


def _by_shape(sheet: Sheet, rows: list[Row], header: bool | None) -> Square | None:
    """The matrix with labels on one side at most, which the numbers of rows and columns show."""
    if len(rows) > 1 and not all(map(is_number, rows[0].cells)):
        rows = [_with_corner(rows[0], rows[1:]), *rows[1:]]
    live = live_columns(rows)
    while len(live) > 3 and not any(is_number(row.cell(live[-1])) for row in rows):
        live.pop()  # remarks
    top, side = [rows[0].cell(k) for k in live], [row.cell(live[0]) for row in rows]
    if {"weight", "distance"} & {cell.lower() for cell in top[1:]}:
        return None
    if len(rows) == len(live) + 1 and header is not False and _could_be_labels(top):
        labels = None if are_counted_headings(pd.Index(top)) else _index(top).tolist()
        return Square(rows[1:], live, labels)
    if len(rows) == len(live) - 1 and not header and _could_be_labels(side):
        return Square(rows, live[1:], _index(side).tolist())
    if len(rows) != len(live) or len(rows) < 2:
        return None
    worded = any(cell not in _EMPTY and not is_number(cell) for cell in top)
    bare_corner = not top[0] and is_number(rows[1].cell(live[1]))
    if header is None:
        header = worded or bare_corner or _numbers_are_labels(sheet, rows, live)
    if not header:
        return Square(rows, live)
    if _counts(side[1:]) and _could_be_labels(top[1:]) and not _counts(sorted(top[1:], key=len)):
        # Rows are numbered, and columns named or numbered too.
        counted = are_counted_headings(pd.Index(top[1:]))
        if counted or {*map(meaning, top[1:])} != {*map(meaning, side[1:])}:
            return Square(rows[1:], live[1:], None if counted else _index(top[1:]).tolist())
    if not _could_be_labels(side[1:]):
        return None
    if _counts(top[1:]) and {*map(meaning, top[1:])} != {*map(meaning, side[1:])}:
        return Square(rows[1:], live[1:], _index(side[1:]).tolist())
    if len(live) <= 3 and not are_counted_headings(pd.Index(top[1:])):
        return None
    corner = "" if is_number(top[0]) else top[0]
    cells = [corner if k == live[0] else cell for k, cell in enumerate(rows[0].cells)]
    return _labelled(sheet, Row(rows[0].line, cells), rows[1:], live[0])


def _stated_count(rows: list[Row]) -> int | None:
    """The number of units on a first line of its own, perhaps with a band's two widths."""
    cells = [cell for cell in rows[0].cells if cell]
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 10 for cell in cells):
        return None
    widths = {len(row.cells) for row in rows[1:]}
    banded = len(cells) == 3 and int(cells[0]) == len(rows) - 1 and min(widths, default=0) > 4
    return int(cells[0]) if banded or len(rows[0].cells) == 1 < len(rows) else None


def _neighbour_lists(sheet: Sheet, rows: list[Row]) -> Built:
    links = LinkList(sheet.path)
    for line, (unit, *others) in rows:
        if unit in links.units:
            raise sheet.error(line, f"duplicate id {unit!r}.")
        links.declare(unit, line)
        for other in filter(None, others):
            links.add(unit, other, line)
    return links.assemble(1.0, None)


def _stata(sheet: Sheet, n: int) -> Built | None:
    """A count, then for each unit its id and its row, its row alone, or its id and neighbours."""
    rows = sheet.rows[1:]
    widths, first = {row.filled for row in rows}, [row.cells[0] for row in rows]
    if n != len(rows):
        if widths <= {n, n + 1} and n > 3:
            raise sheet.error(1, f"the header gives {n:,} units, but there are {len(rows):,} rows.")
        return None
    if widths == {n + 1}:
        square = Square(rows, list(range(1, n + 1)), first, keyed=True, confirmed=True)
    elif widths == {n} and not (_could_be_labels(first) and {*rows[0].cells} == {*first}):
        square = Square(rows, list(range(n)), confirmed=True)
    elif max(widths) > n:
        odd = next(row for row in rows if row.filled != n + 1)
        raise sheet.error(odd.line, f"expected an id and {n:,} weights, not {odd.filled:,} cells.")
    else:
        return _neighbour_lists(sheet, rows)
    return _build(sheet, square, stated=True)


def _weights(sheet: Sheet, square: Square) -> np.ndarray:
    """The cells as numbers. Blanks are zeros if they fill the diagonal, or no zero is written."""
    rows, n = square.rows, len(square.rows)
    check_dense(sheet.path, n)
    width, texts = max(square.columns) + 1, []
    for row in rows:
        if len(row.cells) < width and row.cells[-1]:
            raise sheet.error(row.line, f"expected {width} fields, but found {len(row.cells)}.")
        cells = row.cells + [""] * (width - len(row.cells))
        texts += [cells[k] for k in square.columns]
    if set(texts[:: n + 1]) <= _EMPTY:
        texts[:: n + 1] = ["0"] * n
    blanks = texts.count("")
    values = sheet.numbers(
        [t or "0" for t in texts] if blanks else texts, lambda k: rows[k // n].line
    )
    values = values.reshape(n, n)
    if blanks:
        zeros = np.count_nonzero(values == 0) - np.count_nonzero(np.diagonal(values) == 0)
        if zeros > blanks - texts[:: n + 1].count(""):
            raise sheet.error(
                rows[texts.index("") // n].line,
                "a weight is blank, though other cells say 0. Fill it in.",
            )
        warn(
            f"{sheet.path}: {blanks:,} blank cells were read as 0. If the file holds one triangle "
            "of a symmetric matrix, call .symmetrized() on the result."
        )
    return values


def _build(sheet: Sheet, square: Square, stated: bool) -> Built:
    values = _weights(sheet, square)
    if not square.confirmed and not stated and np.ptp(np.diagonal(values)) > 0:
        warn(
            f"{sheet.path} was read as a square matrix, but its diagonal holds "
            f"{listing(np.diagonal(values), 4)}. Pass layout='matrix' to confirm, or columns= if "
            "it is an edge list."
        )
    if square.labels is None:
        return Built(sparse.csr_array(values))
    ids = from_file(square.labels)
    return Built(sparse.csr_array(values), ids, not square.keyed and are_row_numbers(ids))


def _is_small_matrix(sheet: Sheet, square: Square) -> bool:
    """Whether a table narrow enough to be an edge list is a matrix all the same."""
    cells = [[row.cell(k) for k in square.columns] for row in square.rows]
    if not all(cell in _EMPTY or is_number(cell) for row in cells for cell in row):
        return False
    if square.confirmed:
        return True
    if any(row[k].strip("0.,eE+") for k, row in enumerate(cells)):
        return False
    pairs = {(row[0], row[1]) for row in cells if all(cell.isdigit() for cell in row[:2])}
    if len(cells) == 2:
        return square.labels is None and any(c and not c.isdigit() for row in cells for c in row)
    if len(pairs) == 3:
        warn(
            f"{sheet.path} was read as a square matrix, but could be an edge list. Pass "
            "layout='matrix' or layout='edges'."
        )
    return True


def read_square(sheet: Sheet, header: bool | None, stated: bool) -> Built | None:
    """A sheet's matrix, or None if it holds none. `stated` is whether the caller says it does."""
    rows = sheet.rows
    if (n := _stated_count(rows)) is not None and (built := _stata(sheet, n)) is not None:
        return built
    width = max(len(row.cells) for row in rows[:TOP_ROWS])
    if len(rows) > 2 * (width + TOP_ROWS):
        return None
    square = None
    for k in range(0 if header is False else min(TOP_ROWS, len(rows) - 2)):
        top = _with_corner(rows[k], rows[k + 1 :])
        if (side := _label_column(top, rows[k + 1 :])) is not None:
            # In three columns or fewer, ids that match by chance make no matrix.
            if top.filled - bool(top.cells[side]) > 2 or _is_two_by_two(top, rows[k + 1 :], side):
                square = _labelled(sheet, top, rows[k + 1 :], side)
            break
    square = square or _by_shape(sheet, _without_titles(rows), header)
    if square is None or len(square.rows) < 2 - stated:
        return None
    narrow = len(live_columns(square.rows)) <= 3
    if narrow and not stated and not _is_small_matrix(sheet, square):
        return None
    return _build(sheet, square, stated)


def _is_two_by_two(header: Row, below: list[Row], side: int) -> bool:
    return len(below) == header.filled - bool(header.cells[side]) and all(
        is_number(cell) for row in below for k, cell in enumerate(row.cells) if cell and k != side
    )
