"""The likelihood and the posterior with β and σ² removed, over at most three coordinates.

They are the logits of φ and τ within their ranges, and log κ. An absent one is held at 0.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from jaxspatial.kernels.grid_proposal import DEPTH, Mesh, sharpen, zoom
from jaxspatial.linalg.log_determinant import LogDeterminant
from jaxspatial.linalg.spatial_filter import REACH
from jaxspatial.models.regression.moments import LOG_RATIO_RANGE, summarise, whiten
from jaxspatial.models.regression.problem import Problem

_TOLERANCE = 0.01  # of a log-determinant's doubt; its actual error is about a tenth of that


class Point(NamedTuple):
    """The best δ and σ² at some coordinates, in whitened units."""

    phi: float
    tau: float
    ratio: float
    delta: np.ndarray
    sigma2: float


class Surface:
    """Does the work that depends on N once, and refines the log-determinants on demand."""

    def __init__(self, problem: Problem) -> None:
        self.strata, self.units = whiten(problem)
        self.moments = summarise(self.strata, problem)
        shape = problem.structure.copies, problem.structure.is_two_way
        lag = error = None if problem.lag is None else LogDeterminant(problem.lag, *shape)
        if problem.error is not problem.lag:
            error = None if problem.error is None else LogDeterminant(problem.error, *shape)
        self.logdets = (lag, error)
        self.active = np.array([lag is not None, error is not None, problem.is_random])
        self.ranges = [(-REACH, REACH), (-REACH, REACH), LOG_RATIO_RANGE]

    def _rho(self, axis: int, s: np.ndarray) -> np.ndarray:
        logdet = self.logdets[axis]
        return 0 * s if logdet is None else logdet.filter.rho(s)

    def values(self, axes: list[np.ndarray], posterior: bool) -> np.ndarray:
        """On the product of three axes: the profile log-likelihood, or the log posterior."""
        grams, logs = self.moments.on_host(self._rho(1, axes[1]), axes[2])
        k, dof = grams.shape[-1] - 2, self.moments.dof
        xx, xy = grams[..., :k, :k], grams[..., :k, k:]
        rest = grams[..., k:, k:] - xy.swapaxes(-1, -2) @ np.linalg.solve(xx, xy)
        phi = self._rho(0, axes[0])[:, None, None]
        squares = np.maximum(
            rest[..., 1, 1] + phi * (phi * rest[..., 0, 0] - 2 * rest[..., 0, 1]), 1e-300
        )
        if posterior:
            total = -((dof - k) * np.log(squares) + np.linalg.slogdet(xx)[1] + logs) / 2
        else:
            total = (
                -(dof * (np.log(2 * np.pi * self.units.sigma**2 / dof * squares) + 1) + logs) / 2
            )
        for axis, s in enumerate(axes):
            logdet = self.logdets[axis] if axis < 2 else None
            term = 0 * s if logdet is None else logdet(s)
            if posterior and self.active[axis]:  # uniform priors on φ, τ and κ/(1 + κ)
                term = term + log_expit(s) + log_expit(-s)
            total = total + term.reshape([-1 if a == axis else 1 for a in range(3)])
        return total

    def mesh(self, posterior: bool) -> Mesh:
        """Find everywhere that matters, adding factorizations until it is accurate there."""
        cells = {0: [1] * 3, 1: [256] * 3, 2: [72, 72, 48], 3: [48, 40, 20]}[self.active.sum()]
        cells = np.where(self.active, cells, 1).tolist()
        ranges = [r if on else (-0.5, 0.5) for r, on in zip(self.ranges, self.active, strict=True)]
        function = partial(self.values, posterior=posterior)
        while True:
            mesh, refined = zoom(function, ranges, cells), False
            for axis, logdet in enumerate(self.logdets):
                if logdet is not None and not logdet.is_exact:
                    s = np.union1d(np.linspace(-REACH, REACH, 400), mesh.centres[axis])
                    shortfall = self._shortfall(mesh, axis, s, posterior)
                    depth = DEPTH if posterior else 1
                    refined |= logdet.refine(s[shortfall < depth + 3 * logdet.doubt(s)], _TOLERANCE)
            if not refined:
                return sharpen(function, mesh) if posterior and self.active.sum() > 1 else mesh

    def _shortfall(self, mesh: Mesh, axis: int, s: np.ndarray, posterior: bool) -> np.ndarray:
        """How far below the peak each s lies at best."""
        if self.active.sum() > 1:
            return mesh.shortfall(axis)[mesh.edges[axis][1:-1].searchsorted(s)]
        axes = [s if a == axis else np.zeros(1) for a in range(3)]
        values = self.values(axes, posterior).ravel()
        return values.max() - values

    def point(self, x: np.ndarray) -> Point:
        """The other parameters at their best."""
        phi, tau = (float(self._rho(axis, x[axis : axis + 1])[0]) for axis in (0, 1))
        gram = self.moments.on_host(np.array([tau]), x[2:])[0][0, 0]
        k = len(gram) - 2
        delta = np.linalg.solve(gram[:k, :k], gram[:k, k:] @ [-phi, 1])
        c = np.r_[-delta, -phi, 1]
        return Point(
            phi, tau, float(np.exp(x[2]) * self.active[2]), delta, c @ gram @ c / self.moments.dof
        )
