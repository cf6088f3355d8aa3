"""Weights and a spatial parameter, for the families that start from a lag model."""

import numpy as np
import pandas as pd
from scipy import sparse

import jaxspatial as js


class Map:
    """`matrix` is the W that a model uses, over `unit`. `options` give it to a model."""

    def __init__(self, problem, n, **kinds):
        self.n, self.links = n, problem.graph(n, **kinds)
        self.standardize = problem.choose("standardize", (True, False), (3, 1))
        self.scale, sums = problem.scale("scale of W"), self.links.sum(axis=1)
        divisors = np.maximum(sums, 1) if self.standardize else np.full(n, sums.max())
        self.matrix = sparse.csr_array(sparse.diags_array(1 / divisors) @ self.links)
        self.unit = 1.0 if self.standardize else self.scale * sums.max()
        self.ids = np.array([f"u{k}" for k in problem.rng.permutation(n)])
        order = problem.rng.permutation(n)
        self.weights = js.Weights.from_sparse(
            self.scale * self.links[order][:, order], ids=self.ids[order]
        )
        self.options = {"weights": self.weights, "unit": "id", "standardize": self.standardize}

    def rho(self, problem, nearest=0.995):
        """For `matrix`, up to this share of a bound. Without loops, W's bounds are a convention."""
        if problem.facts["graph"] == "directed":
            return problem.between("rho", -0.5, 0.5)
        data = pd.DataFrame({"id": self.ids, "y": problem.rng.standard_normal(self.n)})
        low, high = js.SpatialRegression("y ~ 1", data, **self.options).bounds["rho_lag"]
        bound = self.unit * problem.choose("side", (low, high), (1, 3))
        share = 1 - problem.log_uniform("gap to the bound", 1 - nearest, 1)
        return problem.note("rho", share * bound)

    def table(self, rng, **columns):
        """A shuffled long table from columns of shape (unit,) or (unit, period)."""
        periods = next(iter(columns.values())).size // self.n
        keys = {"id": self.ids.repeat(periods), "t": np.tile(np.arange(periods), self.n)}
        table = pd.DataFrame({**keys, **{name: x.ravel() for name, x in columns.items()}})
        return table.iloc[rng.permutation(len(table))]


def residuals(x, y):
    basis = np.linalg.qr(x)[0]
    return y - basis @ (basis.T @ y)


def lm_error_after_lag(w, g, x, beta, e):
    """Anselin's statistic from dense matrices, where g is W(I − ρW)⁻¹."""
    s2, signal = np.mean(e**2), residuals(x, g @ x @ beta)
    information = signal @ signal / s2 + np.sum(g * (g + g.T)) - 2 * np.trace(g) ** 2 / len(e)
    variance = np.sum(w * (w + w.T)) - np.sum((w + w.T) * g) ** 2 / information
    return (e @ w @ e / s2) ** 2 / variance
