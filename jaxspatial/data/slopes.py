"""How each row of a design moves with one of the table's columns, through any transform."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.data.recipe import Evaluator, Recipe

_STEP = 2.0**-17  # of a variable's sd, or of a value nearer than that to zero
_ROUNDING = 2.0**-48  # of a design column's largest value
_JUMP = 100  # one side's difference over the other's


class Slope(NamedTuple):
    """One variable, or one category against its baseline. Rows are in the model's order.

    Attributes:
        change: For the design's columns that move, each row's derivative, or for a category its
            change from the baseline. A lag moves too, as after a lasting change.
        baseline: For a category or a 0/1 variable, the whole design at the baseline.
    """

    name: str
    change: pd.DataFrame
    baseline: pd.DataFrame | None = None


def slopes(recipe: Recipe, roles: Sequence[str] = ("exogenous", "endogenous")) -> Iterator[Slope]:
    """Those of every column that a bound recipe reads, but for ids, dates and dummies of time."""
    evaluator = Evaluator(recipe, roles)
    for name in evaluator.used:
        column, levels = recipe.table[name], _levels(evaluator, name)
        is_label = name == recipe.unit or (name == recipe.time and levels is not None)
        if is_label or column.dtype.kind == "M":
            continue
        if levels is not None:
            yield from _contrasts(evaluator, name, levels)
        elif evaluator.is_plain(name):
            yield Slope(name, pd.DataFrame({name: np.ones(len(recipe.rows))}))
        else:
            yield Slope(name, _derivative(evaluator, name))


def _at(evaluator: Evaluator, name: str, values: Any, check: bool = True) -> pd.DataFrame:
    recipe = evaluator.recipe
    table = recipe.table.copy(deep=False)
    table[name] = values
    return evaluator.on(table, recipe.rows, recipe.labels, check=check)


def _moving(change: pd.DataFrame) -> pd.DataFrame:
    return change.loc[:, change.to_numpy().any(axis=0)]


def _levels(evaluator: Evaluator, name: str) -> list[Any] | None:
    """A variable's categories with the baseline first, or None if it is continuous."""
    column = evaluator.recipe.table[name].iloc[evaluator.recipe.rows].dropna()
    coded = re.compile(rf"C\((`?{re.escape(name)}`?|Q\('{re.escape(name)}'\))[,)]")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories)
    elif any(map(coded.match, evaluator.factors)) or column.isin([0, 1]).all():
        levels = sorted(column.unique())
    else:
        return None
    own = [
        factor
        for label in evaluator.fitted.columns
        for factor in label.split(":")
        if coded.match(factor) or factor.startswith(f"{name}[")
    ]
    return sorted(levels, key=lambda level: any(f.endswith(f"[T.{level}]") for f in own))


def _contrasts(evaluator: Evaluator, name: str, levels: list[Any]) -> Iterator[Slope]:
    column = evaluator.recipe.table[name]

    def design(level: Any) -> pd.DataFrame:
        return _at(evaluator, name, pd.Series(level, column.index, column.dtype))

    baseline = design(levels[0])
    is_dummy = column.dtype.kind in "bif" and levels == [0, 1]
    for level in levels[1:]:
        label = name if is_dummy else f"{name}[T.{level}]"
        yield Slope(label, _moving(design(level) - baseline), baseline)


def _derivative(evaluator: Evaluator, name: str) -> pd.DataFrame:
    """Central differences, with shorter steps near zero wherever those show more than rounding."""
    x, fitted = evaluator.recipe.table[name].to_numpy(dtype=float), evaluator.fitted
    size = np.fmax(np.nanstd(x), 2.0**-20 * np.nanmax(np.abs(x)))
    near = np.where(np.abs(x) > 0, np.minimum(np.abs(x), size), size)
    long, short = (
        _STEP * 2 ** np.round(np.log2(_over_unit(evaluator, scale, "min")))
        for scale in (np.full(len(x), size), near)
    )
    slope, jumps = _differences(evaluator, name, x, long)
    if (short < long).any():
        closer, jumps = _differences(evaluator, name, x, short)
        noise = _ROUNDING * np.abs(fitted.to_numpy()).max(0) / short[evaluator.recipe.rows, None]
        slope = np.where(np.abs(slope - closer) <= noise, slope, closer)
    if not np.isfinite(slope).all():
        terms = fitted.columns[~np.isfinite(slope).all(axis=0)]
        raise InputError(f"{listing(terms)} has no derivative in {name!r} at some of its values.")
    if jumps.any() or not slope.any() or evaluator.has_steps(name):
        warn(
            f"The formula has a step in {name!r}, which its derivative leaves out. To see the "
            "step, use impacts by term, or predict() at two values."
        )
    return _moving(pd.DataFrame(slope, columns=fitted.columns))


def _over_unit(evaluator: Evaluator, values: np.ndarray, how: str) -> np.ndarray:
    """With lags, a unit's rows must all move alike."""
    if evaluator.recipe.steps is None:
        return values
    return pd.Series(values).groupby(evaluator.units).transform(how).to_numpy()


def _differences(
    evaluator: Evaluator, name: str, x: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and where a term jumps. They are one-sided there and at a spline's ends."""
    rows, fitted, sides = evaluator.recipe.rows, evaluator.fitted.to_numpy(), []
    for sign in (1, -1):
        move = sign * step
        try:
            moved = _at(evaluator, name, x + move, check=False)
        except InputError:
            beyond = sign * (x + move) > np.nanmax(sign * x)
            move = np.where(_over_unit(evaluator, beyond, "max"), 0, move)
            moved = _at(evaluator, name, x + move, check=False)
        with np.errstate(all="ignore"):
            sides.append((moved.to_numpy() - fitted) / move[rows, None])
    up, down = (np.where(np.isfinite(a), a, b) for a, b in (sides, sides[::-1]))
    lesser = np.where(np.abs(up) < np.abs(down), up, down)
    usual = np.ptp(fitted, axis=0) / (np.nanmax(x) - np.nanmin(x) or 1)
    jumps = np.abs(up - down) > _JUMP * (np.abs(lesser) + usual)
    return np.where(jumps, lesser, (up + down) / 2), jumps
