"""Vectors z for which Σ z′Mz is the trace of M: exactly for a small M, and on average otherwise."""

from collections.abc import Iterator

import numpy as np

EXACT_LIMIT = 600


def probes(n: int, budget: int) -> Iterator[np.ndarray]:
    """Blocks of columns. Random ones number about `budget` / n, and are the same every time."""
    if n <= EXACT_LIMIT:
        yield np.eye(n)
        return
    count, rng = int(np.clip(budget // n, 4, 512)), np.random.default_rng(0)
    step = max(1, 2**20 // n)
    for start in range(0, count, step):
        yield rng.choice([-1.0, 1.0], (n, min(step, count - start))) / np.sqrt(count)
