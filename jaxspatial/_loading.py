"""Finding a user's object from its name on a command line or in a spec."""

import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._files import existing_file


def load_object(reference: str, folder: Path = Path()) -> Any:
    """What "file.py:name" or "module:name" names. A relative file is looked for in `folder`."""
    source, _, name = reference.rpartition(":")
    if source.lower().endswith(".py"):
        path = existing_file(folder / Path(source).expanduser()).resolve()
        if str(path.parent) not in sys.path:  # it may import the files beside it
            sys.path.append(str(path.parent))
        namespace = runpy.run_path(str(path))
    else:
        try:
            module = importlib.import_module(source)
        except (ModuleNotFoundError, TypeError, ValueError) as error:
            raise InputError(f"Cannot import {source!r}: {error}.") from None
        namespace = {name: getattr(module, name)} if hasattr(module, name) else {}
    if name not in namespace:
        raise InputError(f"{source} defines no {name!r}.")
    return namespace[name]
