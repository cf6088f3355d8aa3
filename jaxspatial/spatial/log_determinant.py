"""log|I − ρW| over ρ's whole range, made accurate only where a likelihood needs it.

It is a function of s, the logit of ρ's position in its range, in which the singularities at both
ends become straight lines.
"""

import numpy as np

from jaxspatial._errors import warn
from jaxspatial.linalg.tables import Table, tabulate
from jaxspatial.spatial.filters import REACH, Factors, SpatialFilter
from jaxspatial.spatial.series import DRIFT, Errors, Series

FACTORIZATIONS = 16  # about as many as a spline takes
_ROUGH = 1.0  # a tolerance above this asks only for a rough value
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
    """From eigenvalues for a small W, and otherwise a quintic spline through factorizations.

    For a large W a series takes the spline's place, for as long as it is the cheaper way to move no
    estimate by more than `drift` standard errors. It counts `copies` times. `centred` leaves out
    the eigenvalue that is W's common row sum, which data with their means removed do not see.
    """

    series: Series | None = None
    _is_spent = False  # whether the series can be improved no further, and nothing can replace it

    def __init__(
        self,
        spatial_filter: SpatialFilter,
        copies: int = 1,
        centred: bool = False,
        drift: float = DRIFT,
    ) -> None:
        self.filter, self._copies, self._centred = spatial_filter, copies, centred
        self.is_exact, self._drift = spatial_filter.eigenvalues is not None, drift
        self._known, self._idle = {float(spatial_filter.logit(0.0)): 0.0}, Factors()
        if spatial_filter.may_use_products and drift > 0:
            self.series = Series(spatial_filter.expansion)
        if not self.is_exact and not (self.series and self.series.converges):
            self._factorize_instead()

    def _factorize_instead(self) -> None:
        self.series = None
        self.add(_first_nodes(self.filter))

    def _allowed(self, series: Series, rho: np.ndarray) -> Errors:
        return series.allowed(rho, self._copies, self._drift)

    def _improve(self, series: Series, s: np.ndarray, tolerance: np.ndarray) -> bool:
        """Take one step towards the errors allowed at these s, by either route."""
        rho, is_rough = self.filter.rho(s), tolerance > _ROUGH
        allowed = self._allowed(series, rho)
        wanting = series.errors(rho).over(allowed) > 1
        if (wanting & is_rough).any():
            wanting &= ~is_rough | (self.doubt(s) > tolerance)
        if self._is_spent or not wanting.any():
            return False
        value = np.where(is_rough, tolerance / self._copies / 2, allowed.value)
        allowed = Errors(value[wanting], np.where(is_rough, np.inf, allowed.slope)[wanting])
        if better := series.improved(rho[wanting], allowed, self.filter.budget(FACTORIZATIONS)):
            self.series = better
        elif self.filter.can_factorize:
            self._factorize_instead()
        else:
            self._is_spent = True
        return not self._is_spent

    def errors(self, rho: float, se: float) -> tuple[float, float]:
        """What a series may add to the log-likelihood, and to an estimate in units of its `se`."""
        if self.series is None:
            return 0.0, 0.0
        value, slope = self.series.errors(np.array([rho]))
        return self._copies * float(value[0]), self._copies * float(slope[0]) * se

    def tighten(self, rho: float, se: float) -> bool:
        """Improve a series if an estimate is less precise than W alone suggests. False if not."""
        if self.series is None or (drift := self.errors(rho, se)[1]) <= 1.2 * DRIFT:
            return False
        at = np.array([rho])
        used = self.series.errors(at).slope / self._allowed(self.series, at).slope
        self._drift *= min(used[0] * DRIFT / drift, 1)
        return self.add(self.filter.logit(at))

    def _counted(self, rho: np.ndarray, values: np.ndarray) -> np.ndarray:
        unseen = np.log1p(-rho * self.filter.row_sum) if self._centred else 0
        return self._copies * (values - unseen)

    def _exact(self, s: np.ndarray) -> np.ndarray:
        rho = self.filter.rho(s)
        return self._counted(rho, self.filter.logdet(rho, self._idle))

    def add(self, nodes: np.ndarray) -> bool:
        """Make it accurate at these s. False if it already was."""
        changed = False
        while self.series and self.refine(np.clip(nodes, *self.filter.reach), 0):
            changed = True
        if self.is_exact or self.series:
            return changed
        return self._factorize_at(nodes) or changed

    def _factorize_at(self, nodes: np.ndarray) -> bool:
        from scipy.interpolate import make_interp_spline

        fresh: list[float] = []
        for s in np.clip(nodes, *self.filter.reach).tolist():
            if np.abs(np.array([*self._known, *fresh]) - s).min() > _CLOSEST:
                fresh.append(s)
        self._known.update(zip(fresh, self._exact(np.array(fresh)), strict=True))
        self._nodes, values = np.array(sorted(self._known.items())).T
        self._spline, self._rough = (make_interp_spline(self._nodes, values, k) for k in (5, 3))
        return bool(fresh)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        if self.series is not None:
            rho = self.filter.rho(s)
            return self._counted(rho, self.series(np.ravel(rho)).reshape(np.shape(rho)))
        return self._exact(s) if self.is_exact else self._spline(s)

    def _intervals(self, s: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self._nodes, s) - 1, 0, len(self._nodes) - 2)

    def doubt(self, s: np.ndarray) -> np.ndarray:
        """A generous estimate of the error: how far a cubic spline strays in the same interval.

        A series has almost none where its errors are allowed, since they barely change with ρ.
        """
        if self.is_exact:
            return np.zeros(len(s))
        if (series := self.series) is not None:
            distinct, which = np.unique(s, return_inverse=True)
            rho = self.filter.rho(distinct)
            rough = self._copies * (series.noise(rho).value + series.likely_tail(rho) / 3)
            wanting = series.errors(rho).over(self._allowed(series, rho)) > 1
            return np.where(wanting, rough + 2 * DRIFT, DRIFT / 2)[which]
        probes = self._nodes[:-1] + np.diff(self._nodes) * np.array([[0.25], [0.5], [0.75]])
        doubts = np.abs(self._spline(probes) - self._rough(probes)).max(axis=0)
        if self.filter.twin is None:
            # Below minus the upper bound, complex eigenvalues make dips that neither spline sees.
            among = self.filter.rho(self._nodes[:-1]) < -self.filter.bounds[1] * (1 + 1e-9)
            doubts += among * (np.diff(self._nodes) > _WIDEST_AMONG_DIPS) * self._copies
        return doubts[self._intervals(s)]

    def refine(self, s: np.ndarray, tolerance: float | np.ndarray) -> bool:
        """Halve the intervals around these s whose doubt exceeds the tolerance, or add terms."""
        if self.is_exact or not len(s):
            return False
        if self.series is not None:
            distinct, which = np.unique(s, return_inverse=True)
            least = np.full(len(distinct), np.inf)
            np.minimum.at(least, which, tolerance)
            return self._improve(self.series, distinct, least)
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
