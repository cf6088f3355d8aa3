"""Telling a user's code from a library's, and reading from its bytecode what it reaches."""

import dis
import importlib.util
import inspect
import itertools
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_GROWING = ("append", "extend", "insert")
_FROM_OUTSIDE = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME", "LOAD_ATTR")


def _is_library(name: str, path: str | None) -> bool:
    package = name.partition(".")[0]
    if package == "jaxspatial" or path is None:
        return package == "jaxspatial" or package in sys.stdlib_module_names
    return path.startswith(_FOLDERS) or not {"site-packages", "dist-packages"}.isdisjoint(
        Path(path).parts
    )


def _is_own_module(name: str, namespace: dict[str, Any]) -> bool:
    path = namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None)
    return name == "__main__" or not _is_library(name, path)


def is_own(value: Any) -> bool:
    """Whether a module, function, class or object's class is from outside the installed ones."""
    if inspect.ismodule(value):
        return _is_own_module(value.__name__, vars(value))
    if inspect.isfunction(value):  # a wrapper takes its `__module__` from what it wraps
        return _is_own_module(value.__globals__.get("__name__") or "", value.__globals__)
    name = str((value if inspect.isclass(value) else type(value)).__module__)
    return _is_own_module(name, getattr(sys.modules.get(name), "__dict__", {}))


def code_within(code: CodeType) -> Iterator[CodeType]:
    """Some code, and that of the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_within(constant)


def appended_to(code: CodeType) -> set[str]:
    """The outside names of the lists that some code adds to."""
    return {
        first.argval
        for first, second in itertools.pairwise(dis.get_instructions(code))
        if first.opname in _FROM_OUTSIDE and second.argval in _GROWING
    }


def _import_own(name: str, package: str | None, members: Any) -> list[ModuleType]:
    """What an import statement gives, unless it is a library's, which is not imported."""
    try:
        name = importlib.util.resolve_name(name, package)
        top = name.partition(".")[0]
        if top in sys.modules:
            own = is_own(sys.modules[top])
        elif (spec := importlib.util.find_spec(top)) is None:
            return []
        else:
            folder = next(iter(spec.submodule_search_locations or ()), None)
            own = not _is_library(top, spec.origin if spec.has_location else folder)
        return [__import__(name, fromlist=members)] if own else []
    except Exception:  # the function meets the same error itself, if it gets that far
        return []


def imported_by(function: FunctionType) -> list[ModuleType]:
    """The user's modules that a function imports as it runs."""
    modules, package = [], function.__globals__.get("__package__")
    for code in code_within(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                modules += _import_own("." * level.argval + step.argval, package, members.argval)
    return modules
