"""Statistics of a regression's residuals, for models and `jaxspatial.stats` alike."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from jaxspatial._errors import warn
from jaxspatial.linalg.probes import probe
from jaxspatial.spatial.filters import SpatialFilter

_PROBE_ENTRIES = 100_000
_TOLERANCE = 0.01  # of the LM statistic
_ALIKE = 1e-10  # the share of the score's variance that must be left once ρ is allowed for


def _unexplained(column: np.ndarray, design: np.ndarray) -> float:
    basis = np.linalg.qr(design)[0]
    return float(np.sum((column - basis @ (basis.T @ column)) ** 2))


def error_moments(w: sparse.csr_array, centred: bool) -> tuple[float, float]:
    """The mean and variance of e′We/σ² in one period, given σ̂². W must have no self-links.

    `centred` says that the period's mean was removed from e.
    """
    variance, n = w.multiply(w + w.T).sum(), w.shape[0]
    if not centred:
        return 0.0, variance
    level, sums = w.sum() / n, w.sum(axis=0) + w.sum(axis=1)
    return -level, variance - sums @ sums / n + 2 * level**2 * (1 - 1 / (n - 1))


def omitted_terms(
    errors: np.ndarray,
    design: np.ndarray,
    lagged_fit: np.ndarray,
    w: sparse.csr_array,
    copies: int = 1,
    centred: bool = False,
) -> dict[str, float]:
    """The LM statistics of Anselin, Bera, Florax and Yoon (1996) after least squares.

    Args:
        errors, design, lagged_fit: The residuals, the regressors, and W times the fitted values.
            Rows are by unit and then by period, and any fixed effects have been removed.
        copies: The number of independent cross-sections.
        centred: Whether those effects include the periods'.
    """
    by_unit, (mean, variance) = errors.reshape(w.shape[0], -1), error_moments(w, centred)
    sigma2, trace = errors @ errors / (copies * (w.shape[0] - centred)), copies * variance
    error_score = np.sum(by_unit * (w @ by_unit)) / sigma2 - copies * mean
    lag_score = error_score + errors @ lagged_fit / sigma2
    extra = _unexplained(lagged_fit, design) / sigma2
    if not trace > _ALIKE * copies * error_moments(w, False)[1]:
        trace = np.nan  # time effects absorb W, as on a complete graph
    whole = trace + extra
    extra = extra if extra > _ALIKE * trace else np.nan  # then lag and error look alike
    tests = {
        "error": error_score**2 / trace,
        "lag": lag_score**2 / whole,
        "robust error": (error_score - trace / whole * lag_score) ** 2 / (trace * extra / whole),
        "robust lag": (lag_score - error_score) ** 2 / extra,
    }
    return tests | {"both": tests["error"] + tests["robust lag"]}


def remaining_error(
    errors: np.ndarray,
    design: np.ndarray,
    trend: np.ndarray,
    spatial: SpatialFilter,
    rho: float,
    copies: int = 1,
    centred: bool = False,
) -> float:
    """Anselin's LM statistic for a spatial error after a lag fit. W must have no self-links.

    With G = W(I − ρW)⁻¹, the score's variance is T − tr((W + W′)G)²/h, where T = tr((W + W′)W) and
    h is the information on ρ. Those two terms nearly cancel, so it is computed from G − W instead.
    A panel is given as for `omitted_terms`; if `centred`, W's rows must have one sum.
    """
    w, lu, n = spatial.matrix, spatial.lu(rho), spatial.n
    by_unit, (mean, whole), size = errors.reshape(n, -1), error_moments(w, centred), n - centred

    def centre(z: np.ndarray) -> np.ndarray:
        return z - z.mean(axis=0) if centred else z

    sigma2 = errors @ errors / (copies * size)
    lagged = centre(w @ lu.solve(trend.reshape(n, -1))).ravel()
    signal = _unexplained(lagged, design) / sigma2 / copies

    def traces(blocks: Iterable[np.ndarray]) -> np.ndarray:
        totals = np.zeros(3)
        for z in map(centre, blocks):
            ahead, behind = w @ z, w.T @ z
            both = ahead + behind
            rest = centre(lu.solve(ahead) + lu.solve(behind, "T") - both)  # G + G′, less W + W′
            totals += np.sum(z * rest), np.sum(both * rest), np.sum(rest**2)
        return totals / 2

    def variance(totals: np.ndarray) -> np.ndarray:
        own, overlap, square = totals
        overlap, extra = overlap - 2 * mean * own / size, signal + square - 2 * own**2 / size
        left = (whole * extra - overlap**2) / (extra + whole + 2 * overlap)
        return np.maximum(left, _ALIKE * whole)

    what = "the LM error statistic"
    found = probe(n, traces, variance, budget=_PROBE_ENTRIES, tolerance=_TOLERANCE, what=what)
    if variance(found.values) <= _ALIKE * whole:
        warn("A spatial error cannot be told from the lag with these regressors and weights.")
        return np.nan
    score = np.sum(by_unit * (w @ by_unit)) / sigma2 - copies * mean
    return float(score**2 / (copies * variance(found.values)))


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
