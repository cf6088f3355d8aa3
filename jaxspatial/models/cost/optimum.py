"""The constrained maximum of the likelihood, and a well-placed interior point.

The conditions are imposed at finitely many points. The certificate then either proves the
solution regular or returns violating points, which are added before solving again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxspatial._errors import InputError, listing
from jaxspatial.models.cost.likelihood import Likelihood
from jaxspatial.models.cost.theory import Theory
from jaxspatial.regularity import barrier
from jaxspatial.regularity.certificate import deepen, is_provable, search
from jaxspatial.regularity.constraints import Constraints

# Standard errors kept in hand where points alone prove nothing, so that a proof can finish.
_MARGIN = 2e-5
_ROUNDS = 40
_STARTS = 8


class Optimum(NamedTuple):
    """In θ. `spread` is a root of a rough posterior covariance about `inside`."""

    mode: np.ndarray
    inside: np.ndarray
    spread: np.ndarray
    price_of_proof: float  # log-likelihood given up, against the first finite set of points
    constraints: Constraints  # that set, with the points that the certificate added


def _find_inside(constraints: Constraints, theta: np.ndarray, theory: Theory) -> np.ndarray:
    inside = barrier.find_inside(constraints, theta, constraints.holds)
    if inside is None:
        raise InputError(
            f"The region has no regular interior: no parameters meet {listing(theory.names)} "
            "strictly on all of it. Shrink the region, or drop a condition or restriction."
        )
    return inside


def solve(
    likelihood: Likelihood, constraints: Constraints, inside: np.ndarray, last: float = 1e-8
) -> list[tuple[float, np.ndarray]]:
    """The central path from an inside point; its last entry is the optimum."""
    # The likelihood has logarithmic tails, so a heavier barrier would push θ off to infinity.
    weight = min(likelihood.size, likelihood.rows / 2) / barrier.count_walls(constraints, inside)
    return list(barrier.follow(likelihood, constraints, inside, weight, min(weight, last)))


def _starts(
    likelihood: Likelihood, constraints: Constraints, inside: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Constrained least squares under the unrestricted Σ, and then under random ones.

    The regular set is convex but the likelihood is not concave: it can have a local maximum for
    each choice of which equations to fit worst.
    """
    errors, design = likelihood.whitened(np.zeros(likelihood.size))
    n, walls = likelihood.equations, barrier.count_walls(constraints, inside)
    rng, mix = np.random.default_rng(0), np.eye(n)
    for _ in range(count):
        flat = (mix.T @ design).reshape(-1, likelihood.size)
        bowl = barrier.Quadratic(-(errors @ mix).ravel() @ flat, flat.T @ flat)
        heavy = max(bowl.value(inside), likelihood.size) / walls
        *_, (_, start) = barrier.follow(bowl, constraints, inside, heavy, likelihood.size / walls)
        yield start
        scales = np.exp(1.5 * rng.standard_normal(n))
        mix = np.linalg.qr(rng.standard_normal((n, n)))[0] * scales / np.median(scales)


def _add_violations(constraints: Constraints, theta: np.ndarray, theory: Theory) -> bool:
    """Impose each condition where θ violates it. False if there is no such place."""
    beta, added = constraints.frame.beta(theta), False
    for condition in theory.conditions:
        if not is_provable(condition, theory.cells):
            continue
        found = search([condition], beta[None], theory.cells)
        if not found.open[0]:
            point = found.point[0]
            points = np.array([point, deepen(condition, beta, point, theory.cells)])
            constraints.add(condition, points, _MARGIN)
            added = True
    return added


def find_optimum(likelihood: Likelihood, theory: Theory) -> Optimum:
    """Maximise over the parameters that are regular on the region."""
    zero, frame = np.zeros(likelihood.size), likelihood.frame
    constraints = theory.constraints(frame, _MARGIN)
    inside, first = _find_inside(constraints, zero, theory), None
    starts = _starts(likelihood, constraints, inside, 1 if constraints.holds(zero) else _STARTS)
    paths = [solve(likelihood, constraints, start, last=1e-4) for start in starts]
    inside = min(paths, key=lambda path: likelihood.value(path[-1][1]))[0][1]
    for _ in range(_ROUNDS):
        path = solve(likelihood, constraints, inside)
        (weight, inside), mode = path[0], path[-1][1]
        first = likelihood.value(mode) if first is None else first
        if not (
            _add_violations(constraints, mode, theory)
            | _add_violations(constraints, inside, theory)
        ):
            break
        inside = _find_inside(constraints, inside, theory)

    # The unrestricted maximum if it is regular; otherwise the nearest provable point inward.
    shares = np.r_[0, np.geomspace(1e-6, 1, 25)][:, None]
    candidates = np.vstack([zero, mode + shares * (inside - mode)])
    for candidate in candidates:
        if theory.admits(frame.beta(candidate)[None])[0]:
            break
    else:
        raise InputError("No estimate could be shown regular on this region. Try a smaller one.")
    precision = likelihood.derivatives(inside)[1][-1]
    precision = precision + weight * barrier.barrier_derivatives(constraints, inside)[1]
    spread = np.linalg.inv(np.linalg.cholesky(precision)).T
    price = max(0.0, likelihood.value(candidate) - (first or 0.0))
    return Optimum(candidate, inside, spread, price, constraints)
