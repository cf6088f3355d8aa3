"""Each row's likelihood given the other rows, their weights and any effects.

An outcome moves the innovations along its column of C = (I − τM)(I − φW). Given their weights, the
other rows make a normal factor in its own innovation. Its own weight is integrated out.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betaln, gammaln

from jaxspatial.models.regression.prepare import Problem
from jaxspatial.models.regression.student.innovations import Innovations

_BATCH_VALUES = 2**15  # draws × rows worked on at once
_LEAST_PRECISION = 1e-12  # of the other rows' factor, which is flat for a row that reaches none
_STEP, _NEGLIGIBLE = 0.6, 1e-7  # in standard deviations of a log weight; of the integral so far


def _log_normal(square: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(square / variance + np.log(2 * np.pi * variance)) / 2


def _log_t_plus_normal(x: np.ndarray, variance: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """The density of Student's t plus a normal, by the trapezoid rule in the t's log weight.

    Nodes are added in each direction until no further one could matter.
    """
    shape, square, total = nu / 2, x**2, np.full(x.shape, -np.inf)
    step = _STEP / np.sqrt(np.maximum(shape, 1))
    constant = shape * (np.log(shape) - 1) - gammaln(shape) + np.log(step)
    for nodes in (itertools.count(0, -1), itertools.count(1)):
        for k in nodes:
            s = np.minimum(k * step, 50)
            prior, spread = constant + shape * (s - np.expm1(s)), variance + np.exp(-s.clip(-600))
            total = np.logaddexp(total, prior + _log_normal(square, spread))
            if k % 4 == 0:
                best = np.maximum(square, spread) if k <= 0 else square.clip(variance, spread)
                if not (prior + _log_normal(square, best) > total + np.log(_NEGLIGIBLE)).any():
                    break
    return total


class _Columns:
    """C − I on the units, as a sum of matrices, each times a product of spatial parameters."""

    def __init__(self, problem: Problem) -> None:
        self._structure = structure = problem.structure
        count = len(structure.counts)
        terms: dict[tuple[str, ...], Any] = {(): sparse.eye_array(count, format="csr")}
        for name, spatial in (("rho_error", problem.error), ("rho_lag", problem.lag)):
            if spatial is not None:
                terms |= {(*k, name): -m @ spatial.matrix for k, m in terms.items()}
        self._terms = list(terms.items())[1:]
        pairs = itertools.product(self._terms, repeat=2)
        self._squares = [(j + k, a.multiply(b)) for (j, a), (k, b) in pairs]
        # Nested rows reach the others through their unit's mean.
        self._sizes = (structure.counts if structure.periods is None else np.ones(count))[:, None]

    def others(
        self, at: dict[str, np.ndarray], errors: np.ndarray, weights: np.ndarray
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Cᵢᵢ, and over the other rows j the sums of Cⱼᵢλⱼεⱼ and of Cⱼᵢ²λⱼ. All are (row, draw)."""
        structure, sizes = self._structure, self._sizes[self._structure.units]

        def factor(names: tuple[str, ...]) -> Any:
            return math.prod(at[name] for name in names)

        def gather(terms: list[tuple[tuple[str, ...], Any]], z: np.ndarray) -> Any:
            return sum(factor(k) * structure.lag(m.T, sizes * z) for k, m in terms)

        own = sum(factor(k) * m.diagonal()[structure.units, None] for k, m in self._terms) / sizes
        pull = gather(self._terms, weights * errors) / sizes - own * weights * errors
        return 1 + own, pull, gather(self._squares, weights) / sizes**2 - own**2 * weights


def log_likelihood(problem: Problem, source: Innovations, seed: int) -> np.ndarray:
    """(draw, row). The weights are drawn given the innovations."""
    columns, rng, parts = _Columns(problem), np.random.default_rng(seed), []
    batches = min(source.size, 1 + source.size * len(problem.outcome) // _BATCH_VALUES)
    for picks in np.array_split(np.arange(source.size), batches):
        at = {name: values[picks].T for name, values in source.values.items()}
        nu, sigma = at["nu"], np.sqrt(at["sigma2"])
        errors = source.at(picks)[0].T / sigma
        weights = rng.chisquare(nu + 1, errors.shape) / (nu + errors**2)
        own, pull, precision = columns.others(at, errors, weights)
        pull, precision = pull / own, np.maximum(precision / own**2, _LEAST_PRECISION)
        density = -(nu + 1) / 2 * np.log1p(errors**2 / nu) - np.log(nu) / 2 - betaln(nu / 2, 0.5)
        gap, variance = pull / precision, 1 / precision
        density += _log_normal(gap**2, variance) - _log_t_plus_normal(errors - gap, variance, nu)
        parts.append(density + np.log(np.abs(own) / sigma))
    return np.hstack(parts).T
