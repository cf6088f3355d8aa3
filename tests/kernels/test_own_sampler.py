"""The example's posterior, against importance sampling with β and v integrated out densely."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_sampler.py"


@pytest.mark.slow
def test_the_example_has_the_exact_posterior(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["own_sampler.py", str(tmp_path)])
    run = runpy.run_path(str(EXAMPLE))
    seen, table, w = run["seen"], run["table"], run["w"]
    x, y = run["x"][seen], run["y"][seen]
    assert run["converged"].all()
    assert not run["divergent"].any()
    assert (table["r_hat"] < 1.02).all()
    assert not w.islands
    prior = linalg.pinvh(np.diag(w.sparse.sum(axis=1)) - w.sparse.toarray(), rtol=1e-10)
    among = prior[seen][:, seen]

    def given(logs):
        """The log-density, a first and second moment of each parameter, and v's mean."""
        factor = linalg.cho_factor(np.exp(logs[1]) * among + np.exp(logs[0]) * np.eye(len(y)))
        solved = linalg.cho_solve(factor, np.column_stack([x, y]))
        spread = np.linalg.inv(x.T @ solved[:, :-1])
        beta = spread @ x.T @ solved[:, -1]
        pull = solved @ np.r_[-beta, 1]
        height = (np.linalg.slogdet(spread)[1] - y @ pull - np.sum((logs + 4) ** 2)) / 2
        height -= np.log(np.diag(factor[0])).sum()
        squares = np.r_[beta**2 + np.diag(spread), logs**2]
        return height, np.r_[beta, logs], squares, np.exp(logs[1]) * (prior[:, seen] @ pull)

    logs = run["draws"].reshape(-1, len(table))[:, -2:]
    proposal = stats.multivariate_t(logs.mean(axis=0), 1.3 * np.cov(logs.T), df=6, seed=0)
    points = proposal.rvs(1000)
    heights, *moments = map(np.array, zip(*map(given, points), strict=True))
    shares = np.exp((ratios := heights - proposal.logpdf(points)) - ratios.max())
    shares /= shares.sum()
    assert shares @ shares < 1 / 400
    mean, square, effects = (shares @ values for values in moments)
    sd, error = np.sqrt(square - mean**2), np.sqrt(shares @ shares + 1 / table["ess"])
    assert (np.abs(table["mean"] - mean) < 4 * sd * error).all()
    assert (np.abs(table["sd"] / sd - 1) < 4 * error / np.sqrt(2)).all()
    assert (np.abs(run["mean"] - effects) < 4 * error.max() * run["effects"].std(axis=(0, 1))).all()
