"""A lag model's map and rows in natural units, and the same as the library is shown them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse

import jaxspatial as js
from stress import dense_regression as dense


def draw_map(problem, n, periods):
    """W as given and as used, its spectrum and range, and W between rows."""
    given = problem.graph(n).toarray()
    standardize = problem.choose("standardize", [True, False], [2, 1])
    sums = given.sum(axis=1, keepdims=True)
    w = given / np.where(sums > 0, sums, 1) if standardize else given
    roots, (unit, time) = dense.eigenvalues(w), np.divmod(np.arange(n * periods), periods)
    found = {"given": given, "w": w, "standardize": standardize, "roots": roots}
    found |= {"limits": dense.bounds(w, roots), "rows": np.kron(w, np.eye(periods))}
    return SimpleNamespace(**found, unit=unit, time=time, periods=periods)


def build(problem, formula, space, columns, **options):
    """The model on shuffled rows, with text for ids and any units; and those units by name."""
    units = {name: problem.scale(f"unit_{name}") for name in [*columns, "w"]}
    ids = np.array([f"u{k}" for k in range(len(space.w))])
    order = problem.rng.permutation(len(ids))
    matrix = sparse.csr_array(units["w"] * space.given[np.ix_(order, order)])
    table = {name: units[name] * values for name, values in columns.items()}
    table = pd.DataFrame({"id": ids[space.unit], "year": space.time, **table})
    model = js.SpatialRegression(
        formula,
        table.sample(frac=1, random_state=problem.seed),
        weights=js.Weights.from_sparse(matrix, ids=ids[order]),
        unit="id",
        time="year" if space.periods > 1 else None,
        standardize=space.standardize,
        **options,
    )
    return model, units | ({"w": 1.0} if space.standardize else {})


def coefficient(post, term, units):
    """A term's draws in natural units."""
    source = term.removeprefix("W_")
    unit = units["y"] / units.get(source, 1) / (units["w"] if source != term else 1)
    return post["beta"].sel(term=term).to_numpy() / unit
