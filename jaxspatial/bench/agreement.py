"""Whether methods that claim one posterior gave the same one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

_FALSE_ALARM = 1e-4  # for each pair of methods, over all their parameters


def _worst_gap(one: Mapping[str, Any], other: Mapping[str, Any]) -> tuple[float, str] | None:
    """The largest quantile difference in Monte Carlo errors, if it is too large for chance."""
    names = [name for name in one["quantiles"] if name in other["quantiles"]]
    if not names:
        return None
    a, b = (np.array([m["quantiles"][name] for name in names], dtype=float) for m in (one, other))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.abs(a[:, 0] - b[:, 0]) / np.hypot(a[:, 1], b[:, 1])
    worst = np.where(np.isnan(z), 0, z).max(axis=1)
    if worst.max() <= -ndtri(_FALSE_ALARM / 2 / z.size):
        return None
    return float(worst.max()), names[int(worst.argmax())]


def disagreement(one: Mapping[str, Any], everyone: Sequence[Mapping[str, Any]]) -> str | None:
    """Why this measurement stands apart from most others of its model and size, if it does.

    Methods that did not converge cannot count against one that did.
    """
    group = [
        m
        for m in everyone
        if (m["model"], m["size"]) == (one["model"], one["size"])
        and "error" not in m
        and m.get("same_posterior", True)
    ]
    if not any(m is one for m in group):
        return None
    others = [m for m in group if m is not one]
    if any(not m["problems"] for m in group):
        others = [m for m in others if not m["problems"]]
    gaps = {m["method"]: gap for m in others if (gap := _worst_gap(one, m))}
    if 2 * len(gaps) <= len(others):
        return None
    z, name = max(gaps.values())
    return f"disagrees with {', '.join(gaps)}: {name} is {z:.1f} Monte Carlo errors away"
