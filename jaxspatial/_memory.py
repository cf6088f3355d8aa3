"""Early refusal of requests that cannot fit in memory."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from jaxspatial._errors import InputError

_ASSUMED_BYTES = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _installed_bytes() -> int:
    """The machine's memory, or its container's share."""
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_BYTES
    for name in _CONTAINER_LIMITS:
        if os.access(name, os.R_OK) and (text := Path(name).read_text().strip()).isdecimal():
            sizes.append(int(text))
    return min(sizes)


def _limit(device: Any) -> tuple[float, str]:
    """The bytes allowed, and whose memory they are half of."""
    own = ((device and device.memory_stats()) or {}).get("bytes_limit")
    return (own / 2, f"{device}") if own else (_installed_bytes() / 2, "this machine")


def most_that_fit(n_bytes: float, device: Any = None) -> int:
    """How many items of this size `check_fits` allows."""
    return int(_limit(device)[0] / n_bytes)


def check_fits(n_bytes: float, what: str, advice: str, device: Any = None) -> None:
    """Refuse an allocation of more than half of this machine's memory, or of an accelerator's."""
    limit, owner = _limit(device)
    if n_bytes > limit:
        raise InputError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and the limit is half of {owner}'s "
            f"memory ({limit / 1e9:,.1f} GB). {advice}"
        )
