"""Graphs, data and dense algebra that several test files share."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import jaxspatial as js
from jaxspatial.cases.registry import Gathered
from jaxspatial.diagnostics.convergence import effective_size, quantiles_with_errors


def archipelago(side=5, weighted=False):
    """An island listed first, a lattice, a path, a pair and two more islands."""
    blocks = [
        sparse.csr_array((1, 1)),
        js.Weights.lattice(side, side + 1, "queen").sparse,
        js.Weights.lattice(1, 2 * side).sparse,
        js.Weights.lattice(1, 2).sparse,
        sparse.csr_array((2, 2)),
    ]
    upper = sparse.triu(sparse.block_diag(blocks), format="csr")
    if weighted:
        upper.data = np.random.default_rng(0).uniform(0.3, 3, upper.nnz)
    return js.Weights.from_sparse(upper + upper.T, [f"u{k}" for k in range(upper.shape[0])])


def car_covariance(weights):
    """L⁺ by dense algebra, with a unit variance for each island."""
    w = weights.sparse.toarray()
    degree = w.sum(axis=1)
    return np.linalg.pinv(np.diag(degree + (degree == 0)) - w, hermitian=True, rcond=1e-11)


def iv_data(weights, seed=0):
    """An exogenous w, two endogenous regressors x1 and x2, and three instruments."""
    rng, n = np.random.default_rng(seed), weights.n
    w, z1, z2, z3 = rng.standard_normal((4, n))
    omega = [[1.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.0]]
    u, e1, e2 = rng.multivariate_normal(np.zeros(3), omega, n, method="cholesky").T
    v = np.linalg.cholesky(car_covariance(weights) + 1e-9 * np.eye(n)) @ rng.standard_normal(n)
    x1, x2 = 1 + 0.5 * w + 1.2 * z1 + 0.6 * z3 + e1, -2 + 1.4 * z2 - 0.6 * z3 + e2
    y = 2 + 0.5 * w - x1 + 0.7 * x2 + v + u
    return pd.DataFrame(
        {"id": weights.ids, "y": y, "w": w, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "z3": z3}
    )


def small_models():
    """One small model of each Bayesian family."""
    return {name: build() for name, build in Gathered(lambda family: family.small).items()}


def slow_unless(quick, names):
    """Test parameters, all marked slow but the quick ones."""
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


def run_python(*args, **options):
    """A new interpreter that finds the same packages."""
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **options.pop("env", {})}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, args)], env=env, **pipes, **options)


def z_limit(comparisons, false_alarm=1e-3):
    """The largest |z| that chance explains among this many comparisons."""
    return stats.norm.isf(false_alarm / 2 / comparisons)


def assert_same_posterior(one, other):
    """Both converged, and all their 10%, 50% and 90% points agree within Monte Carlo error.

    Chains that do not mix have errors so large that they would agree with anything.
    """
    assert one.convergence_problems() == []
    assert other.convergence_problems() == []
    (names, a), (other_names, b) = one._flatten(None), other._flatten(None)
    assert list(names) == list(other_names)
    (qa, ea), (qb, eb) = (quantiles_with_errors(x, (0.1, 0.5, 0.9)) for x in (a, b))
    z = np.abs(qa - qb) / np.hypot(ea, eb)
    assert z.max() < z_limit(z.size), pd.DataFrame(z, index=names).round(1)


def assert_mean(draws, expected):
    """Draws of shape (chain, draw, ...) have this mean, within Monte Carlo error."""
    draws = np.asarray(draws)
    x = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
    error = x.std(axis=(1, 2)) / np.sqrt(effective_size(x))
    z = np.abs(x.mean(axis=(1, 2)) - np.ravel(expected)) / error
    assert z.max() < z_limit(z.size), z.round(1)
