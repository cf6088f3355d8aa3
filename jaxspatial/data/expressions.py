"""The pieces of Python in a formula: their syntax, and what each of their names stands for."""

import ast
import builtins
import copy
import inspect
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxspatial.data.timeline import RUNNING

QUOTED = re.compile(r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_ALIAS = re.compile(r"_quoted_([0-9a-f]*)_")
_IN_EXPRESSIONS = {"and", "else", "for", "if", "in", "is", "lambda", "not", "or"}
_KEYWORDS = set(keyword.kwlist) - {"True", "False", "None"}
_OVER_TIME = ("shift", "diff", "pct_change", *RUNNING)
_TAKE_COLLECTIONS = ("map", "isin", "replace")
# Functions that give each row the same value, whatever the order of the rows.
_ORDERLESS = {*TRANSFORMS, "abs"} - {"lag", "np"}


@dataclass(frozen=True)
class Python:
    """An expression's tree, and its text as results show it."""

    tree: ast.expr
    text: str


def _alias(name: str) -> str:
    """A name that Python can read, for any column."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    if plain and unicodedata.is_normalized("NFKC", name):
        return name
    return f"_quoted_{name.encode().hex()}_"


def _unalias(name: str, quote: str = "") -> str:
    return _ALIAS.sub(lambda m: f"{quote}{bytes.fromhex(m[1]).decode()}{quote}", name)


@lru_cache(maxsize=512)
def read_python(text: str) -> Python:
    """Parse an expression. Columns may be in backticks, and may be called `yield` or `lambda`."""

    def parse(columns: set[str]) -> ast.expr:
        def rename(found: re.Match[str]) -> str:
            word = found[0]
            if word[0] == "`":
                return f" {_alias(word[1:-1])} "
            odd = word.isidentifier() and not unicodedata.is_normalized("NFKC", word)
            return _alias(word) if word in columns or odd else word

        code = re.sub(rf"{QUOTED.pattern}|\w+", rename, text)
        return ast.parse(f"({code.strip()})", mode="eval").body

    try:
        tree = parse(_KEYWORDS - _IN_EXPRESSIONS)
    except SyntaxError:
        tree = parse(_KEYWORDS)
    return Python(tree, _unalias(ast.unparse(tree), "`"))


def dotted(node: ast.AST) -> str | None:
    """The name, such as `np.log`, that a node spells, if it is one."""
    if isinstance(node, ast.Attribute):
        return (base := dotted(node.value)) and f"{base}.{node.attr}"
    return _unalias(node.id) if isinstance(node, ast.Name) else None


def names_in(tree: ast.AST) -> set[str]:
    """Every name that an expression reads."""
    return {_unalias(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _name(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _call(function: str, *arguments: Any, keywords: Any = ()) -> ast.Call:
    nodes = [a if isinstance(a, ast.AST) else ast.Constant(a) for a in arguments]
    return ast.Call(_name(function), nodes, list(keywords))  # type: ignore[arg-type]


def _map_children(node: Any, change: Callable[[Any], Any]) -> Any:
    for field, child in ast.iter_fields(node):
        if isinstance(child, list):
            setattr(node, field, [c if c is None else change(c) for c in child])
        elif isinstance(child, ast.AST):
            setattr(node, field, change(child))
    return node


def _compile(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _is_own(value: Any) -> bool:
    """Whether a value is a function that the user wrote, and not an installed library's."""
    return inspect.isfunction(value) and "site-packages" not in value.__code__.co_filename


def _binned(cut: Any, state: dict, x: Any, *arguments: Any, **options: Any) -> Any:
    """`pd.cut` or `pd.qcut`, with the edges that it first found."""
    if options.get("retbins") or len(arguments) > 1:
        return cut(x, *arguments, **options)
    if not state:
        found, state["edges"] = cut(x, *arguments, **options, retbins=True)
        state["labels"] = found.dtype.categories if found.dtype == "category" else False
        return found
    if isinstance(state["edges"], pd.IntervalIndex):
        return cut(x, *arguments, **options)
    ends = {"right": options.get("right", True), "ordered": options.get("ordered", True)}
    lowest = cut is pd.qcut or options.get("include_lowest", False)
    labels = options.get("labels") if options.get("labels") is not None else state["labels"]
    return pd.cut(x, state["edges"], labels=labels, include_lowest=lowest, **ends)


class Expression:
    """A piece of Python, rewritten so that each name has one meaning.

    A column comes first, then the caller's variable. Formulaic's functions keep their meaning,
    since `C` and `I` are common names for matrices. The code calls four hooks that its evaluator
    supplies: `_over_time`, `_rows`, `_learn` and `_state`.

    Attributes:
        columns: The columns that it reads, by their names in `code`.
        current: Those that it reads outside any lag.
        values: Everything else that it reads.
        scalars: The caller's single values among those, by the caller's names.
        lagged: The parts that look across periods, and so need the rows that a model leaves out.
        orderless: Whether it is known not to depend on the order of the rows.
    """

    def __init__(self, python: Python, columns: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.text, self._available, self._scope = python.text, columns, scope
        self.columns: dict[str, str] = {}
        self.values: dict[str, Any] = {}
        self.lagged: dict[str, Any] = {}
        self.scalars: dict[str, Any] = {}
        self.unknown: list[str] = []
        self.shadowed: list[str] = []
        self.orderless, self._calls, self._timed = True, 0, set[int]()
        self._local = {node.arg for node in ast.walk(python.tree) if isinstance(node, ast.arg)}
        for node in ast.walk(python.tree):
            if isinstance(node, ast.comprehension):
                self._local |= names_in(node.target)
        tree = self._set_aside(self._rewrite(copy.deepcopy(python.tree)))
        self.code, read = _compile(tree), names_in(tree)
        self.current = [name for alias, name in self.columns.items() if alias in read]

    def _column(self, name: str) -> ast.Name:
        self.columns[alias := f"_column_{name.encode().hex()}"] = name
        return _name(alias)

    def _value(self, value: Any) -> ast.Name:
        self.values[alias := f"_value_{len(self.values)}"] = value
        return _name(alias)

    def _is_module(self, node: ast.AST) -> bool:
        """Whether this is the `np` of `np.log`, even beside a column of that name."""
        if not (isinstance(node, ast.Attribute) and dotted(node.value) in ("np", "pd", "contr")):
            return False
        return dotted(node.value) not in self._available or not hasattr(pd.Series, node.attr)

    def _is_callers(self, node: ast.AST) -> bool:
        """Whether this only picks something out of a variable, as `table["x"]` does."""
        root = node
        while isinstance(root, ast.Attribute | ast.Subscript):
            root = root.value
        if not isinstance(root, ast.Name) or (name := _unalias(root.id)) not in self._scope:
            return False
        if name in TRANSFORMS and (callable(self._scope[name]) or name in ("np", "contr")):
            return False
        return not any(n in self._available or n in self._local for n in names_in(node))

    def _rewrite(self, node: Any, by_row: bool = True) -> Any:
        name = dotted(node)
        if name in self._local:
            return node
        if self._is_module(node) and name not in self._available:
            module = {**TRANSFORMS, "pd": pd}[str(dotted(node.value))]
            return ast.Attribute(self._value(module), node.attr, ast.Load())
        if name is not None and name in self._available:
            return self._column(name)
        if self._is_callers(node):
            for part in ast.walk(node):
                if isinstance(part, ast.Name) and _unalias(part.id) in self._scope:
                    value = self._scope[_unalias(part.id)]
                    self.orderless &= bool(np.isscalar(value))
                    self.scalars |= {part.id: value} if np.isscalar(value) else {}
                    part.id = self._value(value).id
            label = name or self.text
            return _call("_rows", label, node) if by_row else node
        if isinstance(node, ast.Name):
            known = {**vars(builtins), **TRANSFORMS, "pd": pd}
            self.unknown += [str(name)] * (name not in known)
            return self._value(known.get(str(name)))
        if isinstance(node, ast.Call):
            return self._rewrite_call(node)
        if isinstance(node, ast.Subscript):  # a table of values, looked up by a column
            self.orderless = False
            node.value, node.slice = self._rewrite(node.value, False), self._rewrite(node.slice)
            return node
        self.orderless &= not isinstance(node, ast.Attribute | ast.MatMult | ast.comprehension)
        return _map_children(node, self._rewrite)

    def _over_time(self, node: ast.Call) -> tuple[str, list[ast.expr]] | None:
        """The operation of a timeline that a call asks for, and its arguments."""
        name, function = dotted(node.func), node.func
        if name == "lag" or (name in ("lead", "diff") and not callable(self._scope.get(name))):
            self.shadowed += [name] * _is_own(self._scope.get(name))
            return name, node.args
        if name in ("np.diff", "np.cumsum", "np.cumprod") and self._is_module(function):
            if name == "np.diff" and any(k.arg != "n" for k in node.keywords):
                return None
            return name[3:].replace("diff", "repeated_diff"), node.args
        if isinstance(function, ast.Attribute) and function.attr in _OVER_TIME:
            owner = dotted(function.value)
            if self._is_module(function) or inspect.ismodule(self._scope.get(owner or "")):
                return None
            return function.attr, [function.value, *node.args]
        return None

    def _function(self, name: str) -> Any:
        own = self._scope.get(name)
        if name in TRANSFORMS:
            self.shadowed += [name] * _is_own(own)
            return TRANSFORMS[name]
        if callable(own):
            self.orderless = False
            return own
        if not hasattr(builtins, name):
            self.unknown.append(f"{name}()")
        return getattr(builtins, name, None)

    def _rewrite_call(self, node: ast.Call) -> ast.expr:
        name, function = dotted(node.func), node.func
        if name == "Q" and len(node.args) == 1 and not node.keywords:
            label = node.args[0]
            text = label.value if isinstance(label, ast.Constant) else None
            return self._column(str(self._scope.get(dotted(label) or "", text)))
        keywords = [self._rewrite(item) for item in node.keywords]
        if (operation := self._over_time(node)) is not None:
            arguments = map(self._rewrite, operation[1])
            call = _call("_over_time", operation[0], *arguments, keywords=keywords)
            self._timed.add(id(call))
            self.orderless = False
            return call
        method = function.attr if isinstance(function, ast.Attribute) else None
        node.args = [self._rewrite(a, method not in _TAKE_COLLECTIONS) for a in node.args]
        node.keywords, key = keywords, f"{self.text} {self._calls}"
        self._calls += 1
        if name in ("pd.cut", "pd.qcut") and self._is_module(function) and not self._local:
            node.func, self.orderless = self._value(_binned), False
            node.args[:0] = [self._value(getattr(pd, str(method))), _call("_state", key)]
            return node
        if isinstance(function, ast.Name) and name not in self._local:
            target = self._function(str(name))
            node.func = self._value(target)
            self.orderless &= name in _ORDERLESS
            if getattr(target, "__is_stateful_transform__", False):
                node.keywords.append(ast.keyword("_state", _call("_state", key)))
                return node
        elif isinstance(function, ast.Attribute) and not self._is_module(function):
            function.value, self.orderless = self._rewrite(function.value), False
        else:
            ufunc = getattr(np, method or "", None) if name == f"np.{method}" else None
            self.orderless &= isinstance(ufunc, np.ufunc) and ufunc.signature is None
            node.func = self._rewrite(function)
        if method in ("fillna", "nan_to_num") and any(id(n) in self._timed for n in ast.walk(node)):
            self._timed.add(id(node))
            return node
        return node if self._local else _call("_learn", key, node)

    def _set_aside(self, node: Any) -> Any:
        """Replace each outermost part that looks across periods with a name."""
        if id(node) in self._timed:
            self.lagged[alias := f"_lagged_{len(self.lagged)}"] = _compile(node)
            return _name(alias)
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return node
        return _map_children(node, self._set_aside)
