"""Which of a stored formula's pieces of Python may run without the user's word for the file."""

import ast
from collections.abc import Collection

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxspatial.data.expressions import dotted, read_python

_FUNCTIONS = {*TRANSFORMS, "lead", "diff"} - {"np", "contr"} | {
    *("abs", "bool", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str"),
}
_SUMMARIES = {"max", "mean", "median", "min", "quantile", "std", "sum", "var"}
_SHARED = {*_SUMMARIES, "clip", "cumprod", "cumsum", "diff", "round", "where"}
_IN_MODULES = {
    "np": {
        *_SHARED,
        *("arange", "array", "asarray", "average", "digitize", "e", "float64", "inf", "int64"),
        *("interp", "isin", "linspace", "nan", "nan_to_num", "percentile", "pi", "select"),
    },
    "pd": {"Categorical", "Timestamp", "cut", "qcut", "to_datetime", "to_numeric"},
    "contr": {"custom", "diff", "helmert", "poly", "SAS", "sum", "treatment"},
}
_ATTRIBUTES = {
    *_SHARED,
    *("abs", "astype", "between", "bfill", "cummax", "cummin", "ffill", "fillna", "groupby"),
    *("isin", "isna", "map", "mask", "notna", "pct_change", "pow", "rank", "replace", "shift"),
    *("cat", "codes", "values", "str", "contains", "endswith", "lower", "startswith", "strip"),
    *("upper", "dt", "day", "dayofweek", "dayofyear", "days", "hour", "month", "quarter", "year"),
}
# What a module that the user passes, such as `numpy` or `math`, may supply.
_MATH = {"e", "pi", *(name for name, value in vars(np).items() if isinstance(value, np.ufunc))}


def unvetted(text: str, values: Collection[str], functions: Collection[str]) -> str | None:
    """The first name in an expression that is not known to only compute.

    Args:
        values: The columns and other data that it may read, but not call.
        functions: What the user has passed for it.
    """

    def check(node: ast.AST, called: bool = False) -> str | None:
        name = dotted(node)
        if name in values and not called:
            return None
        if isinstance(node, ast.Name):
            return None if name in functions or name in _FUNCTIONS else name
        if isinstance(node, ast.Attribute):
            if (module := dotted(node.value)) in _IN_MODULES:
                is_ufunc = module == "np" and isinstance(getattr(np, node.attr, None), np.ufunc)
                return None if is_ufunc or node.attr in _IN_MODULES[module] else name
            if node.attr not in _ATTRIBUTES and not (module in functions and node.attr in _MATH):
                return f".{node.attr}"
        function = node.func if isinstance(node, ast.Call) else None
        found = (check(child, child is function) for child in ast.iter_child_nodes(node))
        return next(filter(None, found), None)

    return check(read_python(text).tree)
