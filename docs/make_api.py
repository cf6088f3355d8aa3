"""Writes api.md from the public names' signatures and docstrings."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path

import jaxspatial as js

INTRODUCTION = """# API reference

Every public name, as `js.NAME` after `import jaxspatial as js`. `help()` on one gives the details.
A class lists what it adds to its public base. `python docs/make_api.py` writes this page.
"""


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"').replace("<factory>", "{}")


def _summary(item):
    return " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split()).replace("|", r"\|")


def _is_built_by_users(cls):
    return not issubclass(cls, RESULTS) or cls is js.Posterior


def _members(cls, public):
    base = next((parent for parent in cls.__mro__[1:] if parent in public), None)
    fields = (
        {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else ()
    )
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if name[0] == "_" or name in fields or member is inspect.getattr_static(base, name, None):
            continue
        if isinstance(member, property | cached_property):
            yield f"| `{name}` | {_summary(member)} |"
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield f"| `{name}{_signature(getattr(cls, name))}` | {_summary(getattr(cls, name))} |"


def _entries(module, prefix=""):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from _entries(item, f"{name}.")
        elif callable(item):
            yield prefix + name, item


RESULTS = (
    js.Fit,
    js.Posterior,
    js.bench.Report,
    js.sweep.Results,
    js.sweep.Calibration,
    js.welfare.Incidence,
    Exception,
)


def render():
    """The page's text."""
    entries, parts = dict(_entries(js)), [INTRODUCTION]
    classes = {name: item for name, item in entries.items() if inspect.isclass(item)}
    for name, cls in classes.items():
        call = f"`{name}{_signature(cls)}`\n\n" if _is_built_by_users(cls) else ""
        parts.append(f"## {name}\n\n{call}{_summary(cls)}\n")
        if rows := list(_members(cls, classes.values())):
            parts.append("\n".join(["| Member | |", "|---|---|", *rows, ""]))
    rows = [
        f"| `{n}{_signature(f)}` | {_summary(f)} |" for n, f in entries.items() if n not in classes
    ]
    return "\n".join([*parts, "## Functions\n", "| Function | |", "|---|---|", *rows, ""])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
