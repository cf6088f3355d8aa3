"""Early refusal of requests that cannot fit in memory."""

import os

from jaxspatial._errors import InputError

_ASSUMED_BYTES = 16 * 2**30


def _installed_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_BYTES


def most_that_fit(n_bytes: float) -> int:
    """How many items of this size `check_fits` allows."""
    return int(_installed_bytes() / 2 / n_bytes)


def check_fits(n_bytes: float, what: str, advice: str) -> None:
    """Refuse an allocation of more than half of this machine's memory."""
    limit = _installed_bytes() / 2
    if n_bytes > limit:
        raise InputError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and the limit is half of this "
            f"machine's memory ({limit / 1e9:,.1f} GB). {advice}"
        )
