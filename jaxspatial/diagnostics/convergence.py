"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

Every function takes an array of shape (parameter, chain, draw). They are written in NumPy
because every fit runs them: BlackJAX's would compile again for each new number of draws.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from jaxspatial._errors import listing

RHAT_LIMIT = 1.01
ESS_FLOOR = 400
_SHORTEST = 8  # draws a chain


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Replace each parameter's draws by the normal quantiles of their ranks; ties share one."""
    flat = x.reshape(len(x), -1)
    n, scores = flat.shape[1], np.empty(flat.shape)
    untied = ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    for row, out in zip(flat, scores, strict=True):
        order = np.argsort(row)
        fresh = np.diff(row[order]) != 0
        if fresh.all():
            out[order] = untied
        else:
            ends = np.r_[0, np.flatnonzero(fresh) + 1, n]
            ranks = (ends[:-1] + ends[1:] + 1) / 2
            out[order] = np.repeat(ndtri((ranks - 0.375) / (n + 0.25)), np.diff(ends))
    return scores.reshape(x.shape)


def effective_size(x: np.ndarray) -> np.ndarray:
    """The effective sample size for the mean, by Geyer's initial monotone sequence."""
    _, chains, n = x.shape
    means = x.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(x - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :n] / n
    within = covariance[:, :1] * n / (n - 1)
    pooled = covariance[:, :1] + (means.var(axis=1, ddof=1) if chains > 1 else 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = 1 - (within - covariance) / pooled
    rho[:, 0] = 1
    count = max(1, (n - 1) // 2)
    even = rho[:, 0 : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    positive[:, -1] = False
    total = np.sum(np.minimum.accumulate(pairs, axis=1), where=positive, axis=1)
    last = np.take_along_axis(even, positive.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = np.maximum(2 * total - 1 + np.maximum(last, 0), 1 / np.log10(chains * n))
    return np.where(pooled[:, 0] > 0, chains * n / time, np.nan)


def _scale_reduction(x: np.ndarray) -> np.ndarray:
    n = x.shape[2]
    within, between = x.var(axis=2, ddof=1).mean(axis=1), x.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((n - 1) / n + between / within)


def diagnose(x: np.ndarray) -> dict[str, np.ndarray]:
    """Bulk ESS, tail ESS and R-hat; NaN for a constant, a non-finite draw or a very short run."""
    results = np.full((3, len(x)), np.nan)
    usable = np.isfinite(x).all(axis=(1, 2)) & (x != x[:, :1, :1]).any(axis=(1, 2))
    usable = np.flatnonzero(usable & (x.shape[2] >= _SHORTEST))
    batch = max(1, 2**18 // x[0].size)
    for first in range(0, len(usable), batch):
        rows = usable[first : first + batch]
        halves = _split(x[rows])
        low, high = np.quantile(x[rows], [0.05, 0.95], axis=(1, 2), keepdims=True)
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        results[:, rows] = (
            effective_size(scores),
            np.fmin(effective_size(1.0 * (halves <= low)), effective_size(1.0 * (halves <= high))),
            np.fmax(_scale_reduction(scores), _scale_reduction(folded)),
        )
    return dict(zip(("ess_bulk", "ess_tail", "r_hat"), results, strict=True))


def find_problems(names: list[str], checks: dict[str, np.ndarray], diverging: int) -> list[str]:
    """Reasons to doubt some draws, given `diagnose` of the parameters that are not constant."""
    sizes, r_hat = np.fmin(checks["ess_bulk"], checks["ess_tail"]), checks["r_hat"]
    problems = [] if names else ["the chains did not move"]
    if unknown := [name for name, size in zip(names, sizes, strict=True) if np.isnan(size)]:
        problems.append(f"the draws of {listing(unknown, 3)} are too few or not finite")
    if (r_hat > RHAT_LIMIT).any():
        problems.append(f"R-hat is {np.nanmax(r_hat):.3f} for {names[np.nanargmax(r_hat)]}")
    if (sizes < ESS_FLOOR).any():
        worst = int(np.nanargmin(sizes))
        problems.append(f"the effective sample size is {sizes[worst]:.0f} for {names[worst]}")
    if diverging:
        problems.append(f"{diverging:,} draws came from divergent trajectories")
    return problems


def highest_density(x: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the shortest interval that holds `prob` of each parameter's draws."""
    ordered = np.sort(x.reshape(len(x), -1), axis=1)
    n = ordered.shape[1]
    gap = min(n - 1, max(1, round(n * prob)))
    with np.errstate(invalid="ignore"):
        first = np.argmin(ordered[:, gap:] - ordered[:, : n - gap], axis=1)
    rows = np.arange(len(x))
    return ordered[rows, first], ordered[rows, first + gap]


def quantiles_with_errors(x: np.ndarray, probs: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles and their Monte Carlo standard errors, each of shape (parameter, prob).

    Unlike means, these can be compared between samplers of a heavy-tailed posterior.
    """
    values, errors = np.full((2, len(x), len(probs)), np.nan)
    for k in np.flatnonzero(np.isfinite(x).all(axis=(1, 2)) & (x.shape[2] >= _SHORTEST)):
        values[k] = np.quantile(x[k], probs)
        sizes = effective_size(1.0 * (_split(x[k : k + 1]) <= values[k][:, None, None]))
        p = np.array(probs)
        reach = 2 * np.sqrt(p * (1 - p) / np.nan_to_num(sizes, nan=1.0))
        low, high = np.quantile(x[k], np.clip([p - reach, p + reach], 0, 1))
        errors[k] = (high - low) / 4
    return values, errors
