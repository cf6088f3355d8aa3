"""Finding every family's `cases.py`. None is imported until something is looked up."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property
from typing import TypeVar

from jaxspatial.cases.family import Family

T = TypeVar("T")

_MODELS = "jaxspatial.models"


@cache
def families() -> dict[str, Family]:
    """Each family's description, by the name of its folder."""
    folders = pkgutil.iter_modules(importlib.import_module(_MODELS).__path__)
    names = [folder.name for folder in folders if folder.ispkg]
    return {name: importlib.import_module(f"{_MODELS}.{name}.cases").FAMILY for name in names}


class Gathered(Mapping[str, T]):
    """The entries that `pick` takes from each family, as one table."""

    def __init__(self, pick: Callable[[Family], Mapping[str, T]]) -> None:
        self._pick = pick

    @cached_property
    def _entries(self) -> dict[str, T]:
        entries: dict[str, T] = {}
        for folder, family in families().items():
            own = self._pick(family)
            if taken := sorted(entries.keys() & own.keys()):
                raise ValueError(f"The cases of {folder} use another family's names: {taken}.")
            entries.update(own)
        return entries

    def __getitem__(self, name: str) -> T:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


BENCHMARKS = Gathered(lambda family: family.benchmarks)
DESIGNS = Gathered(lambda family: family.designs)
ESTIMATORS = Gathered(lambda family: {one.model.__name__: one for one in family.estimators})
TRIALS = Gathered(lambda family: family.trials)
