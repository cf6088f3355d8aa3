"""Each row's likelihood given all the others, under normal errors.

With C = (I − τM)(I − φW), the outcome has precision Q = C′Σ⁻¹C. Unit effects are integrated into
Σ; fixed effects have a flat prior, so that Σ⁻¹ is a projection.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from jaxspatial._errors import InputError, listing
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.results.pointwise import HeldOut, in_batches, normal_given_others


def held_out(problem: Problem) -> HeldOut:
    """Every row, if the others can predict it."""
    problem.check_unweighted("The likelihood by row")
    if problem.structure.is_fixed and (alone := problem.structure.counts == 1).any():
        raise InputError(
            f"Under fixed effects no other row predicts a unit's only one: "
            f"{listing(problem.ids[alone])}. Drop those units, or use effects='random'."
        )
    return HeldOut(pd.Series(problem.outcome, problem.index))


class _Precision:
    """Q's products and diagonal, for a batch of draws along the last axis."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._structure = problem, problem.structure
        self._columns = np.column_stack(
            [problem.regressors, problem.lagged_outcome(), problem.outcome]
        )
        self._filters = {"rho_error": problem.error, "rho_lag": problem.lag}
        # On the units, C is a sum of matrices, each times a product of spatial parameters.
        identity = sparse.eye_array(len(self._structure.counts), format="csr")
        self._terms: dict[tuple[str, ...], sparse.csr_array] = {(): identity}
        for name, spatial in self._filters.items():
            if spatial is not None:
                self._terms |= {(*k, name): -m @ spatial.matrix for k, m in self._terms.items()}
        pairs = combinations_with_replacement(self._terms.items(), 2)
        self._squares = [(j + k, (2 - (j == k)) * a.multiply(b).T) for (j, a), (k, b) in pairs]

    def _transposed_lag(self, matrix: sparse.csr_array, z: np.ndarray) -> np.ndarray:
        counts = self._structure.counts[:, None]
        return self._structure.across(lambda x: matrix.T @ (counts * x) / counts, z)

    def log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        structure, beta = self._structure, draws["beta"].T
        at = {name: draws[name].T for name in self._problem.scalars}
        counts, one = structure.counts[:, None], np.ones_like(at["sigma2"])
        # The precision of a unit's mean, over that of its mean without any effect.
        kept = at["sigma2"] / (at["sigma2"] + counts * at.get("sigma2_unit", 0))
        kept *= not structure.is_fixed

        z = self._columns @ np.vstack([-beta, -at.get("rho_lag", 0 * one), one])
        if self._problem.error is not None:
            z -= at["rho_error"] * structure.lag(self._problem.error.matrix, z)
        z = structure.without_time_effects(z - ((1 - kept) * structure.means(z))[structure.units])
        for name, spatial in self._filters.items():
            if spatial is not None:
                z -= at[name] * self._transposed_lag(spatial.matrix, z)

        def factor(names: tuple[str, ...]) -> np.ndarray:
            return np.prod([one, *(at[name] for name in names)], axis=0)

        if structure.periods is None:  # the filters act on the units' means alone
            between = sum(factor(names) * (m @ (counts * kept)) for names, m in self._squares)
            diagonal = 1 - 1 / counts + between / counts**2
        else:
            length = sum(factor(names) * m.sum(axis=1)[:, None] for names, m in self._squares)
            if structure.is_two_way:
                total = sum(factor(k) * m.sum(axis=0)[:, None] for k, m in self._terms.items())
                length = length - total**2 / len(counts)
            diagonal = length * (1 - (1 - kept) / counts)
        return normal_given_others(z / at["sigma2"], diagonal[structure.units] / at["sigma2"]).T


def log_likelihood(problem: Problem, draws: xr.Dataset) -> np.ndarray:
    """(draw, row)."""
    return in_batches(_Precision(problem).log_likelihood, draws, len(problem.outcome))
