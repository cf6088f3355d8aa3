"""A sweep on disk: `sweep.json`, and a file in `parts/` for each finished task."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxspatial._errors import InputError, warn
from jaxspatial._files import PathLike, read_text, write_text
from jaxspatial._version import __version__
from jaxspatial.sweep.identity import describe
from jaxspatial.sweep.spec import Spec
from jaxspatial.sweep.task import Record

FORMAT_VERSION = 1
_INDEX = "sweep.json"


def _read(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path))
        newer = document["format_version"] > FORMAT_VERSION
    except (KeyError, TypeError, ValueError):
        advice = "" if path.name == _INDEX else " Delete it and resume the sweep."
        raise InputError(f"{path} is damaged, or is not a sweep's.{advice}") from None
    if newer:
        raise InputError(f"{path} has a newer format than this release reads. Upgrade jaxspatial.")
    return document


def _write(path: Path, document: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **document}, allow_nan=False))


def _difference(ours: Any, theirs: Any, key: str = "") -> str | None:
    """Where two descriptions first differ."""
    if isinstance(ours, Mapping) and isinstance(theirs, Mapping):
        found = (
            _difference(ours.get(name, "absent"), theirs.get(name, "absent"), f"{key}.{name}")
            for name in {**ours, **theirs}
        )
        return next(filter(None, found), None)
    return None if ours == theirs else f"{key[1:]} is {theirs!r} there and {ours!r} here"


class Folder:
    """An existing sweep's files. Every file appears whole or not at all."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        if not holds_sweep(self.path):
            raise InputError(f"{self.path} holds no sweep: it has no {_INDEX}.")
        self.index = _read(self.path / _INDEX)

    @classmethod
    def create(cls, path: Path, spec: Spec) -> "Folder":
        """Start a sweep in a new or empty folder."""
        if path.is_file() or (path.exists() and any(p.name[0] != "." for p in path.iterdir())):
            raise InputError(f"{path} is in use, and holds no sweep. Give a new or empty folder.")
        path.mkdir(parents=True, exist_ok=True)
        cells = [{"key": c.key, "design": c.design, "grid": describe(c.grid)} for c in spec.cells]
        index = {"jaxspatial_version": __version__, "spec": spec.description, "cells": cells}
        _write(path / _INDEX, index)
        return cls(path)

    def check_spec(self, spec: Spec) -> None:
        """Refuse to go on with another spec's results."""
        difference = _difference(spec.description, self.index["spec"])
        if {cell.key for cell in spec.cells} != {cell["key"] for cell in self.index["cells"]}:
            difference = difference or "the designs' lists differ"
        if difference:
            raise InputError(
                f"{self.path} was made from another spec: {difference}. Use a new folder."
            )

        if (made_by := self.index["jaxspatial_version"]) != __version__:
            warn(f"{self.path} holds results from jaxspatial {made_by}, and this is {__version__}.")

    def parts(self) -> dict[str, list[range]]:
        """Each cell's finished stretches of replications, in order."""
        if not holds_sweep(self.path):
            raise InputError(f"The sweep in {self.path} is gone. If it was moved, read it there.")
        found = defaultdict(list)
        for path in sorted((self.path / "parts").glob("[0-9a-f]*-*-*.json")):
            key, *ends = path.stem.split("-")
            if len(ends) == 2 and all(end.isdecimal() for end in ends):
                found[key].append(range(*map(int, ends)))
        return found

    def files(self) -> dict[str, bytes]:
        """The contents of every file, by its path within the folder."""
        paths = [self._part(key, one) for key, found in self.parts().items() for one in found]
        paths.append(self.path / _INDEX)
        return {path.relative_to(self.path).as_posix(): path.read_bytes() for path in paths}

    def _part(self, key: str, replications: range) -> Path:
        return self.path / "parts" / f"{key}-{replications.start:08}-{replications.stop:08}.json"

    def add(self, key: str, replications: range, records: list[Record]) -> None:
        """Keep a finished task."""
        try:
            (self.path / "parts").mkdir(exist_ok=True)
            _write(self._part(key, replications), {"records": records})
        except OSError as error:
            advice = f"The earlier results in {self.path} are whole; run again to resume."
            raise OSError(error.errno, f"{error.strerror}. {advice}") from None

    def records(self) -> Iterator[tuple[dict[str, Any], Record]]:
        """Each cell with each of its records, in order, reading one file at a time."""
        parts = self.parts()
        for cell in self.index["cells"]:
            reached = 0  # two runs at once can write a replication twice
            for stretch in parts[cell["key"]]:
                records = _read(self._part(cell["key"], stretch))["records"]
                yield from ((cell, r) for r in records if r["replication"] >= reached)
                reached = max(reached, stretch.stop)


def holds_sweep(path: Path) -> bool:
    """Whether a sweep was started here."""
    return (path / _INDEX).is_file()
