"""Half-hourly load in two regions, with a known effect in one of them."""

import numbers

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, check_count

ZONES = {"east": "Australia/Melbourne", "west": "Australia/Adelaide"}


def _season(
    rng: np.random.Generator, region: str, year: int, days: int, effect: float
) -> pd.DataFrame:
    start = pd.Timestamp(year, 8, 27)
    edges = start, start + pd.Timedelta(days=days)
    times = pd.date_range(*edges, freq="30min", tz=ZONES[region], inclusive="left")
    hour = np.asarray(times.hour + times.minute / 60)
    day = np.asarray((times.tz_localize(None) - start).days)
    angle = 2 * np.pi * hour / 24
    weather, level, tilt = rng.standard_normal((3, days))[:, day]
    temperature = 14 + 3 * weather - 4 * np.cos(angle - 0.8) + rng.normal(0, 0.5, len(times))
    size, evening = (5000, 0.10) if region == "east" else (1500, 0.14)
    shape = -0.15 * np.cos(angle - 0.7) + evening * np.exp(-((hour - 18.5) ** 2) / 4)
    explained = 0.0004 * (temperature - 18) ** 2 - 0.08 * np.asarray(times.day_of_week >= 5)
    noise = 0.03 * level + 0.01 * tilt * np.cos(angle) + rng.normal(0, 0.005, len(times))
    treated = region == "east" and year == 2013
    policy = 1 + effect * treated * ((hour >= 17) & (hour < 21))
    return pd.DataFrame(
        {
            "region": region,
            "time": times.tz_convert("UTC"),
            "load": size * np.exp(shape + explained + noise) * policy,
            "temperature": temperature,
            "treated": treated,
        }
    )


def simulate(days: int, effect: float, seed: int) -> pd.DataFrame:
    """See `TripleDifference.simulate`."""
    if check_count("days", days) > 365:
        raise InputError(f"days must be at most 365, not {days}.")
    if not (isinstance(effect, numbers.Real) and -1 < effect < np.inf):
        raise InputError(f"effect must be a proportion above −1, not {effect!r}.")
    rng = np.random.default_rng(check_count("seed", seed, 0))
    seasons = [
        _season(rng, region, year, days, effect) for region in ZONES for year in (2012, 2013, 2014)
    ]
    return pd.concat(seasons, ignore_index=True)
