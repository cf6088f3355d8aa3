"""How result tables look in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

_MOST_ROWS = 80


def _formatter(column: Any) -> Any:
    name = str(column)
    if name.startswith("ess_"):
        return "{:,.0f}".format
    if name == "r_hat":
        return "{:.3f}".format
    return "{:.3g}".format if name.startswith(("odds", "p_value")) else "{:.4g}".format


def _formatters(table: pd.DataFrame) -> dict[Any, Any]:
    return {column: _formatter(column) for column in table.select_dtypes(float).columns}


def as_text(title: str, table: pd.DataFrame, notes: Sequence[str]) -> str:
    """A title, an unwrapped table and its notes."""
    body = table.to_string(formatters=_formatters(table), max_rows=_MOST_ROWS, index_names=False)
    return "\n".join([title, body, *(textwrap.fill(note, 100) for note in notes)])


def as_html(title: str, table: pd.DataFrame, notes: Sequence[str]) -> str:
    """The same with every piece of text escaped."""
    body = table.to_html(formatters=_formatters(table), max_rows=_MOST_ROWS, index_names=False)
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<div><p><b>{html.escape(title)}</b></p>{body}{below}</div>"
