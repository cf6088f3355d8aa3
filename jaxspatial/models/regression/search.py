"""Finding the surface's peaks and its mass, with factorizations added wherever they lie."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxspatial.kernels.grid_proposal import DEPTH, Mesh, cover
from jaxspatial.kernels.peaks import Peak, climb, distinct, local_maxima
from jaxspatial.models.regression.surface import Surface

_TOLERANCE = 0.01  # of a log-determinant's doubt; its actual error is about a tenth of that
_SCAN = {1: (256, 256, 128), 2: (48, 96, 48), 3: (32, 48, 24)}  # points, by the number of axes
_LEVEL = 1e-6  # local maxima this close in height are one plateau
_NODE_SPACING = 0.03


class Scan(NamedTuple):
    """Points spread over the surface, (…, 3) with neighbours adjacent, and their heights."""

    x: np.ndarray
    heights: np.ndarray


def _scan(surface: Surface, posterior: bool) -> list[Scan]:
    """An even grid. With φ and another axis, also the crest: the best φ at each of the others.

    Only φ can be pinned down by a strong signal, so its crest may pass between any grid's points.
    """
    counts = _SCAN[max(surface.active.sum(), 1)]
    axes = [
        np.linspace(low, high, count if high > low else 1)
        for (low, high), count in zip(surface.ranges, counts, strict=True)
    ]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    scans = [Scan(x, surface.values(axes, posterior))]
    if surface.active[0] and surface.active.sum() > 1:
        crest = x[0].copy()
        crest[..., 0], heights = surface.crest(axes, posterior)
        scans.append(Scan(crest, heights))
    return scans


def _peaks(surface: Surface, scan: Scan, posterior: bool) -> list[Peak]:
    """Climb from every local maximum of the scan, and from the mirror image of the highest."""
    ascend = partial(climb, partial(surface.values, posterior=posterior), ranges=surface.ranges)
    tops = local_maxima(scan.heights)
    starts = scan.x.reshape(-1, 3)[tops[-np.diff(scan.heights.flat[tops], prepend=np.inf) > _LEVEL]]
    peaks = distinct([ascend(start) for start in starts])
    if surface.active[:2].all():
        # Swapping φ and τ often gives a second mode, which may be too close for the scan to see.
        peaks = distinct([*peaks, ascend(np.clip(peaks[0].x[[1, 0, 2]], *surface.ranges.T))])
    return peaks


def _refine(surface: Surface, axis: int, s: np.ndarray, shortfall: np.ndarray) -> bool:
    """Add factorizations at each s whose shortfall the log-determinant's error could make up."""
    logdet = surface.logdets[axis]
    if logdet is None or logdet.is_exact:
        return False
    return logdet.refine(s[shortfall < 3 * logdet.doubt(s)], _TOLERANCE)


def _refine_under(surface: Surface, scans: list[Scan], depth: float) -> bool:
    """Add factorizations where these points could come within `depth` of the highest of them."""
    if surface.is_exact:
        return False
    x = np.concatenate([scan.x.reshape(-1, 3) for scan in scans])
    heights = np.concatenate([scan.heights.ravel() for scan in scans])
    shortfall = np.nanmax(heights) - heights - depth
    moved = surface.refine_moments(x, shortfall + depth, posterior=depth == DEPTH)
    return moved + sum(_refine(surface, axis, x[:, axis], shortfall) for axis in (0, 1)) > 0


def find_peaks(surface: Surface, posterior: bool) -> list[Peak]:
    """The peaks, highest first, with the log-determinants accurate wherever they could matter."""
    depth = DEPTH if posterior else 1
    offsets = np.linspace(-1, 1, 9) * np.sqrt(2 * depth)
    while True:
        if _refine_under(surface, scans := _scan(surface, posterior), depth):
            continue
        peaks = _peaks(surface, scans[-1], posterior)
        scans += [Scan(p.x + np.outer(offsets, p.widths), p.height - offsets**2 / 2) for p in peaks]
        if not _refine_under(surface, scans, depth):
            return peaks


def maximise(surface: Surface) -> Peak:
    """The likelihood's highest peak."""
    return pin_down(surface, find_peaks(surface, False)[0])


def pin_down(surface: Surface, peak: Peak) -> Peak:
    """A peak of the likelihood, once nodes close around it have fixed its slope and curvature."""
    function = partial(surface.values, posterior=False)
    anchor, around = np.full(3, np.inf), _NODE_SPACING * np.arange(-1, 2)
    while np.abs(peak.x - anchor)[:2].max() > _NODE_SPACING / 2:
        anchor, pairs = peak.x, zip(surface.logdets, peak.x, strict=False)
        if sum(logdet.add(s + around) for logdet, s in pairs if logdet):
            peak = climb(function, peak.x, surface.ranges)
    return peak


def is_ratio_zero(surface: Surface, peak: Peak) -> bool:
    """Whether the likelihood is as high with no unit effects as at its peak."""
    axes = [peak.x[:1], peak.x[1:2], np.array([surface.ranges[2, 0], peak.x[2]])]
    return not surface.active[2] or bool(np.diff(surface.values(axes, False)).item() < 1e-7)


def profile_over_ratio(surface: Surface, lag: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The log-likelihood on the product of two axes, at the best κ for each point."""
    if not surface.active[2]:
        return surface.values([lag, error, np.zeros(1)], False)[..., 0]
    low, high = surface.ranges[2]
    log_ratios, columns = np.arange(low, high, 0.05), []
    for s in error:
        values = surface.values([lag, s[None], log_ratios], False)[:, 0]
        best = values.argmax(axis=1).clip(1, len(log_ratios) - 2)
        below, here, above = (values[np.arange(len(lag)), best + k] for k in (-1, 0, 1))
        # The top of the parabola through the best point and its neighbours.
        slope, curve = (above - below) / 2, np.fmax(2 * here - above - below, 1e-300)
        shift = np.clip(slope, -curve, curve) / curve
        columns.append(here + shift * (slope - curve * shift / 2))
    return np.column_stack(columns)


def cover_posterior(surface: Surface) -> Mesh:
    """A mesh that resolves the posterior, with the log-determinants accurate all over its mass."""
    function = partial(surface.values, posterior=True)
    while True:
        mesh = cover(function, surface.ranges, find_peaks(surface, True))
        if not sum(_refine(surface, a, mesh.centres[a], mesh.shortfall(a) - DEPTH) for a in (0, 1)):
            return mesh
