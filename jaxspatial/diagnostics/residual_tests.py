"""Statistics of one cross-section's residuals, for models and `jaxspatial.stats` alike."""

from collections.abc import Iterable

import numpy as np

from jaxspatial._errors import warn
from jaxspatial.linalg.probes import probe
from jaxspatial.spatial.filters import SpatialFilter

_PROBE_ENTRIES = 100_000
_TOLERANCE = 0.01  # of the LM statistic
_ALIKE = 1e-10  # the share of the score's variance that must be left once ρ is allowed for


def remaining_error(
    errors: np.ndarray, design: np.ndarray, trend: np.ndarray, spatial: SpatialFilter, rho: float
) -> float:
    """Anselin's LM statistic for a spatial error after a lag fit. W must have no self-links.

    With G = W(I − ρW)⁻¹, the score's variance is T − tr((W + W′)G)²/h, where T = tr((W + W′)W) and
    h is the information on ρ. Those two terms nearly cancel, so it is computed from G − W instead.
    """
    w, lu, n, sigma2 = spatial.matrix, spatial.lu(rho), len(errors), np.mean(errors**2)
    whole, basis = w.multiply(w + w.T).sum(), np.linalg.qr(design)[0]
    lagged = w @ lu.solve(trend)
    signal = np.sum((lagged - basis @ (basis.T @ lagged)) ** 2) / sigma2

    def traces(blocks: Iterable[np.ndarray]) -> np.ndarray:
        totals = np.zeros(3)
        for z in blocks:
            ahead, behind = w @ z, w.T @ z
            both = ahead + behind
            rest = lu.solve(ahead) + lu.solve(behind, "T") - both  # G + G′, less W + W′
            totals += np.sum(z * rest), np.sum(both * rest), np.sum(rest**2)
        return totals / 2

    def variance(totals: np.ndarray) -> np.ndarray:
        own, overlap, square = totals
        extra = signal + square - 2 * own**2 / n
        left = (whole * extra - overlap**2) / (extra + whole + 2 * overlap)
        return np.maximum(left, _ALIKE * whole)

    what = "the LM error statistic"
    found = probe(n, traces, variance, budget=_PROBE_ENTRIES, tolerance=_TOLERANCE, what=what)
    if variance(found.values) <= _ALIKE * whole:
        warn("A spatial error cannot be told from the lag with these regressors and weights.")
        return np.nan
    return float((errors @ (w @ errors) / sigma2) ** 2 / variance(found.values))


def heteroskedasticity(
    errors: np.ndarray, design: np.ndarray, studentize: bool
) -> tuple[float, int]:
    """Breusch and Pagan's statistic and its degrees of freedom; NaN and 0 if no column varies."""
    x = design - design.mean(axis=0)
    lengths = np.linalg.norm(x, axis=0)
    varies = lengths > 1e-12 * np.linalg.norm(design, axis=0)
    if not varies.any():
        return np.nan, 0
    x = x[:, varies] / lengths[varies]
    excess = errors**2 / np.mean(errors**2) - 1
    coefficients, _, df, _ = np.linalg.lstsq(x, excess, 1e-9)
    explained = np.sum((x @ coefficients) ** 2)
    return explained / (np.mean(excess**2) if studentize else 2), int(df)
