"""Reading a sweep's spec, and checking every key of it."""

import functools
import inspect
import itertools
import math
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from jaxspatial._errors import InputError, check_choice, check_count, closest, listing
from jaxspatial._files import read_text
from jaxspatial._loading import load_object
from jaxspatial.cases.registry import DESIGNS, ESTIMATORS
from jaxspatial.data.terms import bind
from jaxspatial.mcmc.run import Settings
from jaxspatial.sweep.columns import TAKEN
from jaxspatial.sweep.estimators import BuiltIn
from jaxspatial.sweep.identity import describe, digest

READY = ("ivcar", "ivcar-misspecified", "frontier")
MOST_CELLS, MOST_REPLICATIONS = 10_000, 10_000_000
_SAMPLE_KEYS = ("draws", "warmup", "chains", "method", "thin", "ess", "max_draws")


@dataclass(frozen=True)
class Cell:
    """One design at one point of its grid. `grid` holds the settings that vary."""

    design: str
    grid: dict[str, Any]
    simulate: Callable[..., Any]

    @functools.cached_property
    def key(self) -> str:
        return digest([self.design, describe(self.grid)])


@dataclass(frozen=True)
class Spec:
    """A checked spec. `description` is what a folder keeps, to tell it from another."""

    cells: list[Cell]
    estimators: dict[str, Callable[..., Any]]
    replications: int
    seed: int
    description: dict[str, Any]


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put the spec's key before any error raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the spec, {key}: {error}") from error.__cause__


def _check_keys(table: Any, allowed: Collection[str], key: str) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"In the spec, {key} must be a table, not {table!r}.")
    for name in table:
        if name not in allowed:
            path = f"{key}.{name}".lstrip(".")
            hint = closest(name, allowed) if allowed else f"{key} takes no such settings."
            raise InputError(f"The spec has an unknown key, {path}. {hint}")


def _bind(function: Any, given: Mapping[str, Any], first: int, key: str) -> Callable[..., Any]:
    """The function with these keywords, once it is known to take them after `first` arguments."""
    signature = inspect.signature(function)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        _check_keys(given, list(signature.parameters)[first:], key)
    try:
        signature.bind(*[None] * first, **given)
    except TypeError as error:
        usage = "simulate(seed, ...)" if first == 1 else "function(sample, seed, ...)"
        raise InputError(f"In the spec, {key}: {error}. It is called as {usage}.") from None
    return functools.partial(function, **given)


def _function(value: Any, folder: Path) -> Any:
    value = load_object(value, folder) if isinstance(value, str) and ":" in value else value
    if not callable(value):
        raise InputError(f"Expected a function, 'file.py:name' or 'module:name', not {value!r}.")
    return value


def _cells(name: str, entry: dict[str, Any], folder: Path) -> list[Cell]:
    key, settings = f"designs.{name}", dict(entry)
    with at_key(f"{key}.simulate"):
        simulate = settings.pop("simulate", name)
        if isinstance(simulate, str) and ":" not in simulate:
            check_choice("A built-in design", simulate, list(DESIGNS))
            simulate = DESIGNS[simulate]
        else:
            simulate = entry["simulate"] = _function(simulate, folder)
    axes = {k: v for k, v in settings.items() if isinstance(v, list | range | np.ndarray)}
    if (count := math.prod(map(len, axes.values()))) > MOST_CELLS:
        raise InputError(f"In the spec, {key} has {count:,} cells. The limit is {MOST_CELLS:,}.")
    for axis, values in axes.items():
        with at_key(f"{key}.{axis}"):
            if axis in TAKEN:
                raise InputError("The result tables have a column of this name. Rename it.")
            if not 0 < len(values) == len(set(map(digest, describe(values)))):
                raise InputError("A list needs one or more values, with no repeats.")
    grids = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    return [Cell(name, grid, _bind(simulate, settings | grid, 1, key)) for grid in grids]


def _estimator(name: str, entry: dict[str, Any], folder: Path) -> Callable[..., Any]:
    key, settings = f"estimators.{name}", dict(entry)
    if ("function" in settings) == ("model" in settings):
        raise InputError(f"In the spec, {key} needs either the key model or the key function.")
    if "function" in settings:
        with at_key(f"{key}.function"):
            entry["function"] = _function(settings.pop("function"), folder)
        return _bind(entry["function"], settings, 2, key)
    with at_key(f"{key}.model"):
        check_choice("It", title := settings.pop("model"), list(ESTIMATORS))
    model = ESTIMATORS[title].model
    calls = [call for call in ("sample", "fit") if hasattr(model, call)]
    arguments = [name for name in inspect.signature(model).parameters if name != "data"]
    _check_keys(settings, [*calls, *arguments], key)
    if "sample" in settings and "fit" in settings:
        raise InputError(f"In the spec, {key} has both sample and fit. Make it two estimators.")
    call = "fit" if "fit" in settings else calls[0]
    options = settings.pop(call, {})
    allowed = (
        _SAMPLE_KEYS if call == "sample" else list(inspect.signature(model.fit).parameters)[1:]
    )
    _check_keys(options, allowed, f"{key}.{call}")
    if call == "sample":
        with at_key(f"{key}.sample"):
            Settings(**options)
    if "formula" in settings:  # workers and threads cannot see the caller's names
        settings["formula"] = formula = bind(settings["formula"])
        if names := getattr(formula, "constants", None):
            entry["formula_names"] = names
    return BuiltIn(title, settings, call, options)


def _section(document: Mapping[str, Any], key: str, short: str) -> dict[str, dict[str, Any]]:
    """The named entries of a section. A bare function stands for `{short: function}`."""
    section = document.get(key)
    if not isinstance(section, Mapping) or not section:
        raise InputError(f"The spec needs the key {key}, with a table such as [{key}.name].")
    entries = {str(name): {short: e} if callable(e) else e for name, e in section.items()}
    for name, entry in entries.items():
        if not isinstance(entry, Mapping):
            raise InputError(f"In the spec, {key}.{name} must be a table, not {entry!r}.")
    return {name: dict(entry) for name, entry in entries.items()}


def _document(source: Any, encoding: str | None) -> tuple[Mapping[str, Any], Path]:
    if isinstance(source, Mapping):
        return source, Path()
    if isinstance(source, str) and source in READY:
        text = (resources.files(__package__) / "specs" / f"{source}.toml").read_text("utf-8")
        return tomllib.loads(text), Path()
    if not isinstance(source, str | Path) or not Path(source).expanduser().is_file():
        raise InputError(
            f"A spec is a dict, a TOML file or one of {listing(READY)}, not {source!r}."
        )
    text = read_text(source, encoding)
    try:
        return tomllib.loads(text), Path(source).expanduser().parent
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "Write decimals with a point, lists with commas, and text in straight quotes."
        hint += " It also has non-breaking spaces: retype them as plain ones." * ("\xa0" in text)
        raise InputError(f"{source} is not TOML: {error}. {hint}") from None


def read_spec(source: Any, replications: int | None = None, encoding: str | None = None) -> Spec:
    """A dict, a file or a ready spec's name, checked as far as it can be without data."""
    document, folder = _document(source, encoding)
    _check_keys(document, ("replications", "seed", "designs", "estimators"), "")
    count = document.get("replications", 100) if replications is None else replications
    if (count := check_count("replications", count)) > MOST_REPLICATIONS:
        raise InputError(f"replications is {count:,}. The limit is {MOST_REPLICATIONS:,}.")
    seed = check_count("seed", document.get("seed", 0), 0)
    designs = _section(document, "designs", "simulate")
    entries = _section(document, "estimators", "function")
    cells = [cell for name, entry in designs.items() for cell in _cells(name, entry, folder)]
    estimators = {name: _estimator(name, entry, folder) for name, entry in entries.items()}
    description = {"replications": count, "seed": seed, "designs": designs, "estimators": entries}
    return Spec(cells, estimators, count, seed, describe(description))
