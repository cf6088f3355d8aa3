"""What takes the place of log|I − φW| under fixed effects, when W differs among periods.

With G = W(I − φW)⁻¹, and Q the generalised least-squares projection that removes the effects, the
rest of φ's score has the mean tr(QG). So a term with the slope −tr(QG) leaves a score whose mean
is zero at any T. In a balanced panel it is Lee and Yu's (T − 1) log|I − φW|. Q depends on τ, which
is held at one value.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

from jaxspatial.models.regression.marginal.panel import Panel, indicators
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.log_determinant import LogDeterminant

_STEP = 1e-20  # imaginary, as a share of φ's upper bound
_PATH_POINTS = 200


def first_nodes(spatial: SpatialFilter) -> np.ndarray:
    """Logits that are close about both ρ = 0 and the middle of its range, and then spread out."""
    low, high = sorted([0.0, float(spatial.logit(0.0))])
    count = round((high - low) / 1.5)
    middle = np.linspace(low, high, 1 + count) if count else [(low + high) / 2]
    steps = np.array([1.3, 3, 6])
    return np.r_[spatial.reach[0], low - steps[::-1], middle, high + steps, spatial.reach[1]]


class _Trace:
    """tr(QG), exactly, as the derivative of one sparse log-determinant by a complex step.

    For unit effects Z and H = B′B, Q is I − Z(Z′HZ)⁻¹Z′H. G has a block for each period, so only
    those blocks of Q count, and each period can have its own copy of the effects. Then
    |A − hWQ| is, but for a constant, the determinant of [[A − hW, −hWZ], [Z′H, Z′HZ]].
    """

    def __init__(self, panel: Panel, tau: float) -> None:
        problem, periods = panel.problem, panel.times.max() + 1
        assert problem.lag is not None
        self._lag, self._step = problem.lag.matrix, 1j * _STEP * problem.lag.bounds[1]
        n, units = problem.lag.n, indicators(problem.structure.units)
        root = sparse.eye_array(n) - tau * panel.on_rows(problem.error)
        weight = root.T @ root
        normal = sparse.csc_array(units.T @ weight @ units)
        copies = indicators(problem.structure.units + panel.times * units.shape[1])
        copies.resize((n, periods * units.shape[1]))
        top = [sparse.eye_array(n) - self._step * self._lag, -self._step * self._lag @ copies]
        bottom = [copies.T @ weight, sparse.kron(sparse.eye_array(periods), normal, format="csr")]
        self._fixed = sparse.block_array([top, bottom], format="csc")
        self._moving = sparse.csc_array(self._lag, copy=True)
        self._moving.resize(self._fixed.shape)
        # Time effects take a few more dimensions from Q: it loses VU′, with U′V = I.
        self._timed = timed = panel.known.time_contrasts.toarray()
        if timed.size:
            timed -= units @ splu(normal).solve(units.T @ (weight @ timed))
            self._dual = np.linalg.solve((root @ timed).T @ (root @ timed), (weight @ timed).T).T

    def __call__(self, phi: float) -> float:
        options = {"SymmetricMode": True}
        lu = splu(self._fixed - phi * self._moving, "MMD_AT_PLUS_A", 0.01, 1, 1, options)
        pivots = lu.U.diagonal()
        trace = -np.sum(pivots.imag / pivots.real) / self._step.imag
        if self._timed.size:
            n = len(self._timed)
            right = np.pad(self._lag @ self._timed, ((0, len(pivots) - n), (0, 0)))
            trace -= np.sum(self._dual * lu.solve(right + 0j)[:n].real)
        return float(trace)


class AdjustedLogDeterminant(LogDeterminant):
    """The parent's spline holds the slope in the logit of φ, which is integrated from φ = 0."""

    def __init__(self, panel: Panel, tau: float) -> None:
        assert panel.problem.lag is not None
        self.filter, self.tau, self._trace = panel.problem.lag, tau, _Trace(panel, tau)
        self.is_exact, self._copies, self._zero = False, 1, self.filter.logit(0.0)
        nodes = first_nodes(self.filter)
        self._known = dict(zip(nodes.tolist(), self._exact(nodes), strict=True))
        self.add(nodes)

    def _exact(self, s: np.ndarray) -> np.ndarray:
        speed = np.ptp(self.filter.bounds) * expit(s) * expit(-s)
        return -speed * np.array([self._trace(phi) for phi in self.filter.rho(s)])

    def add(self, nodes: np.ndarray) -> bool:
        added = super().add(nodes)
        self._integral = self._spline.antiderivative()
        return added

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return self._integral(s) - self._integral(self._zero)

    def refine(self, s: np.ndarray, tolerance: float | np.ndarray) -> bool:
        """Every interval between φ = 0 and these s counts toward their values."""
        if not s.size:
            return False
        path = np.linspace(min(s.min(), self._zero), max(s.max(), self._zero), _PATH_POINTS)
        tolerance = np.broadcast_to(tolerance, s.shape)
        on_path = [tolerance[(s - x) * (x - self._zero) >= 0].min(initial=np.inf) for x in path]
        return super().refine(np.r_[s, path], np.r_[tolerance, on_path])
