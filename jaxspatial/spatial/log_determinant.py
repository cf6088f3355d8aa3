"""log|I − ρW| over ρ's whole range, made accurate only where a likelihood needs it.

It is interpolated in s, the logit of ρ's position in its range, in which the singularities at
both ends become straight lines.
"""

import numpy as np

from jaxspatial._errors import warn
from jaxspatial.linalg.tables import Table, tabulate
from jaxspatial.spatial.filters import REACH, SpatialFilter

_FIRST_NODES = (-REACH, -4, -1.5, 0.7, 1.7, 3, 5.5, REACH)
_CLOSEST = 0.004  # nodes nearer than this would only amplify rounding
_WIDEST_AMONG_DIPS = 0.1
_TABLE_ERROR = 1e-3  # in log-density
_PANELS = (192, 768, 3072, 12288)


def _first_nodes(spatial_filter: SpatialFilter) -> np.ndarray:
    """A few nodes about the middle of the range, and more about ρ = 0 if that is far from it."""
    nodes, zero = np.array(_FIRST_NODES, dtype=float), spatial_filter.logit(0.0)
    nodes[[0, -1]] = spatial_filter.reach
    if abs(zero) < 2:
        return nodes
    more = zero + np.array(_FIRST_NODES[1:-1])
    return np.r_[nodes, more[np.abs(more[:, None] - nodes).min(axis=1) > 0.5]]


class LogDeterminant:
    """Exact from eigenvalues for a small W; otherwise a quintic spline through factorizations.

    It counts `copies` times. `centred` leaves out the eigenvalue that is W's common row sum,
    which data with their means removed do not see.
    """

    def __init__(
        self, spatial_filter: SpatialFilter, copies: int = 1, centred: bool = False
    ) -> None:
        self.filter, self._copies, self._centred = spatial_filter, copies, centred
        self.is_exact = spatial_filter.eigenvalues is not None
        self._known = {float(spatial_filter.logit(0.0)): 0.0}
        if not self.is_exact:
            self.add(_first_nodes(spatial_filter))

    def _exact(self, s: np.ndarray) -> np.ndarray:
        rho = self.filter.rho(s)
        unseen = np.log1p(-rho * self.filter.row_sum) if self._centred else 0
        return self._copies * (self.filter.logdet(rho) - unseen)

    def add(self, nodes: np.ndarray) -> bool:
        """Factorize at these s. False if none of them was new."""
        from scipy.interpolate import make_interp_spline

        if self.is_exact:
            return False
        fresh: list[float] = []
        for s in np.clip(nodes, *self.filter.reach).tolist():
            if np.abs(np.array([*self._known, *fresh]) - s).min() > _CLOSEST:
                fresh.append(s)
        self._known.update(zip(fresh, self._exact(np.array(fresh)), strict=True))
        self._nodes, values = np.array(sorted(self._known.items())).T
        self._spline, self._rough = (make_interp_spline(self._nodes, values, k) for k in (5, 3))
        return bool(fresh)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return self._exact(s) if self.is_exact else self._spline(s)

    def _intervals(self, s: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self._nodes, s) - 1, 0, len(self._nodes) - 2)

    def doubt(self, s: np.ndarray) -> np.ndarray:
        """A generous estimate of the error: how far a cubic spline strays in the same interval."""
        if self.is_exact:
            return np.zeros(len(s))
        probes = self._nodes[:-1] + np.diff(self._nodes) * np.array([[0.25], [0.5], [0.75]])
        doubts = np.abs(self._spline(probes) - self._rough(probes)).max(axis=0)
        if self.filter.twin is None:
            # Below minus the upper bound, complex eigenvalues make dips that neither spline sees.
            among = self.filter.rho(self._nodes[:-1]) < -self.filter.bounds[1] * (1 + 1e-9)
            doubts += among * (np.diff(self._nodes) > _WIDEST_AMONG_DIPS) * self._copies
        return doubts[self._intervals(s)]

    def refine(self, s: np.ndarray, tolerance: float) -> bool:
        """Halve the intervals around these s whose doubt exceeds the tolerance."""
        if self.is_exact:
            return False
        which = np.unique(self._intervals(s[self.doubt(s) > tolerance]))
        return which.size > 0 and self.add((self._nodes[which] + self._nodes[which + 1]) / 2)

    def table(self, checked_at: np.ndarray | None = None) -> Table:
        """The current function, for compiled code, on panels fine enough for these s."""
        s = np.zeros(0) if checked_at is None else checked_at
        for panels in _PANELS:
            table = tabulate(lambda s: self(s)[:, None], *self.filter.reach, panels)
            error = np.abs(table.on_host(s)[:, 0] - self(s)).max(initial=0)
            if error <= _TABLE_ERROR:
                return table
        warn(f"The log-determinant is tabulated only to within {error:.2g}: W is nearly singular.")
        return table
