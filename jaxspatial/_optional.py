"""Imports of packages that belong to an extra."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"This needs {package}, which is in jaxspatial's '{extra}' extra. Run "
            f"`pip install {package}`, or `pip install '.[{extra}]'` in a checkout.",
            name=package,
        ) from None
