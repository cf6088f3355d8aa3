"""How result tables look in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxspatial._files import PathLike, as_inert_text, write_text

_MOST_ROWS = 80


def _formatter(column: Any) -> Any:
    name = str(column)
    if name.startswith("ess_"):
        return "{:,.0f}".format
    if name == "r_hat":
        return "{:.3f}".format
    return "{:.3g}".format if name.startswith(("odds", "p_value")) else "{:.4g}".format


def _options(table: pd.DataFrame) -> dict[str, Any]:
    formatters = {column: _formatter(column) for column in table.select_dtypes(float).columns}
    named = table.index.nlevels > 2
    return {"formatters": formatters, "max_rows": _MOST_ROWS, "index_names": named, "na_rep": "-"}


def as_text(title: str, table: pd.DataFrame, notes: Sequence[str]) -> str:
    """A title, an unwrapped table and its notes."""
    body = table.to_string(**_options(table))
    return "\n".join([title, body, *(textwrap.fill(note, 100) for note in notes)])


def as_html(title: str, table: pd.DataFrame, notes: Sequence[str]) -> str:
    """The same with every piece of text escaped."""
    body = table.to_html(**_options(table))
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<div><p><b>{html.escape(title)}</b></p>{body}{below}</div>"


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write atomically, with any text that a spreadsheet would run marked as text."""
    safe = table.map(lambda cell: as_inert_text(cell) if isinstance(cell, str) else cell)
    write_text(path, safe.rename(columns=as_inert_text).to_csv(index=False, lineterminator="\n"))
