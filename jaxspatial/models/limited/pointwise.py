"""Each row's likelihood given the other rows' latent outcomes, with its own integrated out."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import log_ndtr

from jaxspatial.models.limited.prepare import Problem
from jaxspatial.results.pointwise import in_batches


def log_likelihood(problem: Problem, draws: xr.Dataset) -> np.ndarray:
    """(draw, row), for draws that include `latent`."""
    side, anchor, x = problem.side[:, None], problem.anchor[:, None], problem.regressors.to_numpy()
    n = len(x)
    w, m = (f.matrix if f else sparse.csr_array((n, n)) for f in (problem.lag, problem.error))
    # A = I − φW − τM + φτMW, so the diagonal of A′A is a quadratic form in those four factors.
    powers = [sparse.eye_array(n, format="csr"), w, m, m @ w]
    squares = np.column_stack([a.multiply(b).sum(axis=0) for a in powers for b in powers])

    def compute(some: dict[str, np.ndarray]) -> np.ndarray:
        z, one = some["latent"].T, np.ones(len(some["latent"]))
        phi, tau = (some.get(name, 0 * one).ravel() for name in ("rho_lag", "rho_error"))
        pull = z - phi * (w @ z) - x @ some["beta"].T
        for rho, matrix in ((tau, m), (tau, m.T), (phi, w.T)):
            pull = pull - rho * (matrix @ pull)
        factors = np.array([one, -phi, -tau, phi * tau])
        length = squares @ (factors[:, None] * factors).reshape(16, -1)
        sd = np.sqrt(some.get("sigma2", one).ravel() / length)
        score = (z - anchor - pull / length) / sd
        seen = -(score**2 + np.log(2 * np.pi)) / 2 - np.log(sd)
        return np.where(side == 0, seen, log_ndtr(side * score)).T

    return in_batches(lambda some: compute(dict(some)), draws, n)
