"""How much of an interval is daylight, and how much civil twilight."""

import numbers
from typing import Any

import numpy as np

from jaxspatial._errors import InputError
from jaxspatial.models.load.clock import Clock, by_region, instants
from jaxspatial.models.load.dates import DAY

_SUNRISE, _DAWN = -0.833, -6.0  # the sun's elevation, in degrees
_NOON_2000 = 946_728_000  # seconds from 1970
_PIECES = 4  # of an interval, over each of which the sun is taken to move steadily


def elevation(seconds: np.ndarray, latitude: float, longitude: float) -> np.ndarray:
    """The sun's height in degrees at moments in UTC, by the usual low-precision series."""
    days = (seconds - _NOON_2000) / DAY
    anomaly = np.radians(357.529 + 0.98560028 * days)
    ecliptic = 280.459 + 0.98564736 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    ecliptic = np.radians(ecliptic)
    tilt = np.radians(23.439 - 3.6e-7 * days)
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    hour = np.radians(280.46061837 + 360.98564736629 * days + longitude) - ascension
    north = np.radians(latitude)
    sine = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour)
    return np.degrees(np.arcsin(sine))


def _share_above(heights: np.ndarray, level: float) -> np.ndarray:
    low, high = np.minimum(heights[:-1], heights[1:]), np.maximum(heights[:-1], heights[1:])
    return np.clip((high - level) / np.maximum(high - low, 1e-12), 0, 1).mean(axis=0)


def _place(location: Any) -> tuple[float, float]:
    pair = np.shape(location) == (2,) and all(isinstance(v, numbers.Real) for v in location)
    if not (pair and abs(location[0]) <= 90 and abs(location[1]) <= 360):
        raise InputError(
            "location must be (latitude, longitude) in degrees north and east, such as "
            f"(-37.8, 145.0), not {location!r}."
        )
    return float(location[0]), float(location[1])


def light(clock: Clock, location: Any) -> dict[str, np.ndarray]:
    """The columns `daylight` and `twilight`."""
    heights = np.empty((_PIECES + 1, len(clock.local)))
    within = np.linspace(0, clock.step, _PIECES + 1)[:, None]
    for k, place in enumerate(by_region(location, clock.regions, "location")):
        if clock.zones[k] is None:
            raise InputError("location= needs the time zone, to place the sun. Pass timezone=.")
        rows = clock.region == k
        start = instants(clock.local[rows], clock.zones[k]).as_unit("s").asi8
        heights[:, rows] = elevation(start + within, *_place(place))
    daylight = _share_above(heights, _SUNRISE)
    return {"daylight": daylight, "twilight": _share_above(heights, _DAWN) - daylight}
