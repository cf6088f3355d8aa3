"""Reading and writing neighbour files, with the format taken from the extension."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError
from jaxspatial._files import PathLike, read_text, write_text
from jaxspatial.weights import edge_list, geoda
from jaxspatial.weights.ids import are_row_numbers, as_ids
from jaxspatial.weights.links import LinkList

_FORMATTERS = {
    ".gal": geoda.format_gal,
    ".gwt": geoda.format_gwt,
    ".kwt": geoda.format_gwt,
    ".csv": edge_list.format_edges,
}


def _extension(path: PathLike) -> str:
    extension = Path(path).suffix.lower()
    if extension not in _FORMATTERS:
        raise InputError(f"{path}: a neighbour file must end in one of {', '.join(_FORMATTERS)}.")
    return extension


def read(
    path: PathLike,
    values: bool | None,
    ids: Iterable[Any] | None,
    encoding: str | None,
    header: bool | None,
) -> tuple[sparse.csr_array, pd.Index, bool]:
    """A file's matrix and ids, and whether those could be mere row numbers."""
    extension = _extension(path)
    text, links = read_text(path, encoding), LinkList(Path(path))
    labels = None if ids is None else as_ids(ids, "ids")
    if extension == ".csv":
        edge_list.read_edges(text, links, values, header)
    elif extension != ".gal":
        geoda.read_gwt(text, links, extension == ".kwt" if values is None else values, labels)
    elif values:
        raise InputError(f"{path}: a .gal file holds no weights, so values=True does not apply.")
    else:
        geoda.read_gal(text, links)
    matrix, found = links.assemble(labels)
    return matrix, found, labels is None and not links.keyed and are_row_numbers(found)


def write(path: PathLike, matrix: sparse.csr_array, ids: pd.Index) -> None:
    """Write a matrix and its ids atomically."""
    write_text(path, _FORMATTERS[_extension(path)](matrix, ids))
