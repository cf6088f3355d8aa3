"""The control window: the times of day that a policy leaves alone."""

from dataclasses import dataclass
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial.models.load.dates import clock_label, seconds_of

_USUAL = ("12:00", "14:30")


@dataclass(frozen=True)
class Window:
    """From `start` up to `end`, in seconds from local midnight."""

    start: int
    end: int

    def __str__(self) -> str:
        return f"{clock_label(self.start)}–{clock_label(self.end)}"


def read_window(window: Any, step: int) -> Window:
    """The window asked for. "auto" is the whole intervals within the usual one, if two fit."""
    auto = isinstance(window, str) and window == "auto"
    if not auto and (not isinstance(window, tuple | list) or len(window) != 2):
        raise InputError(f"control_window must be like {_USUAL}, or 'auto', not {window!r}.")
    start, end = (seconds_of(value, "control_window") for value in (_USUAL if auto else window))
    inner = Window(-(-start // step) * step, end // step * step)
    if auto and inner.end - inner.start >= 2 * step:
        return inner
    if start >= end or start % step or end % step:
        raise InputError(
            f"The control window {Window(start, end)} must run forward over whole intervals of "
            f"{step // 60} minutes. Pass another control_window."
        )
    return inner
