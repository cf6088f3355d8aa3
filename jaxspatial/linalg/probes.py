"""Vectors z for which Σ z′Mz is the trace of M: exactly for a small M, and on average otherwise."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxspatial._errors import warn

EXACT_LIMIT = 600
STANDARD_ERROR_TOLERANCE = 0.005  # as a share of a standard error that rests on probes
_BATCHES = 8
_CONFIDENCE = 0.999
_MOST_ENTRIES = 2**28  # units × probes
_BLOCK_ENTRIES = 2**20


class Probed(NamedTuple):
    """Some traces, and what they rest on."""

    values: np.ndarray
    used: float  # random probes; infinitely many if the traces are exact
    notes: list[str]


def _identity(n: int) -> Iterator[np.ndarray]:
    step = max(1, _BLOCK_ENTRIES // n)
    for start in range(0, n, step):
        yield np.eye(n, min(step, n - start), -start)


def _signs(rng: np.random.Generator, n: int, count: int) -> Iterator[np.ndarray]:
    step = max(1, _BLOCK_ENTRIES // n)
    for start in range(0, count, step):
        yield rng.choice([-1.0, 1.0], (n, min(step, count - start))) / np.sqrt(count)


def relative_error(batches: np.ndarray, outcome: Callable[[np.ndarray], np.ndarray]) -> float:
    """A confidence bound for the worst of the outcomes, by the jackknife over batches."""
    count, total = len(batches), batches.sum(axis=0)
    with np.errstate(all="ignore"):
        others = np.array([outcome((total - batch) / (count - 1)) for batch in batches])
        errors = np.sqrt(count - 1) * others.std(axis=0) / np.abs(outcome(total / count))
    worst = np.max(np.where(np.ptp(others, axis=0) == 0, 0, np.nan_to_num(errors, nan=1)))
    return float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * worst)


def probe(
    n: int,
    traces: Callable[[Iterable[np.ndarray]], np.ndarray],
    outcome: Callable[[np.ndarray], np.ndarray],
    *,
    budget: int,
    tolerance: float,
    what: str,
) -> Probed:
    """Traces from as many probes as it takes to settle what is computed from them.

    The probes are the same every time. Once half as many as there are units would be needed, the
    columns of the identity take their place. If that is too much work, it warns.

    Args:
        traces: Sums of z′Mz over blocks of columns z, plus any constants.
        outcome: The quantities that matter, from those traces.
        budget: About how many entries the first probes have in all.
        tolerance: The relative error allowed in each outcome.
        what: The outcomes' name, for a warning.
    """
    first = int(np.clip(budget // n, 4, 512))
    if n <= max(EXACT_LIMIT, first):
        return Probed(traces(_identity(n)), np.inf, [])
    rng = np.random.default_rng(0)
    count, most = min(first, _BATCHES), _MOST_ENTRIES // n
    used = first // count  # by each batch
    batches = np.array([traces(_signs(rng, n, used)) for _ in range(count)])
    notes = []
    while (error := relative_error(batches, outcome)) > tolerance:
        wanted = used * max(2, (error / tolerance) ** 2)
        if n <= most and 2 * count * wanted > n:
            return Probed(traces(_identity(n)), np.inf, [])
        more = int(min(wanted, 16 * used, most // count)) - used
        if more <= 0:
            notes = [f"Random probes for traces leave an error of up to {error:.1%} in {what}."]
            warn(notes[0])
            break
        fresh = np.array([traces(_signs(rng, n, more)) for _ in range(count)])
        batches, used = (used * batches + more * fresh) / (used + more), used + more
    return Probed(batches.mean(axis=0), count * used, notes)
