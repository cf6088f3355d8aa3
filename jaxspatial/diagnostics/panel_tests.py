"""Statistics of residuals with unit effects. A balanced panel's come as (unit, period)."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from jaxspatial.linalg.probes import probe
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.panel_structure import Structure

_PROBE_ENTRIES = 100_000
_TOLERANCE = 0.01  # of the LM statistic
_ROUNDING = 1e-7  # of the residuals' size


def lacks_period_means(errors: np.ndarray) -> bool:
    """Whether time effects or dummies have taken out every period's mean. Gaps are zeros."""
    return bool(np.abs(errors.sum(axis=0)).max() <= _ROUNDING * np.linalg.norm(errors))


def unit_effects(errors: np.ndarray) -> float:
    """Breusch and Pagan's (1980) LM statistic for random effects, after least squares."""
    excess = np.sum(errors.sum(axis=1) ** 2) / np.sum(errors**2) - 1
    return float(errors.size / (2 * (errors.shape[1] - 1)) * excess**2)


def error_given_effects(
    errors: np.ndarray, w: sparse.csr_array, sigma2: float, sigma2_unit: float
) -> float:
    """Baltagi, Song and Koh's (2003) statistic for a spatial ε. `errors` include the effects."""
    periods, means = errors.shape[1], errors.mean(axis=1)
    within, kept = errors - means[:, None], sigma2 / (sigma2 + periods * sigma2_unit)
    score = (np.sum(within * (w @ within)) + kept**2 * periods * means @ (w @ means)) / sigma2
    return float(score**2 / ((periods - 1 + kept**2) * w.multiply(w + w.T).sum()))


def effects_given_error(errors: np.ndarray, spatial: SpatialFilter, rho: float) -> float:
    """Their statistic for random effects, from the innovations of a pooled error model.

    With B = I − ρW, the effects would add to the innovations' covariance along K = BB′. The part
    of that along I and along G + G′, for G = WB⁻¹, is taken up by σ² and ρ.
    """
    (n, periods), w, lu = errors.shape, spatial.matrix, spatial.lu(rho)
    b = sparse.eye_array(n, format="csr") - rho * w
    own, square = b.power(2).sum(), (b @ b.T).power(2).sum()
    score = np.sum((b.T @ errors.sum(axis=1)) ** 2) / np.mean(errors**2) - periods * own

    def traces(blocks: Iterable[np.ndarray]) -> np.ndarray:
        totals = np.zeros(2)
        for z in blocks:
            both = lu.solve(w @ z) + lu.solve(w.T @ z, "T")
            totals += np.sum(z * both), np.sum(both**2)
        return totals

    def variance(totals: np.ndarray) -> np.ndarray:
        overlap = 2 * w.multiply(b).sum() - own * totals[0] / n
        taken = own**2 / n + overlap**2 / (totals[1] - totals[0] ** 2 / n)
        return 2 * periods * (periods * square - taken)

    what = "the LM statistic for random effects"
    found = probe(n, traces, variance, budget=_PROBE_ENTRIES, tolerance=_TOLERANCE, what=what)
    return float(score**2 / variance(found.values))


def heteroskedasticity_within(
    errors: np.ndarray, design: np.ndarray, layout: Structure, ratio: float, studentize: bool
) -> tuple[float, int]:
    """Breusch and Pagan's statistic and its degrees of freedom, for residuals with covariance σ²M.

    M takes out a share of each unit's mean: all of it if `ratio`, an effect's variance over σ², is
    infinite. The squares then have covariance 2σ⁴M∘M, plus (M∘M)² times the fourth cumulant.
    """
    counts = layout.counts[layout.units, None]
    share, n = (1 - 1 / (1 + counts * ratio)) / counts, len(layout.counts)

    def power_of_m(k: int, z: np.ndarray) -> np.ndarray:
        """M's entries to the k-th power, times z."""
        sums = counts * layout.means(z)[layout.units]
        z = (1 - share) ** k * z + (-share) ** k * (sums - z)
        if not layout.is_two_way:
            return z
        return layout.across(lambda x: (1 - 1 / n) ** k * x + (-1 / n) ** k * (x.sum(0) - x), z)

    diagonal = (1 - share[:, 0]) * (1 - layout.is_two_way / n)
    z = design - diagonal @ design / diagonal.sum()
    lengths = np.linalg.norm(z, axis=0)
    varies = lengths > 1e-12 * np.linalg.norm(design, axis=0)
    z, squares = z[:, varies] / lengths[varies], errors**2 * diagonal.sum() / (errors @ errors)
    mixed = power_of_m(2, z)
    cov = 2 * z.T @ mixed
    if studentize:
        cumulant = (squares @ squares - 3 * diagonal @ diagonal) / power_of_m(
            4, 1.0 + 0 * counts
        ).sum()
        cov += max(cumulant, -2) * mixed.T @ mixed
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-12 * values.max(initial=0)
    return float(np.sum((squares @ z @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())
