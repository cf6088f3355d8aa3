"""Signs that a frontier's answer owes more to a prior or a bound than to the data."""

import numpy as np
import xarray as xr

from jaxspatial.models.frontier.panel import Panel

_LARGEST_LOG_SD = 5  # a typical residual is then a factor of 150
_NEAR_END, _MOST_NEAR_END = 3e-3, 0.05  # of an end of ρ's range; and of the draws
_MOST_PULL = 0.5  # posterior sds


def _skewness(panel: Panel, time_varying: bool) -> float:
    """Of the least-squares residuals, at the level where inefficiency shows. Positive is right."""
    means = panel.outcome.sum(axis=1) / panel.counts
    values = means
    if time_varying:
        within = panel.has_effects is not None and panel.counts.max() > 2
        values = (panel.outcome - within * means[:, None])[panel.seen > 0]
    values = values - values.mean()
    return float(np.mean(values**3) / np.mean(values**2) ** 1.5)


def about_data(panel: Panel, columns: int, kind: str) -> list[str]:
    """Warnings that need no draws. `columns` is the number of inefficiencies for each unit."""
    found, sd = [], np.sqrt(np.sum(panel.outcome**2) / panel.counts.sum())
    if (skew := _skewness(panel, columns > 1)) < 0:
        found.append(
            f"The residuals are skewed the wrong way for a {kind} frontier ({-skew:.2f}), so "
            "the data show little inefficiency and scores will lean on the prior. Check kind=."
        )
    if sd > _LARGEST_LOG_SD:
        found.append(
            f"The residuals have a standard deviation of {sd:.3g}. Scores and prior_efficiency "
            "read the outcome as a log, so take its log if it is in levels."
        )
    # The prior counts as one more ũ of this size, and here that outweighs all the others.
    if columns > 1:  # u then shows within units, to which σ²'s prior is scaled
        sd *= np.sqrt(panel.noise_rate / panel.unit_rate)
    if panel.rate_rate > len(panel.counts) * columns * sd:
        found.append(
            f"The residuals leave room for an inefficiency of about {sd:.1g} at most, so the prior "
            "will decide its level. Move prior_efficiency nearer to 1."
        )
    return found


def about_rho(panel: Panel, draws: xr.Dataset) -> list[str]:
    """A warning if ρ piles up at an end of its range other than zero."""
    if "rho" not in draws:
        return []
    return [
        f"rho is within {_NEAR_END:.1%} of its bound, {end:.4g}, in {share:.0%} of the draws. The "
        "range may cut its posterior short, and the level of inefficiency is poorly determined. "
        "Check the weights, and whether the formula needs period dummies."
        for end in panel.rho_range
        if end and (share := float((draws["rho"] / end > 1 - _NEAR_END).mean())) > _MOST_NEAR_END
    ]


def about_noise(panel: Panel, draws: xr.Dataset) -> list[str]:
    """A note if only its prior keeps σ² from zero.

    The prior's factor exp(−scale/σ²) moves the mean of log σ² by about its covariance with it.
    """
    sigma2 = draws["sigma2"].to_numpy()
    spread = np.log(sigma2) - np.log(sigma2).mean()
    if not -np.mean(spread * panel.noise_rate / sigma2) > _MOST_PULL * spread.std():
        return []
    return [
        "The noise is too small to tell from zero, and its prior holds it up. Read sigma2 as an "
        "upper bound, and the signal-to-noise ratio as a lower bound."
    ]
