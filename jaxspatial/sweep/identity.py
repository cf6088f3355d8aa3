"""Settings as JSON, so that one spec can be told from another in a later process."""

import functools
import hashlib
import inspect
import json
import math
import sys
import sysconfig
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial.weights.core import Weights

_DEPTH = 5  # of functions and objects within each other


def digest(value: Any) -> str:
    """A short name for anything that JSON can hold, the same on every machine."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _is_installed(item: Any) -> bool:
    """Whether a function or class comes from a library, whose name then says enough."""
    module = getattr(item, "__module__", None) or ""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    folders = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    return module.partition(".")[0] in ("jaxspatial", "builtins") or path.startswith(folders)


def _code(code: CodeType) -> tuple[list[Any], set[str]]:
    """What some code does, whatever its comments and place, and the names that it reads."""
    parts, names = [code.co_code.hex(), code.co_names], set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner = _code(constant)
            names |= inner
        parts.append(describe(constant))
    return parts, names


def _function(function: Any) -> list[Any]:
    parts, names = _code(function.__code__)
    outside = [function.__globals__[name] for name in sorted(names) if name in function.__globals__]
    outside += [cell.cell_contents for cell in function.__closure__ or ()]
    # A list outside a function is mostly a log of its calls, and so changes as it runs.
    outside = [item for item in outside if not isinstance(item, list)]
    return [parts, function.__defaults__, function.__kwdefaults__, outside]


def _contents(value: Any) -> Any:
    """What decides how an object behaves."""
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
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    if inspect.ismodule(value) or (hasattr(value, "__name__") and _is_installed(value)):
        return getattr(value, "__module__", None)
    if inspect.isfunction(value):
        return _function(value)
    if inspect.isclass(value):
        return {name: item for name, item in vars(value).items() if inspect.isfunction(item)}
    if not hasattr(value, "__dict__"):
        return None if " at 0x" in repr(value) else repr(value)
    hidden = "_" if _is_installed(type(value)) else "__"  # a library's objects keep caches there
    return [type(value), {k: item for k, item in vars(value).items() if not k.startswith(hidden)}]


def describe(value: Any, depth: int = 0) -> Any:
    """Plain values as they are, and anything else as its name with a digest of its contents."""
    if isinstance(value, Mapping):
        return {str(key): describe(item, depth) for key, item in value.items()}
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and depth == 0):
        return [describe(item, depth) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(digest(describe(item, depth)) for item in value)
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if math.isfinite(value) else repr(value)
    if value is None or isinstance(value, str | int):
        return value
    name = getattr(value, "__name__", type(value).__name__)
    return f"{name} {digest(describe(_contents(value), depth + 1))}" if depth < _DEPTH else name
