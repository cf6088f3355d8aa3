"""Directions in which a likelihood rises for ever, because some outcomes are only bounded."""

import numpy as np
from scipy.linalg import null_space

_TRIED_FIRST = 2000  # rows, among which overlap is nearly always found


def _separating(signed: np.ndarray) -> np.ndarray | None:
    """A b with `signed @ b` nowhere negative and somewhere positive, if there is one."""
    from scipy.optimize import linprog

    if len(signed) > 2 * _TRIED_FIRST:
        some = signed[:: len(signed) // _TRIED_FIRST]
        if np.linalg.matrix_rank(some) == some.shape[1] and _separating(some) is None:
            return None
    found = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return found.x if found.status == 0 and (signed @ found.x).max() > 1e-5 else None


def separating_direction(x: np.ndarray, side: np.ndarray) -> np.ndarray | None:
    """A b for which `x @ b` is not all zero, and each entry is zero or has its row's `side`.

    `side` is −1, 0 or 1, and the columns of `x` are of about unit size.
    """
    inner = x[side == 0]
    free = null_space(inner.T @ inner, 1e-12) if len(inner) else np.eye(x.shape[1])
    if free.size == 0 or (found := _separating((side[:, None] * x)[side != 0] @ free)) is None:
        return None
    return free @ found
