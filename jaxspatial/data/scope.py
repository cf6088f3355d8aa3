"""The caller's own functions and variables, for the formulas that name them."""

import inspect
import os
import re
import sysconfig
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = ("contextlib", "functools", "dataclasses")


class BoundFormula(str):
    """A formula that carries the values of its names, for use once its caller is out of reach."""

    names: Mapping[str, Any]

    def __new__(cls, text: str, names: Mapping[str, Any] | None = None) -> "BoundFormula":
        formula = super().__new__(cls, text)
        formula.names = names or {}
        return formula

    def __reduce__(self) -> tuple[Any, ...]:
        """Names were found before the columns were known, so some may be unrelated objects."""
        return BoundFormula, (str(self), {k: v for k, v in self.names.items() if _can_send(v)})

    @property
    def constants(self) -> dict[str, Any]:
        """The functions that it calls, and the numbers that it reads within brackets."""
        inside = " ".join(re.findall(r"[\w.]*[({].*?[)}]", self))
        return {
            name: value
            for name, value in self.names.items()
            if re.search(rf"\b{re.escape(name)}\b", inside)
            and (inspect.isfunction(value) or isinstance(value, int | float | str | tuple | list))
        }


def _can_send(value: Any) -> bool:
    import cloudpickle

    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


@cache
def _libraries() -> tuple[str, ...]:
    return (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen")


def find_names(wanted: Collection[str]) -> dict[str, Any]:
    """Look for names in the caller's locals, then its globals, then in those of its callers.

    Installed libraries further up, such as a test runner or a notebook's kernel, are passed over.
    """
    found: dict[str, Any] = {}
    frame, nearest = inspect.currentframe(), True
    while frame is not None and len(found) < len(wanted):
        path, module = frame.f_code.co_filename, frame.f_globals.get("__name__") or ""
        ours = path.startswith(_PACKAGE) or module.partition(".")[0] in ("jaxspatial", *_STANDARD)
        if not ours and (nearest or not path.startswith(_libraries())):
            for space in (frame.f_locals, frame.f_globals):
                found |= {
                    name: space[name] for name in wanted if name in space and name not in found
                }
            nearest = False
        frame = frame.f_back
    return found
