"""Figures and axes, with Matplotlib imported only when a plot is made."""

import math
from pathlib import Path
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._files import writable_path
from jaxspatial._optional import require


def pyplot() -> Any:
    """`matplotlib.pyplot`."""
    return require("matplotlib.pyplot", "plot")


def one_panel(ax: Any, size: tuple[float, float] = (6.5, 4.5)) -> tuple[Any, Any]:
    """The caller's axes and their figure, or new ones."""
    if ax is not None:
        return ax.figure, ax
    return pyplot().subplots(figsize=size, layout="constrained")


def panels(
    count: int, size: tuple[float, float] = (3.6, 2.1), cols: int | None = None
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes of about this size, by default at most three abreast."""
    cols = cols or min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / cols)
    figure, grid = pyplot().subplots(
        rows,
        cols,
        figsize=(size[0] * cols, size[1] * rows + 0.3),
        layout="constrained",
        squeeze=False,
    )
    axes = list(grid.ravel())
    for ax in axes[count:]:
        ax.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def check_image_path(path: Path) -> None:
    """Refuse, before any work, a path that a figure could not be saved to."""
    writable_path(path)
    formats = require("matplotlib.figure", "plot").Figure().canvas.get_supported_filetypes()
    if path.suffix.lower()[1:] not in formats:
        raise InputError(f"--plot needs an image's extension, such as .png: {path}")


def check_table_of(table: Any, columns: set[str], source: str) -> None:
    """Refuse anything but the table that `source` returns."""
    if not columns <= set(getattr(table, "columns", ())):
        raise InputError(f"Expected the result of {source}.")


def literal(label: Any) -> str:
    """Text that Matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")
