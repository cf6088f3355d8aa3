"""The integral over t of Πⱼ (1 + (eⱼ + cⱼt)²/ν)^(−(ν+1)/2): Student-t densities along a line.

Factor j peaks at t = −eⱼ/cⱼ. Usually the product has one peak, and a short trapezoid rule serves.
An outlier can give it others, far away, and the line is then cut into a piece for each.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, roots_legendre, stdtrit

_FACTORS = 8  # multiplied before each logarithm
_GRID = np.linspace(-1, 1, 25)[:, None]
_AGREEMENT = 0.01  # with the rule on every other node, whose error is far larger
_FAR = 5.0  # an error from which its factor's peak could fall between the nodes
_NEGLIGIBLE = 1e-5  # of the integral: a far peak's mass, or an end node's
_NODES = (16, 32, 64, 128, 256, 512)  # on each side of each peak
TOLERANCE = 1e-3  # of the log, between two of those rules


def tail_reach(nu: np.ndarray) -> np.ndarray:
    """How far out a Student-t density has lost all but a negligible mass."""
    return -stdtrit(nu, _NEGLIGIBLE / 100)


@dataclass(frozen=True)
class Lines:
    """`errors` and `slopes` are (factor, line). `reach` is `tail_reach` of each line's `nu`."""

    errors: np.ndarray
    slopes: np.ndarray
    nu: np.ndarray
    reach: np.ndarray

    def _take(self, some: np.ndarray) -> "Lines":
        return Lines(*(x[..., some] for x in (self.errors, self.slopes, self.nu, self.reach)))

    def _height(self, t: np.ndarray) -> np.ndarray:
        """The log of the product, at points (node, line)."""
        root, total, factor = np.sqrt(self.nu), np.zeros(t.shape), np.empty(t.shape)
        errors, slopes = self.errors / root, self.slopes / root
        for start in range(0, len(errors), _FACTORS):
            product, some = np.ones(t.shape), slice(start, start + _FACTORS)
            for error, slope in zip(errors[some], slopes[some], strict=True):
                np.multiply(slope, t, out=factor)
                factor += error
                factor *= factor
                factor += 1
                product *= factor
            total += np.log(product)
        return total * (-(self.nu + 1) / 2)

    def _pull(self) -> np.ndarray:
        """Each slope times its factor's weight in reweighted least squares at t = 0."""
        return self.slopes * (self.nu + 1) / (self.nu + self.errors**2)

    def _trapezoid(self, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log integral by even steps in asinh t, and where that is in doubt."""
        scale = width * np.sqrt(np.fmin(self.nu, 9))
        end = np.arcsinh(self.reach * width / scale)
        stretch = np.sinh(_GRID * end)
        heights = self._height(scale * stretch)
        top = heights.max(axis=0)
        mass = np.exp(heights - top) * np.sqrt(1 + stretch**2)
        total = mass.sum(axis=0)
        doubtful = np.abs(2 * mass[::2].sum(axis=0) / total - 1) > _AGREEMENT
        doubtful |= mass[0] + mass[-1] > _NEGLIGIBLE * total
        return top + np.log(total * scale * end * (_GRID[1] - _GRID[0])), doubtful

    def _far_peaks(self, log_integral: np.ndarray) -> np.ndarray:
        """(factor, line): the peak of an outlying factor if it has any mass, and otherwise 0."""
        peaks = np.zeros(self.errors.shape)
        far = np.nonzero((np.abs(self.errors) > _FAR) & (self.slopes != 0))
        t, slopes = -self.errors[far] / self.slopes[far], np.abs(self.slopes[far])
        mass = self._take(far[1])._height(t[None])[0] - np.log(slopes) - log_integral[far[1]]
        peaks[far] = np.where(mass > np.log(_NEGLIGIBLE), t, 0)
        return peaks

    def _around(self, peaks: np.ndarray, width: np.ndarray, count: int) -> np.ndarray:
        """Gauss–Legendre in asinh of the distance from the nearest of some sorted peaks."""
        nodes, weights = roots_legendre(count)
        finest = 1 / np.linalg.norm(self.slopes, axis=0)
        beyond, halves = (
            (np.ptp(peaks, axis=0) + 3 * width) * self.reach,
            np.diff(peaks, axis=0) / 2,
        )
        ends = np.arcsinh(np.vstack([-beyond, -halves, halves, beyond]) / finest)
        u = (nodes[:, None, None] + 1) / 2 * ends
        t = np.vstack([peaks, peaks]) + finest * np.sinh(u)
        steps = weights[:, None, None] / 2 * np.abs(ends) * finest * np.cosh(u)
        return logsumexp(self._height(t.reshape(-1, len(width))).reshape(t.shape), (0, 1), steps)

    def _in_pieces(self, peaks: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, float]:
        """`_around` with more nodes until it settles, and the change that remains."""
        values, todo = self._around(peaks, width, _NODES[0]), np.arange(len(width))
        for count in _NODES[1:]:
            finer = self._take(todo)._around(peaks[:, todo], width[todo], count)
            change, values[todo] = np.abs(finer - values[todo]), finer
            if not len(todo := todo[~(change < TOLERANCE)]):
                break
        return values, float(change.max())

    def log_density(self) -> tuple[np.ndarray, float]:
        """The log of each product at t = 0 over its integral, and a bound on the error."""
        pull = self._pull()
        center = -np.sum(pull * self.errors, axis=0) / np.sum(pull * self.slopes, axis=0)
        lines = replace(self, errors=self.errors + center * self.slopes)
        width = np.sum(lines._pull() * self.slopes, axis=0) ** -0.5
        values, doubtful = lines._trapezoid(width)
        peaks, error = lines._far_peaks(values), 0.0
        if len(hard := np.flatnonzero(doubtful | peaks.any(axis=0))):
            # Each line's peaks and 0, which also fills the places of a line with fewer.
            peaks = np.vstack([0 * width[hard], peaks[:, hard]])
            order = np.argsort(peaks == 0, axis=0)[: np.count_nonzero(peaks, axis=0).max() + 1]
            peaks = np.sort(np.take_along_axis(peaks, order, axis=0), axis=0)
            values[hard], error = lines._take(hard)._in_pieces(peaks, width[hard])
        return self._height(0 * width[None])[0] - values, error
