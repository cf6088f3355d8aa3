"""Comparisons of an answer with an oracle's."""

import numpy as np

# A full run makes tens of thousands of comparisons, so chance needs this much room.
Z_LIMIT = 5.5


class Wrong(AssertionError):
    """The library's answer is not the right one."""


def require(name, condition):
    if not condition:
        raise Wrong(name)


def close(name, got, expected, within):
    """No entry is further than `within` from the right one. Give it in the answer's own units."""
    got, expected = np.asarray(got, float), np.asarray(expected, float)
    got, expected, within = np.broadcast_arrays(got, expected, within)
    with np.errstate(invalid="ignore"):
        off = ~((got == expected) | (np.abs(got - expected) <= within))
    if off.any():
        got, expected, within = (x[off][0] for x in (got, expected, within))
        raise Wrong(f"{name} is {got:.6g}, not {expected:.6g} ± {within:.2g}")


def share_error(below):
    """The Monte Carlo error of the mean of booleans by chain and draw, from 20 batch means."""
    means = [batch.mean() for batch in np.array_split(np.ravel(below), 20)]
    return np.std(means, ddof=1) / np.sqrt(20)


def distributed_as(name, draws, cdf, slack=0.005):
    """Draws by chain and draw have the oracle's 10%, 50% and 90% points.

    `cdf` maps a value to its exact probability, with an error of at most `slack`. The draws are
    held to an effective sample size of 400, below which the library must warn.
    """
    draws = np.asarray(draws)
    for p in (0.1, 0.5, 0.9):
        point = np.quantile(draws, p)
        least, most = np.sqrt(p * (1 - p) / np.array([draws.size, min(400, draws.size)]))
        error = np.clip(1.2 * share_error(draws <= point), least, most)
        close(f"P({name} < {point:.6g})", p, cdf(point), Z_LIMIT * error + slack)
