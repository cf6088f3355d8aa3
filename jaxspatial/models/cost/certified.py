"""From chains on the finite sets to draws of β and Σ that are regular on the whole region.

Leaving out the states of a Markov chain that fall outside a set gives a chain whose stationary
distribution is the first one's restricted to that set. So the finite sets affect speed only.
"""

import jax
import numpy as np

from jaxspatial._errors import InputError
from jaxspatial.inference.chains import Chains
from jaxspatial.inference.sampler import Arrays
from jaxspatial.kernels.noise import bartlett_factors
from jaxspatial.models.cost.likelihood import Likelihood
from jaxspatial.models.cost.theory import Theory

_MOST_WASTE = 50  # states run for each one asked for


def certified_draws(
    chains: Chains, draws: int, thin: int, theory: Theory | None
) -> tuple[Arrays, Arrays]:
    """Run until every chain has `draws` certified states."""
    if theory is None or not theory.unsettled:
        return chains.draw(draws, thin)
    batches, masks, fewest, done = [], [], 0, 0
    while fewest < draws:
        if done > _MOST_WASTE * max(fewest, 20):
            raise InputError(
                f"Only {fewest:,} of {done:,} states that pass the grid are regular between its "
                "points. Raise resolution."
            )
        count = min(int((draws - fewest) * 1.1 * (done + 1) / (fewest + 1)) + 5, max(draws, 200))
        batches.append(chains.draw(count, thin))
        beta = batches[-1][0]["beta"]
        admitted = theory.admits(beta.reshape(-1, beta.shape[2]), theory.unsettled)
        masks.append(admitted.reshape(beta.shape[:2]))
        fewest, done = int(np.hstack(masks).sum(axis=1).min()), done + count
    rows = (
        np.arange(chains.count)[:, None],
        np.argsort(~np.hstack(masks), 1, stable=True)[:, :draws],
    )
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[rows], *batches)


def draw_sigma(likelihood: Likelihood, beta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Σ given each β, which is inverse Wishart(T, E′E)."""
    form, points, n = likelihood.form, likelihood.points, likelihood.equations
    origin, flat = likelihood.frame.origin, beta.reshape(-1, beta.shape[-1])
    fitted, design = form.linearize(origin, points)
    step, squares = max(1, 2**20 // fitted.size), []
    for start in range(0, len(flat), step):
        some = flat[start : start + step]
        if form.is_linear:
            means = fitted + np.tensordot(some - origin, design, (1, 2))
        else:
            cost, shares, _ = form.derivatives(some, points)
            means = form.responses(points, shares, cost)
        errors = likelihood.responses - means
        squares.append(errors.swapaxes(1, 2) @ errors)
    factors = bartlett_factors(rng, (len(flat),), likelihood.rows, n)
    root = np.linalg.solve(factors, np.linalg.cholesky(np.concatenate(squares)).swapaxes(1, 2))
    return (root.swapaxes(1, 2) @ root).reshape(*beta.shape[:2], n, n)
