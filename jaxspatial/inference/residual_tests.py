"""Statistics of one cross-section's residuals, for models and `jaxspatial.stats` alike."""

import numpy as np

from jaxspatial.linalg.probes import probes
from jaxspatial.linalg.spatial_filter import SpatialFilter


def remaining_error(
    errors: np.ndarray, sigma2: float, spatial: SpatialFilter, rho: float, rho_variance: float
) -> float:
    """The LM statistic for a spatial error after a lag fit. W must have no self-links."""
    w, lu = spatial.matrix, spatial.lu(rho)
    both = w + w.T
    trace = w.multiply(both).sum()
    overlap = sum(
        np.sum((both @ z) * (w @ lu.solve(z) - w @ z)) for z in probes(len(errors), 3_000_000)
    )
    score = errors @ (w @ errors) / sigma2
    return score**2 / (trace - (trace + overlap) ** 2 * rho_variance)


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
