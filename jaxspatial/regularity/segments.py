"""Deciding a polynomial condition on a straight line.

Roots and logs of a line are not polynomials, so this uses a different bound. Between two points
the matrix differs from their linear interpolation by at most an eighth of its largest second
derivative, and halving the interval quarters that.
"""

from typing import Any

import numpy as np

from jaxspatial.regularity.conditions import ROUNDING, TINY, Polynomial, is_positive
from jaxspatial.regularity.findings import Findings


def bend_bounds(condition: Polynomial, ends: Any, xp: Any = np) -> Any:
    """For each term, a bound on |second derivative| as the position runs from 0 to 1."""
    length, nearest = xp.abs(ends[1] - ends[0]), xp.abs(ends).min(axis=0)
    value, slope, bend = np.ones(len(condition.powers)), 0.0, 0.0
    sizes = xp.abs(xp.array(condition.transform(ends, xp))).max(axis=1)
    for k, (root, p) in enumerate(
        zip(condition.roots, np.transpose(condition.powers), strict=True)
    ):
        # Bounds on u and its derivatives, then on u^p by the chain rule, then the product rule.
        u0, u1, u2 = sizes[k], length[k], 0.0
        if root != 1:
            u1 = (root or 1) * nearest[k] ** (root - 1) * length[k]
            u2 = (1 - root) * u1 * length[k] / nearest[k]
        below = p * u0 ** np.maximum(p - 1, 0)
        f0, f1 = u0**p, below * u1
        f2 = below * u2 + p * (p - 1) * u0 ** np.maximum(p - 2, 0) * u1**2
        value, slope, bend = (
            value * f0,
            slope * f0 + value * f1,
            bend * f0 + 2 * slope * f1 + value * f2,
        )
    return bend


def magnitudes_of(coefficients: Any, xp: Any = np) -> Any:
    """|C|, which bounds ±C and fills in no direction in which a restriction makes C singular."""
    if coefficients.shape[-1] == 1:
        return xp.abs(coefficients)
    spread, axes = xp.linalg.eigh(coefficients)
    return (axes * xp.abs(spread)[..., None, :]) @ axes.swapaxes(-1, -2)


def decide_segments(
    condition: Polynomial, betas: np.ndarray, segments: np.ndarray, found: Findings
) -> None:
    """Record in `found` which parameter vectors violate the condition on a segment, and where."""
    coefficients = condition.coefficients(betas)
    norms = np.linalg.norm(coefficients, axis=(2, 3))
    magnitudes = magnitudes_of(coefficients)
    doubtful = found.open
    if condition.parabola is not None:  # a bend that is not negative settles it everywhere
        doubtful &= condition.parabola[-1, 0] + betas @ condition.parabola[-1, 1:] < 0
    stack = [(np.flatnonzero(doubtful), ends) for ends in segments]
    while stack:
        rows, ends = stack.pop()
        rows = rows[found.spend(rows)]
        if rows.size == 0:
            continue
        monomials = condition.monomials(ends)
        values = np.moveaxis(np.tensordot(coefficients[rows], monomials, (1, 1)), -1, 0)
        allowance = ROUNDING * np.abs(monomials) @ norms[rows].T + TINY
        for point, good in zip(ends, is_positive(values, allowance), strict=True):
            found.refute(rows[~good], point)
        gap = np.tensordot(magnitudes[rows], bend_bounds(condition, ends) / 8, (1, 0))
        rows = rows[~is_positive(values - gap, allowance).all(axis=0)]
        if rows.size:
            middle = ends.mean(axis=0)
            stack += [(rows, np.array([end, middle])) for end in ends]
