"""How result tables look in a terminal, a notebook, a paper and a spreadsheet."""

import html
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxspatial._files import PathLike, as_inert_text, write_text

View = tuple[str, pd.DataFrame, Sequence[str]]

_MOST_ROWS = 80
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after a line break they would be its options
    **{char: f"${char}$" for char in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "×": r"$\times$",
    "−": "$-$",
}


class Figure(str):
    """A cell of formatted numbers, perhaps in brackets or with stars, to be set as mathematics."""


def _formatter(column: Any) -> Any:
    name = str(column)
    if name.startswith("ess_"):
        return "{:,.0f}".format
    if name.startswith("r_hat"):
        return "{:.3f}".format
    return "{:.3g}".format if name.startswith(("odds", "p_value")) else "{:.4g}".format


def _options(table: pd.DataFrame) -> dict[str, Any]:
    formatters = {column: _formatter(column) for column in table.select_dtypes(float).columns}
    named = table.index.nlevels > 2
    most = _MOST_ROWS if formatters else None  # a table of text is for a reader, and is shown whole
    return {"formatters": formatters, "max_rows": most, "index_names": named, "na_rep": "-"}


def _escape(text: Any) -> str:
    return str(text).translate(str.maketrans(_LATEX))


def _latex_figure(text: str) -> str:
    digits, stars = text.rstrip("*").replace("inf", r"\infty"), "*" * text.count("*")
    digits = re.sub(r",(?=\d)", "{,}", digits)
    digits = re.sub(r"e([+-]\d+)", lambda m: rf" \times 10^{{{int(m[1])}}}{{}}", digits)
    return f"${digits}^{{{stars}}}$" if stars else f"${digits}$"


def _latex_cell(column: Any, value: Any) -> str:
    if isinstance(value, Figure):
        return _latex_figure(value)
    if not isinstance(value, float):
        return _escape(value)
    if value != value:
        return "--"
    digits, _, power = _formatter(column)(value).replace("inf", r"\infty").partition("e")
    return f"${digits.replace(',', '{,}')}" + (rf" \times 10^{{{int(power)}}}$" if power else "$")


def to_latex(table: pd.DataFrame) -> str:
    """Any table of results as a LaTeX `tabular`, with its text escaped. It needs no package."""
    return tabular(table)


def tabular(table: pd.DataFrame, notes: Sequence[str] = ()) -> str:
    """The same, with notes below the last rule."""
    levels = table.index.nlevels
    names = ["" if name is None else name for name in (*table.index.names, *table.columns)]
    rows = [list(map(_escape, names))]
    for label, *values in table.itertuples():
        labels = map(_escape, label if levels > 1 else [label])
        rows.append([*labels, *map(_latex_cell, table.columns, values)])
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    start = rf"\begin{{tabular}}{{{'l' * levels}{'r' * table.shape[1]}}}"
    below = [rf"\multicolumn{{{len(names)}}}{{l}}{{{_escape(note)}}} \\" for note in notes]
    rule = r"\hline"
    return "\n".join([start, rule, header, rule, *body, rule, *below, r"\end{tabular}", ""])


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write atomically, with any text that a spreadsheet would run marked as text."""
    safe = table.map(lambda cell: as_inert_text(cell) if isinstance(cell, str) else cell)
    write_text(path, safe.rename(columns=as_inert_text).to_csv(index=False, lineterminator="\n"))


class Displayed:
    """A result that shows itself as a title, a table and notes."""

    def _view(self) -> View:
        raise NotImplementedError

    def to_latex(self) -> str:
        """The printed table in LaTeX, with its title and notes as comments."""
        title, table, notes = self._view()
        comments = (f"% {line}\n" for text in (title, *notes) for line in text.splitlines())
        return "".join(comments) + to_latex(table)

    def __repr__(self) -> str:
        title, table, notes = self._view()
        body = table.to_string(**_options(table))
        return "\n".join([title, body, *(textwrap.fill(note, 100) for note in notes)])

    def _repr_html_(self) -> str:
        title, table, notes = self._view()
        body = table.to_html(**_options(table))
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<div><p><b>{html.escape(title)}</b></p>{body}{below}</div>"
