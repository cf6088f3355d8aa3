"""Progress bars, which stay out of logs unless they are asked for."""

import sys
from typing import Any


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(wanted: bool | None, *args: Any, **options: Any) -> Any:
    """A tqdm bar. With `wanted=None` it is drawn only where someone can watch it."""
    from tqdm.auto import tqdm

    return tqdm(*args, disable=not (is_watched() if wanted is None else wanted), **options)
