"""Formulas of the form `y ~ exogenous + [endogenous ~ instruments]`."""

import ast
import builtins
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from jaxspatial._errors import InputError, listing

INTERCEPT = "Intercept"
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_EXAMPLE = "Write it like 'y ~ x1 + x2' or 'y ~ x1 + [endogenous ~ instrument]'."


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's terms by role. The intercept is among the exogenous ones."""

    outcome: list[Any]
    exogenous: list[Any]
    endogenous: list[Any]
    instruments: list[Any]

    def columns(self, available: pd.Index) -> dict[str, bool]:
        """The columns used, each mapped to whether `C(...)` treats it as categories."""
        used: dict[str, bool] = {}
        for term in self.outcome + self.exogenous + self.endogenous + self.instruments:
            for factor in term.factors:
                if factor.eval_method.value == "lookup":
                    used.setdefault(factor.expr, False)
                elif factor.eval_method.value == "python":
                    for name in _names(factor.expr, available):
                        used[name] = used.get(name, False) or factor.expr.startswith("C(")
        return used


def _names(expression: str, available: pd.Index) -> list[str]:
    """The variables in a Python expression, leaving out functions and modules."""
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", expression), mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    quoted = [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q"
        and call.args
        and isinstance(call.args[0], ast.Constant)
    ]
    functions = {id(call.func) for call in calls}
    return quoted + [
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name)
        and id(node) not in functions
        and (node.id in available or not (node.id in TRANSFORMS or hasattr(builtins, node.id)))
    ]


def _terms(text: str, formula: str, intercept: bool = False) -> list[Any]:
    if not text.strip():
        raise InputError(f"The formula {formula!r} has an empty side. {_EXAMPLE}")
    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {formula!r}: {reason} {_EXAMPLE}") from None
    if hasattr(parsed, "_structure"):
        raise InputError(f"The formula {formula!r} has a stray '~' or '|'. {_EXAMPLE}")
    return [term for term in parsed if intercept or str(term) != "1"]


def parse_formula(formula: str) -> ParsedFormula:
    """Split a formula into outcome, exogenous, endogenous and instrument terms."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"The formula must be text with a '~', not {formula!r}. {_EXAMPLE}")
    masked = _QUOTED.sub(lambda m: "_" * len(m[0]), formula)
    tilde = masked.index("~")
    right, endogenous, instruments = formula[tilde + 1 :], [], []
    blocks = list(re.compile(r"\[([^\[\]~]*)~([^\[\]~]*)\]").finditer(masked, tilde + 1))
    if len(blocks) > 1:
        raise InputError(
            f"The formula {formula!r} has several [...] blocks. Put them in one: "
            "[x1 + x2 ~ z1 + z2]."
        )
    for block in blocks:
        before, after = formula[tilde + 1 : block.start()].strip(), formula[block.end() :].strip()
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise InputError(f"Join the [...] block in {formula!r} to the rest with '+'.")
        right = f"{before.removesuffix('+') or '1'} {after}"
        endogenous = _terms(formula[block.start(1) : block.end(1)], formula)
        if block[2].strip():
            instruments = _terms(formula[block.start(2) : block.end(2)], formula)
    parsed = ParsedFormula(
        _terms(formula[:tilde], formula), _terms(right, formula, True), endogenous, instruments
    )
    if len(parsed.outcome) != 1:
        raise InputError(f"The formula {formula!r} must have one outcome. For a sum use I(a + b).")
    if blocks and not endogenous:
        raise InputError(f"The [...] block in {formula!r} names no endogenous regressor.")
    everything = parsed.outcome + parsed.exogenous + endogenous + instruments
    twice = sorted({str(term) for term in everything if everything.count(term) > 1})
    if twice:
        raise InputError(
            f"{listing(twice)} has two roles in the formula {formula!r}. A term is the outcome, "
            "exogenous, endogenous or an excluded instrument; exogenous terms instrument "
            "themselves without being listed."
        )
    return parsed


def evaluate(
    terms: list[Any],
    frame: pd.DataFrame,
    after: list[Any] | None = None,
    fitted_on: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The columns of `terms`, with categories coded to avoid overlap with the terms `after`.

    Transforms that learn from the data, such as `center`, learn from `fitted_on` if it is given.
    """
    if not terms:
        return pd.DataFrame(index=frame.index)
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(
                Formula((after or []) + terms, _ordering="none"),
                frame if fitted_on is None else fitted_on,
                context={},
                na_action="ignore",
            )
            if fitted_on is not None:
                matrix = matrix.model_spec.get_model_matrix(frame, context={})
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"Cannot evaluate the formula: {error}") from None
    keep = [k for term in terms for k in matrix.model_spec.term_indices[term]]
    return pd.DataFrame(
        np.asarray(matrix, dtype=float)[:, keep], columns=[str(matrix.columns[k]) for k in keep]
    )
