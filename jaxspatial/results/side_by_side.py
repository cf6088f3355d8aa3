"""Several results in one table, as a paper prints them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, as_list, check_count, check_probability, listing
from jaxspatial.results import display
from jaxspatial.results.comparison import named
from jaxspatial.results.fit import Fit
from jaxspatial.results.posterior import Posterior

_STARS = (0.1, 0.05, 0.01)


class _Column(NamedTuple):
    estimates: pd.DataFrame  # estimate, se, p_value, lower, upper
    facts: dict[str, str]
    doubts: list[str]


def _of_fit(fit: Fit, prob: float) -> _Column:
    facts = {"Method": fit.method, "Rows": f"{fit.nobs:,}"}
    if fit.loglik is not None:
        facts["Log-likelihood"] = display.Figure(f"{fit.loglik:,.2f}")
    return _Column(Fit.summary(fit, prob=prob), facts, [])


def _of_posterior(post: Posterior, prob: float) -> _Column:
    names = {"mean": "estimate", "sd": "se", "hdi_lower": "lower", "hdi_upper": "upper"}
    estimates = post.summary(prob=prob).rename(columns=names).assign(p_value=np.nan)
    estimates.index = estimates.index.str.replace(r"^beta\[(.*)\]$", r"\1", regex=True)
    facts, sizes = {"Method": "posterior"}, post.draws.sizes
    try:
        facts["Rows"] = f"{len(post._held_out().outcome):,}"
    except InputError:
        if "outcome" in post._constants:
            facts["Rows"] = f"{int(post._constants['outcome'].count()):,}"
    facts["Draws"] = f"{sizes['chain'] * sizes['draw']:,}"
    return _Column(estimates, facts, post.convergence_problems())


def _merged(lists: list[list[Any]]) -> list[Any]:
    """Every name once. A new one goes before the first known name that follows it."""
    order: list[Any] = []
    for names in lists:
        for k, name in enumerate(names):
            if name not in order:
                later = [order.index(other) for other in names[k:] if other in order]
                order.insert(min(later, default=len(order)), name)
    return order


def _cells(row: pd.Series, digits: int, stars: bool, intervals: bool) -> list[str]:
    """An estimate, and its uncertainty to the same decimal place."""
    size = max(abs(row["estimate"]), np.nan_to_num(row["se"], posinf=0))
    power = int(np.floor(np.log10(size))) if 0 < size < np.inf else 0
    places = digits - 1 - power
    if 0 < row["se"] < np.inf:  # enough for two digits of the error
        places = max(places, min(1 - int(np.floor(np.log10(row["se"]))), places + 4))
    spec = f",.{max(places, 0)}f" if -5 < power < 9 else f".{digits - 1}e"
    marks = "*" * stars * sum(row["p_value"] < level for level in _STARS)
    below = (
        f"[{row['lower']:{spec}}, {row['upper']:{spec}}]" if intervals else f"({row['se']:{spec}})"
    )
    above = display.Figure(f"{row['estimate']:{spec}}{marks}")
    return [above, "" if np.isnan(row["se"]) else display.Figure(below)]


class Table(display.Displayed):
    """Results side by side. It prints, renders in a notebook, and has `to_latex()`."""

    def __init__(self, cells: pd.DataFrame, notes: list[str]) -> None:
        self._cells, self._notes = cells, notes

    def to_frame(self) -> pd.DataFrame:
        """The cells, as text."""
        return self._cells.copy()

    def to_html(self) -> str:
        """The table and its notes in HTML."""
        return self._repr_html_()

    def to_latex(self) -> str:
        """A LaTeX `tabular` with the notes below its last rule. It needs no package."""
        return display.tabular(self._cells, self._notes)

    def _view(self) -> display.View:
        return "Estimates", self._cells, self._notes


def table(
    results: Any,
    *,
    terms: Any = None,
    digits: int = 3,
    stars: bool = True,
    prob: float | None = None,
) -> Table:
    """Put fits and posteriors side by side, with a column for each.

    Args:
        results: A dict from names to results, or a list of them.
        terms: The parameters to show, in order. By default all.
        digits: Significant digits. More are shown where a standard error needs them.
        stars: Whether to mark a fit's p-values. Variances and posteriors are never marked.
        prob: Show intervals of this probability, in place of standard errors.

    Returns:
        A `Table`. A posterior gives its means, standard deviations and highest-density intervals.
    """
    check_count("digits", digits, 1, 15)
    mass, columns = check_probability("prob", 0.95 if prob is None else prob), {}
    for name, x in named([results] if isinstance(results, Fit | Posterior) else results, 1).items():
        columns[name] = _of_fit(x, mass) if isinstance(x, Fit) else _of_posterior(x, mass)
    known = _merged([list(column.estimates.index) for column in columns.values()])
    if unknown := [term for term in as_list(terms) if term not in known]:
        raise InputError(f"No result has {listing(unknown)}. There are {listing(known, 20)}.")
    shown, facts = as_list(terms) or known, _merged([list(c.facts) for c in columns.values()])
    cells: dict[Any, list[str]] = {name: [] for name in columns}
    for name, (estimates, own, _) in columns.items():
        for term in shown:
            options = digits, stars and not str(term).startswith("sigma"), prob is not None
            has = term in estimates.index
            cells[name] += _cells(estimates.loc[term], *options) if has else ["", ""]
        cells[name] += [own.get(fact, "") for fact in facts]
    notes = ["In parentheses: standard errors, or posterior standard deviations."]
    if prob is not None:
        notes = [f"In brackets: {100 * prob:g}% intervals."]
    if any("*" in cell for column in cells.values() for cell in column):
        notes.append("; ".join(f"{'*' * k} p < {level}" for k, level in enumerate(_STARS, 1)) + ".")
    notes += [f"Warning, {name}: {doubt}." for name, c in columns.items() for doubt in c.doubts]
    labels = [label for term in shown for label in (str(term), "")]
    return Table(pd.DataFrame(cells, [*labels, *facts], dtype=object), notes)
