"""Edge lists in CSV: source, target and an optional weight."""

import csv
import io
import re

import pandas as pd
from scipy import sparse

from jaxspatial._files import as_inert_text, from_inert_text
from jaxspatial.weights.links import LinkList

_SOURCE = {"source", "from", "focal", "origin", "src"}
_TARGET = {"target", "to", "neighbor", "neighbour", "destination", "dst"}
_WEIGHT = {"weight", "weights", "value", "w"}
_DISTANCE = {"distance", "dist"}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")


Rows = list[tuple[int, list[str]]]


def _rows(text: str, links: LinkList) -> Rows:
    """Non-blank rows and columns, with line numbers, split on the first row's delimiter."""
    first = next((line for line in text.split("\n") if line.strip()), "")
    hint = re.fullmatch(r"sep=(.)", first)
    unquoted = re.sub(r'"[^"]*"', "", first)
    delimiter = hint[1] if hint else next((d for d in "\t;|" if d in unquoted), ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise links.error(reader.line_num, f"{error}.") from None
    rows = [row for row in rows if any(row[1])][1 if hint else 0 :]
    if not rows:
        raise links.error(1, "the file is empty.")
    filled = {k for _, cells in rows for k, cell in enumerate(cells) if cell}
    rows = [(line, [cell for k, cell in enumerate(cells) if k in filled]) for line, cells in rows]
    if len(rows[0][1]) < 2:
        raise links.error(rows[0][0], "expected the columns source, target and perhaps weight.")
    return rows


def _has_header(rows: Rows, links: LinkList) -> bool:
    line, first = rows[0]
    below = {cell for _, cells in rows[1:] for cell in cells[:2] if cell}
    if any(cell in below or _NUMBER.fullmatch(cell) for cell in first[:2]):
        return False
    if len(first) > 2 and first[2]:
        return not _NUMBER.fullmatch(first[2])
    if {cell.lower() for cell in first} & (_SOURCE | _TARGET):
        return True
    if below and all(_NUMBER.fullmatch(cell) for cell in below):
        return True
    raise links.error(
        line, f"{first[:2]} could be a header or a link. Pass header=True or header=False."
    )


def _columns(names: list[str], line: int, links: LinkList) -> tuple[int, int, int | None]:
    """Which columns hold the source, target and weight: by name, or else by position."""
    source, target, weight = (
        next((k for k, name in enumerate(names) if name in known), None)
        for known in (_SOURCE, _TARGET, _WEIGHT | _DISTANCE)
    )
    if source is not None and target is not None:
        rest = [k for k, name in enumerate(names) if name and k not in (source, target)]
        if weight is not None or not rest:
            return source, target, weight
        if len(rest) == 1:
            return source, target, rest[0]
    elif len(names) <= 3 and names[0] and weight in (None, 2):
        return 0, 1, 2 if len(names) == 3 else None
    raise links.error(line, "cannot tell the columns apart. Name them source, target and weight.")


def read_edges(text: str, links: LinkList, values: bool | None, header: bool | None) -> None:
    """Collect an edge list's links. A row with no target only declares its unit."""
    rows = _rows(text, links)
    line, first = rows[0]
    if _has_header(rows, links) if header is None else header:
        names, rows = [name.lower() for name in first], rows[1:]
    else:
        names = ["unnamed"] * len(first)
    source, target, weight = _columns(names, line, links)
    if values is None:
        values = weight is not None and names[weight] not in _DISTANCE
    if values and weight is None:
        raise links.error(line, "values=True needs a third column, of weights.")
    if not rows:
        raise links.error(line, "there are no rows below the header.")
    for line, cells in rows:
        if any(cells[len(names) :]) or len(cells) < len(names):
            raise links.error(line, f"expected {len(names)} fields, but found {len(cells)}.")
        unit, other = from_inert_text(cells[source]), from_inert_text(cells[target])
        stated = "" if weight is None else cells[weight]
        if not unit or (not other and stated):
            raise links.error(line, "an id is blank.")
        links.units.setdefault(unit, line)
        if other:
            links.add(unit, other, links.number(stated, line) if values else 1.0, line)
    links.declare_targets()


def format_edges(matrix: sparse.csr_array, ids: pd.Index) -> str:
    """An edge list's text. A unit with no links gets a row with no target."""
    names = [as_inert_text(label) if isinstance(label, str) else label for label in ids.tolist()]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["source", "target", "weight"])
    for name, start, stop in zip(names, matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        pairs = zip(matrix.indices[start:stop], matrix.data[start:stop].tolist(), strict=True)
        writer.writerows([(name, names[col], value) for col, value in pairs] or [(name, "", "")])
    return out.getvalue()
