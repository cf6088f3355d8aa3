"""Conley's (1999) covariance: rows may be correlated with those near them in space and time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxspatial._errors import InputError
from jaxspatial.spatial.sandwich import (
    Sandwich,
    group_sums,
    is_constant_within,
    without_negative_part,
)
from jaxspatial.weights.points import EARTH_RADIUS_KM, Points

# Each takes distances as shares of the cutoff.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bartlett": lambda d: 1 - d,
    "uniform": np.ones_like,
    "epanechnikov": lambda d: 1 - d**2,
    "parzen": lambda d: np.where(d < 0.5, 1 - 6 * d**2 * (1 - d), 2 * (1 - d) ** 3),
}
_MOST_PAIRS = 2_000_000  # held at once
_FEW_REGIONS = 10  # the sites, over the kernel's mean row sum
_TIE = 1 + 1e-12  # a pair at the cutoff is inside it, however its distance was rounded


class DistanceKernel:
    """The kernel's matrix over some points, which is applied in pieces and never held whole."""

    def __init__(self, points: Points, cutoff: float, kernel: str) -> None:
        self._points, self._cutoff, self._shape = points, cutoff, KERNELS[kernel]
        self._radius = cutoff * _TIE
        if points.spherical:  # the chord under that arc
            angle = min(cutoff / (2 * EARTH_RADIUS_KM), np.pi / 2)
            self._radius = 2 * EARTH_RADIUS_KM * np.sin(angle) * _TIE

    def _pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Compact sets of points, each with its pairs inside the cutoff."""
        from scipy.spatial import cKDTree

        coordinates = self._points.coordinates
        whole = cKDTree(coordinates)
        waiting = np.array_split(whole.indices, 1 + len(coordinates) // 20_000)
        while waiting:
            tree = cKDTree(coordinates[rows := waiting.pop()])
            count = len(rows) * len(coordinates)
            if count > _MOST_PAIRS:
                count = tree.count_neighbors(whole, self._radius)
            if count > _MOST_PAIRS and len(rows) > 1:
                waiting += np.array_split(rows, min(len(rows), 2 + count // _MOST_PAIRS))
            else:
                yield rows, tree.sparse_distance_matrix(whole, self._radius, output_type="ndarray")

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        product = np.empty_like(columns)
        for rows, pairs in self._pieces():
            distances = pairs["v"]
            if self._points.spherical:
                diameter = 2 * EARTH_RADIUS_KM
                distances = diameter * np.arcsin(np.fmin(distances / diameter, 1))
            values = self._shape(np.fmin(distances / self._cutoff, 1))
            piece = sparse.coo_array((values, (pairs["i"], pairs["j"])), (len(rows), len(columns)))
            product[rows] = piece @ columns
        return product


class Conley(Sandwich):
    """Two rows count by their sites' kernel weight, times Bartlett's weight for their gap in time.

    Args:
        kernel: Anything that multiplies columns by the sites' kernel matrix, with `@`.
        sites: Each row's site.
        description: The kernel, in words.
        periods: Each row's period, needed with `lags`.
        lags: The longest gap in time that counts. None counts every gap in full.
    """

    def __init__(
        self,
        kernel: Any,
        sites: np.ndarray,
        description: str,
        periods: np.ndarray | None = None,
        lags: int | None = None,
    ) -> None:
        super().__init__()
        self._kernel, self._sites, self._count = kernel, sites, int(sites.max()) + 1
        self._cells, self._serial = sites, np.ones((1, 1))
        if periods is not None and lags is not None:
            times = np.arange(periods.max() + 1)
            self._cells = sites * len(times) + periods
            self._serial = np.fmax(1 - np.abs(times - times[:, None]) / (lags + 1), 0)
            description += f", and {lags} serial lag{'s' * (lags != 1)}"
        elif periods is not None:
            description += ", and any correlation over time"
        self.description = f"Standard errors are Conley's, with {description}."

    def _by_site(self, columns: np.ndarray) -> np.ndarray:
        """(site, period, column), with one period unless there are serial lags."""
        sums = group_sums(self._cells, columns, self._count * len(self._serial))
        return sums.reshape(self._count, len(self._serial), -1)

    def _sides(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = self._by_site(scores)
        spread = (self._serial @ left if len(self._serial) > 1 else left).reshape(self._count, -1)
        spread = self._kernel @ np.column_stack([spread, np.ones(self._count)])
        self._check_reach(spread[:, -1].mean())
        return left.reshape(-1, scores.shape[1]), spread[:, :-1].reshape(-1, scores.shape[1])

    def _check_reach(self, reach: float) -> None:
        """`reach` is the kernel's mean row sum."""
        regions = self._count / reach * len(self._serial) ** 2 / self._serial.sum()
        if regions < 1.01:
            raise InputError(
                "The kernel joins every pair of rows in a single cluster, from which no variance "
                "can be estimated. Shorten the cutoff, and check its unit."
            )
        self.doubts = []
        if regions < _FEW_REGIONS:
            self.doubts.append(
                f"The kernel is so wide that the data amount to {regions:.1f} clusters. With so "
                "few, the standard errors are noisy and tend to be too small. Shorten the cutoff."
            )
        if reach == 1:
            self.doubts.append(
                "No two places lie within the kernel's reach, so the standard errors allow for no "
                "spatial correlation. Check the cutoff's unit, which is km with lonlat=True."
            )

    def mended(self, meat: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if (mended := without_negative_part(meat, scores)) is None:
            return meat
        self.doubts.append(
            "The kernel gave a negative variance to some combination of the estimates. It was set "
            "to zero, and joint tests are unreliable. Use kernel='parzen', or another cutoff."
        )
        return mended

    def factor(self, rows: int, terms: int) -> float:
        return 1.0

    def joins(self, groups: np.ndarray) -> bool:
        return is_constant_within(self._cells, groups)

    def kept_by_demeaning(self, basis: np.ndarray) -> float | None:
        """The share of the meat's expectation that survives removing each site's mean error.

        It is averaged over orthonormal regressors, for errors of one variance. None without lags.
        """
        if len(self._serial) == 1:
            return None
        columns = self._by_site(basis)
        lost = np.sum(columns * (self._serial @ columns), axis=(1, 2)) / np.bincount(self._sites)
        return float(1 - lost.sum() / basis.shape[1])
