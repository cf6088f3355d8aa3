"""Settings as JSON, so that one spec can be told from another in a later process.

A library's function is known by its name. A user's is known by its bytecode and by all that it
reaches, through any number of functions, modules, classes and objects.
"""

import functools
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import CodeType, MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial.sweep.own_code import appended_to, code_within, imported_by, is_own
from jaxspatial.weights.core import Weights

_DEPTH = 5  # of a library's objects within each other
_ANY_NAME = {"getattr", "attrgetter", "methodcaller", "vars", "globals", "eval", "__dict__"}
_CONTAINERS = (Mapping, list, tuple, set, frozenset)


def digest(value: Any) -> str:
    """A short name for anything that JSON can hold, the same on every machine."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _name(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))


def _as_json(value: Any, other: Callable[[Any], Any], each: Callable[[Any], Any]) -> Any:
    """A plain value as it is, a container with `each` of its items, or else `other(value)`."""
    if isinstance(value, Mapping):
        return {str(key): each(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [each(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(digest(each(item)) for item in sorted(value, key=_name))
    if isinstance(value, np.generic):
        return each(value.item())
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if math.isfinite(value) else repr(value)
    return value if value is None or isinstance(value, str | int) else other(value)


def _contents(value: Any) -> Any:
    """What decides how a library's object behaves."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, Weights):
        return [value.sparse, value.ids]
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return [matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data]
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return pd.util.hash_pandas_object(value).to_numpy()
    if hasattr(value, "__array__") and not inspect.isclass(value):
        array = np.asarray(value)
        return array.tolist() if array.dtype == object else [array.shape, array.tobytes().hex()]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, CodeType):  # what it does, whatever its comments and place
        return [value.co_code.hex(), value.co_names, value.co_consts]
    if hasattr(value, "__wrapped__"):
        cases = getattr(value, "registry", None)  # of functools.singledispatch
        return cases.copy() if isinstance(cases, MappingProxyType) else value.__wrapped__
    if inspect.ismodule(value) or hasattr(value, "__name__"):
        return getattr(value, "__module__", None)
    if not hasattr(value, "__dict__"):
        return None if " at 0x" in repr(value) else repr(value)
    # A library's objects keep their caches under an underscore.
    return [type(value), {k: item for k, item in vars(value).items() if not k.startswith("_")}]


def _is_special(name: str) -> bool:
    return name.startswith("__")


class _Walk:
    """One pass over an object and all that it reaches. Each of a user's objects is read once.

    Of a user's module, only the attributes in `names` count: those that some code mentions. The
    lists named in `logs` grow as the code runs, and do not count. Both sets grow during a pass.
    """

    def __init__(self, names: set[str], logs: set[str]) -> None:
        self._names, self._logs = names, logs
        self._own: list[Any] = []
        self._numbers: dict[int, int] = {}

    def digest_of(self, value: Any) -> str:
        head = self._describe(value if is_own(value) else _contents(value), 1)
        bodies = [self._describe(self._body(item), 1) for item in self._own]  # it grows meanwhile
        return digest([head, bodies] if bodies else head)

    def _describe(self, value: Any, depth: int) -> Any:
        def other(item: Any) -> str:
            if is_own(item):
                if id(item) not in self._numbers:
                    self._numbers[id(item)] = len(self._own)
                    self._own.append(item)
                return f"{_name(item)} #{self._numbers[id(item)]}"
            if depth >= _DEPTH and not callable(item):
                return _name(item)
            inside = self._describe(_contents(item), depth + 1) if depth < 4 * _DEPTH else None
            return f"{_name(item)} {digest(inside)}"

        if isinstance(value, CodeType):
            return self._describe(_contents(value), depth)
        plain = _as_json(value, other, lambda item: self._describe(item, depth))
        is_subclass = isinstance(value, _CONTAINERS) and type(value) not in _CONTAINERS
        return [plain, other(type(value))] if is_subclass and is_own(value) else plain

    def _body(self, value: Any) -> Any:
        """What decides how one of a user's objects behaves."""
        if inspect.isfunction(value):
            return self._function(value)
        if inspect.ismodule(value):
            return self._mentioned(vars(value))
        if inspect.isclass(value):
            members = {k: x for k, x in vars(value).items() if callable(x) or not _is_special(k)}
            return [value.__bases__, self._without_logs(members)]
        state = {k: x for k, x in getattr(value, "__dict__", {}).items() if not _is_special(k)}
        for name, slot in inspect.getmembers_static(type(value), inspect.ismemberdescriptor):
            if not _is_special(name):
                with suppress(AttributeError):  # an empty slot
                    state[name] = slot.__get__(value)
        if isinstance(value, Weights | pd.DataFrame | pd.Series | np.ndarray | functools.partial):
            return [type(value), _contents(value)]
        return [type(value), self._without_logs(state), getattr(value, "__wrapped__", None)]

    def _function(self, function: Any) -> list[Any]:
        code, names, cells = function.__code__, set[str](), {}
        for part in code_within(code):
            names.update(part.co_names)
            self._logs.update(appended_to(part))
        self._names.update(names)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has yet to be set
                cells[name] = cell.cell_contents
        if not names.isdisjoint({"globals", "eval"}):  # it may read any function beside it
            names |= {k for k, x in function.__globals__.items() if inspect.isfunction(x)}
        outside = {k: function.__globals__[k] for k in names if k in function.__globals__}
        read = [self._without_logs(items) for items in (outside, cells, vars(function))]
        return [code, function.__defaults__, function.__kwdefaults__, read, imported_by(function)]

    def _mentioned(self, namespace: Mapping[str, Any]) -> dict[str, Any]:
        every = not self._names.isdisjoint(_ANY_NAME)
        wanted = [k for k in namespace if (every or k in self._names) and not _is_special(k)]
        return self._without_logs({name: namespace[name] for name in wanted})

    def _without_logs(self, items: Mapping[str, Any]) -> dict[str, Any]:
        """In the order of their names, which fixes the order in which objects are numbered."""
        logs = {name for name in self._logs if isinstance(items.get(name), list)}
        return {name: items[name] for name in sorted(items) if name not in logs}


def _name_and_digest(value: Any) -> str:
    # Code that is not seen from here may read any part of a module that is given as a setting.
    names, logs = set[str]() if callable(value) else {"getattr"}, set[str]()
    while True:
        known = len(names) + len(logs)
        found = _Walk(names, logs).digest_of(value)
        if len(names) + len(logs) == known:
            return f"{_name(value)} {found}"


def describe(value: Any) -> Any:
    """Plain values as they are, and anything else as its name with a digest of its contents."""
    plain = list(value) if isinstance(value, np.ndarray) else value
    return _as_json(plain, _name_and_digest, describe)
