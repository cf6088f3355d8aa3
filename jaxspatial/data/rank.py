"""Finding collinear columns, whatever their scale and mean."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jaxspatial._errors import InputError, listing
from jaxspatial.data.formula import INTERCEPT

_TOLERANCE = 1e-7  # of a centred column's length, left over after the columns before it


def find_dependence(columns: pd.DataFrame) -> tuple[str, list[str]] | None:
    """The first column that those before it determine, and the ones that do."""
    names, values = list(columns.columns), columns.to_numpy(dtype=float, copy=True)
    size = np.abs(values).max(axis=0)
    for k in np.flatnonzero(size == 0)[:1]:
        return names[k], []
    values /= size
    means = np.zeros(len(names))
    if names[0] == INTERCEPT:
        means[1:] = values[:, 1:].mean(axis=0)
        values -= means
        for k in np.flatnonzero(np.abs(values).max(axis=0) < 1e-14)[:1]:
            return names[k], [INTERCEPT]
    lengths = np.linalg.norm(values, axis=0)
    r = np.asarray(np.linalg.qr(values / lengths, mode="r"))
    for k in np.flatnonzero(np.abs(np.diag(r)) < _TOLERANCE)[:1]:
        loadings = solve_triangular(r[:k, :k], r[:k, k])
        involved = np.abs(loadings) > 1e-5
        offset = means[k] - lengths[k] * (loadings / lengths[:k]) @ means[:k]
        involved[0] |= abs(offset) > 1e-7
        return names[k], [names[j] for j in np.flatnonzero(involved)]
    return None


def check_full_rank(columns: pd.DataFrame, advice: str = "Remove one of them.") -> None:
    """Refuse collinear columns, naming them."""
    found = find_dependence(columns)
    if found is None:
        return
    name, others = found
    if not others:
        raise InputError(f"{name!r} is zero in every row. Remove it.")
    if others == [INTERCEPT]:
        raise InputError(f"{name!r} is constant, so it is collinear with the Intercept. {advice}")
    raise InputError(f"{name!r} is collinear with {listing(others, 12)}. {advice}")
