"""A symmetric matrix's extreme eigenvalues, by Lanczos's method from a random start."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

from jaxspatial._progress import set_up

_SLACK = 0.0029  # of an eigenvalue, by which its bound exceeds it
_CHANCE = 1e-4  # that a bound is none
_STEPS_A_ROUND, _MOST_ROUNDS = 20, 100


def _ritz_ranges(matrix: sparse.csr_array) -> Iterator[tuple[float, float]]:
    """The extreme Ritz values after each round of steps. It ends once they are eigenvalues."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside, is_exact = 0 * vector, [], [0.0], False
    while not is_exact:
        for _ in range(_STEPS_A_ROUND):
            image = matrix @ vector - beside[-1] * previous
            diagonal.append(float(np.einsum("i,i", image, vector)))
            image -= diagonal[-1] * vector
            beside.append(float(np.sqrt(np.einsum("i,i", image, image))))
            if is_exact := beside[-1] <= 1e-10 * max(beside):
                break
            previous, vector = vector, image / beside[-1]
        values = eigvalsh_tridiagonal(diagonal, beside[1:-1])
        yield float(values[0]), float(values[-1])


def ritz_range(matrix: sparse.csr_array, rounds: int = 6) -> tuple[float, float]:
    """The extreme eigenvalues, from slightly inside."""
    return list(islice(_ritz_ranges(matrix), rounds))[-1]


def enclosed_range(matrix: sparse.csr_array, signs: list[int], norm: float) -> list[float] | None:
    """For each sign, a bound within 0.3% on the eigenvalues of sign·matrix; None if that is slow.

    After k steps a Ritz value falls short by over ε of the spectrum's length with a chance of at
    most 1.648·√N·exp(−√ε(2k − 1)), whatever the spectrum (Kuczyński and Woźniakowski, 1992).
    """
    exponent = np.log(1.648 * matrix.shape[0] ** 0.5 / _CHANCE)
    with set_up("the bounds of rho", unit="round") as advance:
        for rounds, (low, high) in enumerate(_ritz_ranges(matrix), 1):
            ends = [high if sign > 0 else -low for sign in signs]
            bounds = [min(end * (1 + _SLACK), norm) for end in ends]
            short = 1.01 * (high - low) * (exponent / (2 * rounds * _STEPS_A_ROUND - 1)) ** 2
            if all(
                min(end + short, norm) <= bound for end, bound in zip(ends, bounds, strict=True)
            ):
                return bounds
            if rounds == _MOST_ROUNDS:
                return None
            advance()
    return bounds if min(ends) > 0 else None
