"""Dates, ranges of dates and times of day, as users write them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError

DAY = 86_400  # seconds
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_ISO_DATE = re.compile(r"\d{4}-\d\d?-\d\d?([ T]00:00(:00)?)?")


def as_date(value: Any, name: str) -> np.datetime64:
    """One calendar date. Text must be year-month-day, since 02/03 reads two ways."""
    written = isinstance(value, str) and _ISO_DATE.fullmatch(value.strip())
    if written or isinstance(value, datetime.date | np.datetime64):
        try:
            return np.datetime64(pd.Timestamp(value).date().isoformat(), "D")
        except ValueError:
            pass
    raise InputError(f"{name} needs dates such as '2013-08-27', not {value!r}.")


def as_dates(spec: Any, name: str) -> np.ndarray:
    """The dates meant by a date, an inclusive (first, last) tuple, or a list of either."""
    if isinstance(spec, tuple):
        if len(spec) != 2:
            raise InputError(f"A tuple in {name} is (first, last). Put single dates in a list.")
        first, last = (as_date(value, name) for value in spec)
        if last < first:
            raise InputError(f"The range in {name} ends on {last}, before it starts on {first}.")
        return np.arange(first, last + np.timedelta64(1, "D"))
    if spec is not None and (isinstance(spec, str) or not isinstance(spec, Iterable)):
        return np.array([as_date(spec, name)])
    parts = [as_dates(entry, name) for entry in (() if spec is None else spec)]
    return np.unique(np.concatenate([np.empty(0, "datetime64[D]"), *parts]))


def seconds_of(value: Any, name: str) -> int:
    """A time of day, such as "14:30", in seconds from midnight."""
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", str(value).strip())
    if found is None or (seconds := 3600 * int(found[1]) + 60 * int(found[2])) > DAY:
        raise InputError(f"{name} needs times of day such as '14:30', not {value!r}.")
    return seconds


def clock_label(seconds: int) -> str:
    """The inverse of `seconds_of`."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"


def calendar(dates: np.ndarray) -> dict[str, Any]:
    """The columns that every formula may use."""
    distinct, rows = np.unique(dates, return_inverse=True)
    index = pd.DatetimeIndex(distinct)
    columns = {
        "year": index.year,
        "month": index.month,
        "week": index.isocalendar()["week"].astype(int),
        "day_of_year": index.day_of_year,
    }
    weekday = pd.Categorical.from_codes(index.day_of_week[rows], _WEEKDAYS)
    return {name: np.asarray(v)[rows] for name, v in columns.items()} | {"weekday": weekday}
