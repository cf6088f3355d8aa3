"""A cost function's covariates: their columns in the data, and their values at other points.

A stored result holds no code, so the formula runs once. At another point a term is read from a
column of its own name, or copied from a row of the data that agrees in what the term reads.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, listing
from jaxspatial.data.columns import check_finite
from jaxspatial.data.formula import INTERCEPT
from jaxspatial.data.rank import check_full_rank
from jaxspatial.data.terms import Terms


def _keys(values: pd.Series, numeric: bool) -> np.ndarray:
    """Values as floats or text, in which form a file holds them and other rows are matched."""
    if numeric:
        return pd.to_numeric(values.astype(object), errors="coerce").to_numpy(dtype=float)
    return values.astype(str).str.strip().to_numpy(dtype=str)


@dataclass(frozen=True)
class Covariates:
    """The terms' `values` (row, term), and the columns of the data that they came from.

    `reads` gives, for each term, the names of those `sources` that it depends on.
    """

    values: np.ndarray
    reads: Mapping[str, list[str]]
    sources: Mapping[str, np.ndarray]

    @classmethod
    def none(cls, rows: int) -> "Covariates":
        return cls(np.empty((rows, 0)), {}, {})

    def description(self) -> dict[str, Any]:
        """What JSON can hold of them."""
        means = self.values.mean(axis=0).tolist()
        return {"reads": list(self.reads.items()), "sources": list(self.sources), "means": means}

    def arrays(self) -> dict[str, Any]:
        """The rest, as the variables of a dataset."""
        sources = {f"source_{k}": ("row", x) for k, x in enumerate(self.sources.values())}
        return {"covariates": (("row", "covariate"), self.values), **sources} if self.reads else {}

    @classmethod
    def restore(cls, data: xr.Dataset, description: Mapping[str, Any] | None) -> "Covariates":
        """The reverse of those two."""
        if not (description and description["reads"]):
            return cls.none(data.sizes["row"])
        names = description["sources"]
        sources = {name: data[f"source_{k}"].to_numpy() for k, name in enumerate(names)}
        return cls(data["covariates"].to_numpy(), dict(description["reads"]), sources)

    def omitted(self, frame: pd.DataFrame) -> list[str]:
        """The columns for want of which `at` would leave terms at their means."""
        lacking = [reads for term, reads in self.reads.items() if term not in frame]
        return [n for n in self.sources if n not in frame and any(n in some for some in lacking)]

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The terms at these rows. One that they say nothing about is at its mean."""
        values = np.tile(self.values.mean(axis=0), (len(frame), 1))
        copied: dict[tuple[str, ...], list[int]] = {}
        for k, (term, reads) in enumerate(self.reads.items()):
            if term in frame:
                values[:, k] = _keys(frame[term], True)
            elif any(name in frame for name in reads):
                copied.setdefault(tuple(reads), []).append(k)
        for names, columns in copied.items():
            values[:, columns] = self._copy(frame, names, columns)
        terms = pd.DataFrame(values, columns=list(self.reads))
        check_finite(terms, frame.index, "The covariate", "Give it a number, or leave it out.")
        return values

    def _copy(self, frame: pd.DataFrame, names: tuple[str, ...], columns: list[int]) -> np.ndarray:
        """Some terms, from the rows of the data that agree in all that they read."""
        terms = listing([list(self.reads)[k] for k in columns], 3)
        if absent := [name for name in names if name not in frame]:
            raise InputError(f"The covariates {terms} need {listing(absent)} too.")
        known = pd.MultiIndex.from_arrays([self.sources[name] for name in names])
        asked = [_keys(frame[name], self.sources[name].dtype.kind == "f") for name in names]
        first = ~known.duplicated()
        distinct, values = known[first], self.values[first][:, columns]
        rows = distinct.get_indexer(pd.MultiIndex.from_arrays(asked))
        if (rows < 0).any():
            raise InputError(
                f"No row of the data has the {listing(names)} of {listing(frame.index[rows < 0])}, "
                f"so the covariates {terms} are unknown there. Use an observed value, leave it out "
                "for the mean, or give each of those terms under its own name."
            )
        if not np.allclose(values[distinct.get_indexer(known)], self.values[:, columns], 1e-9, 0):
            raise InputError(
                f"The covariates {terms} do not follow from {listing(names)} alone. Give a label "
                "of the data's index, or each of those terms under its own name."
            )
        return values[rows]


def _refuse_lags() -> NoReturn:
    raise InputError("covariates cannot hold lags or differences. Make them columns of data.")


def read_terms(text: Any, data: pd.DataFrame, taken: Collection[str], notes: list[str]) -> Terms:
    """The right side of a formula, which may not read the `taken` columns."""
    if not isinstance(text, str) or "~" in text.lstrip().removeprefix("~"):
        raise InputError(
            f"covariates must be the right side of a formula, as in 'load + C(firm)', not {text!r}."
        )
    right = text.lstrip().removeprefix("~")
    terms = Terms(f"log_cost ~ {right}", data, notes, without_outcome=True)
    if shared := [name for name in terms.used if name in taken]:
        raise InputError(
            f"covariates reads {listing(shared)}, which the cost function has in another role, so "
            "its derivatives and proofs would miss those terms. Give each column one role."
        )
    terms.look_across(_refuse_lags, _refuse_lags)
    return terms


def _sources_of(column: str, terms: Terms) -> list[str]:
    """The data's columns that the term behind a column of the design reads."""
    for term in terms.parsed.exogenous:
        texts = [factor.expr for factor in term.factors]
        if re.fullmatch(":".join(rf"{re.escape(text)}(\[.*\])?" for text in texts), column):
            whole = " ".join(texts)
            return [n for n in terms.used if re.search(rf"(?<![\w.]){re.escape(n)}(?!\w)", whole)]
    return list(terms.used)


def build_covariates(terms: Terms, rows: np.ndarray, labels: pd.Index) -> Covariates:
    """The terms on these rows of their table. The cost function supplies the intercept."""
    terms.fit(frame := terms.clean(rows, labels, {}), rows, labels)
    design = terms.columns("exogenous").drop(columns=INTERCEPT, errors="ignore")
    if design.shape[1] == 0:
        raise InputError("covariates has no terms. Name some, or leave it out.")
    check_finite(design, labels, "The covariate", "Check for logs of zero and the like.")
    check_full_rank(
        pd.concat([pd.Series(1.0, design.index, name=INTERCEPT), design], axis=1),
        "Their effects on cost cannot be told apart, so remove one from covariates.",
    )
    numeric = {n: np.asarray(column).dtype.kind in "biuf" for n, column in frame.items()}
    return Covariates(
        design.to_numpy(dtype=float),
        {column: _sources_of(column, terms) for column in design.columns},
        {str(name): _keys(column, numeric[name]) for name, column in frame.items()},
    )
