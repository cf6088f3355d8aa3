"""Predictive distributions: what a family returns, and `predict` turns into a table or draws."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtr, ndtri, stdtrit

from jaxspatial._errors import warn

Summary = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # mean, sd, lower, upper

_BATCH_VALUES = 2**20  # draws × rows worked on at once
_STEP = 1e-3  # of a parameter's standard error, for a derivative
_TOLERANCE = 0.02  # of a row's predictive sd: what the last degree of a polynomial may add
_MOST_NODES = 130


class Predictive(ABC):
    """The joint distribution of the rows asked for, in their order."""

    @abstractmethod
    def summary(self, prob: float, rng: np.random.Generator) -> Summary:
        """Each row's mean, sd, and equal-tailed interval."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, row)."""


def _batches(size: int, width: int) -> Iterator[slice]:
    step = max(1, _BATCH_VALUES // width)
    return (slice(start, min(size, start + step)) for start in range(0, size, step))


def spaced(size: int, count: int) -> np.ndarray:
    """`count` evenly spaced places among `size`, which repeat if there are too few."""
    return np.arange(count) * size // count


class ByDraw(Predictive):
    """A distribution for each of `size` draws of the parameters."""

    size: int

    @abstractmethod
    def given(self, picks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, row): a joint draw for each of these numbers of a parameter draw."""

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.given(spaced(self.size, count), rng)


class Simulated(ByDraw):
    """Any distribution, from one simulation for each draw of the parameters.

    Args:
        simulate: From a generator and the numbers of some draws to the rows' expected outcomes
            and simulated outcomes, each (draw, row).
        size: The number of draws of the parameters.
        count: How many simulations make a table.
        discrete: Whether the ends of an interval must be values that were drawn.
    """

    def __init__(
        self,
        simulate: Callable[[np.random.Generator, np.ndarray], tuple[np.ndarray, np.ndarray]],
        size: int,
        count: int = 1000,
        discrete: bool = False,
    ) -> None:
        self._simulate, self.size, self._count, self._discrete = simulate, size, count, discrete

    def summary(self, prob: float, rng: np.random.Generator) -> Summary:
        means, draws = self._simulate(rng, spaced(self.size, self._count))
        ends = [(1 - prob) / 2, (1 + prob) / 2]
        method = "inverted_cdf" if self._discrete else "weibull"
        lower, upper = np.quantile(draws, ends, axis=0, method=method)  # type: ignore[call-overload]
        return means.mean(axis=0), draws.std(axis=0, ddof=1), lower, upper

    def given(self, picks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._simulate(rng, picks)[1]


class Normal(Protocol):
    """A Gaussian whose mean is `means @ [1, *β]`, and whose noise is then scaled by σ."""

    @property
    def means(self) -> np.ndarray:
        """(row, 1 + term)."""

    @property
    def variances(self) -> np.ndarray:
        """Each row's variance."""

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Joint draws less their mean: (draw, row)."""


class AtEstimates(Predictive):
    """A Gaussian at the estimates, widened by the delta method.

    Args:
        normal: The distribution at some θ, the parameters that do not enter linearly.
        cov: Of β and then θ.
        df: For Student's t in place of the normal.
        inflation: A factor on every variance, for an estimate of σ² that is too small.
    """

    def __init__(
        self,
        normal: Callable[[np.ndarray], Normal],
        beta: np.ndarray,
        theta: np.ndarray,
        sigma2: float,
        cov: np.ndarray,
        df: float = np.inf,
        inflation: float = 1.0,
    ) -> None:
        self._normal, c, cov = normal(theta), np.r_[1, beta], np.nan_to_num(cov)
        self._mean, self._df = self._normal.means @ c, df
        errors, slopes = np.sqrt(np.diag(cov)), [self._normal.means[:, 1:]]
        for k, error in enumerate(errors[len(beta) :]):
            step = _STEP * np.clip(abs(theta[k]), _STEP * error, error)
            step *= -1 if theta[k] > step else 1  # away from any bound, and zero may be one
            moved = normal(theta + step * np.eye(len(theta))[k]) if step else self._normal
            slopes.append((moved.means @ c - self._mean)[:, None] / (step or 1))
        scale = np.where(errors > 0, errors, 1)
        values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
        root = scale[:, None] * vectors * np.sqrt(inflation * np.maximum(values, 0))
        self._spread, self._sigma2 = np.hstack(slopes) @ root, inflation * sigma2

    def summary(self, prob: float, rng: np.random.Generator) -> Summary:
        sd = np.sqrt(self._sigma2 * self._normal.variances + np.sum(self._spread**2, axis=1))
        reach = sd * stdtrit(self._df, (1 + prob) / 2)
        return self._mean, sd, self._mean - reach, self._mean + reach

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        draws = rng.standard_normal((count, self._spread.shape[1])) @ self._spread.T
        for some in _batches(count, 16 * len(self._mean)):
            draws[some] += np.sqrt(self._sigma2) * self._normal.noise(rng, some.stop - some.start)
        if np.isfinite(self._df):
            draws *= np.sqrt(self._df / rng.chisquare(self._df, (count, 1)))
        return self._mean + draws


def mixture_quantile(means: np.ndarray, sds: np.ndarray, p: float) -> np.ndarray:
    """For each column, a quantile of equally likely normals. Newton's method, kept in a bracket."""
    own = means + ndtri(p) * sds
    low, high = own.min(axis=0), own.max(axis=0)
    spread = np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0))
    x, live = np.clip(means.mean(axis=0) + ndtri(p) * spread, low, high), np.arange(len(low))
    for _ in range(60):
        z = (x[live] - means[:, live]) / sds[:, live]
        excess = ndtr(z).mean(axis=0) - p
        density = np.mean(np.exp(-z * z / 2) / sds[:, live], axis=0) / np.sqrt(2 * np.pi)
        high[live], low[live] = np.where(excess > 0, [x[live], low[live]], [high[live], x[live]])
        guess = x[live] - excess / np.maximum(density, 1e-6 / spread[live])
        inside = (guess >= low[live]) & (guess <= high[live])
        guess = np.where(inside, guess, (low[live] + high[live]) / 2)
        moving = np.abs(guess - x[live]) > np.where(inside, 3e-3, 1e-5) * spread[live]
        x[live], live = guess, live[moving]
        if not len(live):
            break
    return x


def _powers(z: np.ndarray, degree: int) -> np.ndarray:
    """Every product of the columns up to a degree, the lower degrees first."""
    every = range(z.shape[1])
    picks = (
        p for d in range(degree + 1) for p in itertools.combinations_with_replacement(every, d)
    )
    return np.column_stack([z[:, list(pick)].prod(axis=1) for pick in picks])


class OverDraws(ByDraw):
    """A Gaussian for each posterior draw.

    Draws of outcomes are exact. A table needs only a few factorizations: means and variances are
    polynomials in θ through some of its draws, of a degree that rises until they settle.

    Args:
        normal: The distribution at some θ, the parameters that do not enter linearly. They should
            be on a scale without bounds, such as a logit.
        beta, theta, sigma2: With a row for each draw.
        own: Each draw's variance of a further independent error, and which rows have one.
    """

    def __init__(
        self,
        normal: Callable[[np.ndarray], Normal],
        beta: np.ndarray,
        theta: np.ndarray,
        sigma2: np.ndarray,
        own: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._own, self.size = own, len(beta)
        self._normal, self._theta, self._sigma2 = normal, theta, sigma2
        self._c = np.column_stack([np.ones(len(beta)), beta])

    def given(self, picks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        found, normal, last = [], None, self._theta[0]
        for s in picks:
            if normal is None or not np.array_equal(last, self._theta[s]):
                normal, last = self._normal(self._theta[s]), self._theta[s]
            noise = np.sqrt(self._sigma2[s]) * normal.noise(rng, 1)[0]
            if self._own is not None:
                noise += np.sqrt(self._own[0][s]) * self._own[1] * rng.standard_normal(len(noise))
            found.append(normal.means @ self._c[s] + noise)
        return np.array(found)

    def _interpolate(self, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each draw's weights on the nodes, and the nodes' means and variances."""
        theta, c, sigma2 = self._theta[picks], self._c[picks], self._sigma2[picks]
        z = theta[:, np.ptp(theta, axis=0) > 0]
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        nodes, normals, weights = list[int](), [], np.zeros((len(z), 0))
        for degree in itertools.count():
            basis, r, _ = qr(_powers(z, degree), mode="economic", pivoting=True)
            basis = basis[:, np.abs(np.diag(r)) > 1e-10 * abs(r[0, 0])]
            left = basis - weights @ basis[nodes]  # what the nodes so far cannot give
            fresh = qr(left.T, mode="r", pivoting=True)[1][: max(0, basis.shape[1] - len(nodes))]
            for s in fresh:
                normal = self._normal(theta[s])
                normals.append((normal.means, normal.variances))
            means, variances = map(np.array, zip(*normals, strict=True))
            old, error = len(nodes), 0.0 if nodes else np.inf
            nodes += fresh.tolist()
            centre = means[0] @ c.mean(axis=0)
            sd2 = np.var(c[:: 1 + len(c) // 50] @ means[0].T - centre, axis=0)
            sd2 += 0 if self._own is None else np.median(self._own[0]) * self._own[1]
            for k, s in enumerate(fresh if old else []):
                gap = (means[old + k] - np.tensordot(weights[s], means[:old], 1)) @ c[s]
                slip = sigma2[s] * (variances[old + k] - weights[s] @ variances[:old])
                total = sd2 + sigma2[s] * variances[old + k] + (1e-9 * centre) ** 2 + 1e-300
                error = max(error, np.max(np.abs(gap) / total**0.5 + np.abs(slip) / total / 2))
            weights = basis @ np.linalg.pinv(basis[nodes])
            # The error is that of the degree before, at the draws where it is worst.
            if error <= _TOLERANCE or not z.size or len(nodes) > _MOST_NODES or degree > 15:
                break
        if z.size and error > 5 * _TOLERANCE:
            warn(
                "The predictions vary too much over the posterior to be interpolated well, so "
                "this table may be off. predict_draws() is exact."
            )
        return weights, means, variances

    def summary(self, prob: float, rng: np.random.Generator) -> Summary:
        picks = spaced(len(self._c), min(len(self._c), 4000))
        weights, means, variances = self._interpolate(picks)
        features = (weights[:, :, None] * self._c[picks, None, :]).reshape(len(picks), -1)
        middle, scaled = features.mean(axis=0), weights * self._sigma2[picks, None]
        if self._own is not None:
            scaled = np.column_stack([scaled, self._own[0][picks]])
            variances = np.vstack([variances, self._own[1]])
        root = np.linalg.qr(features - middle, mode="r") / np.sqrt(len(picks))
        rows, ends = means.shape[1], [(1 - prob) / 2, (1 + prob) / 2]
        few = spaced(len(picks), min(len(picks), max(200, 2_000_000 // rows)))
        table = np.empty((4, rows))
        for some in _batches(rows, len(few)):
            loadings = means[:, some].transpose(0, 2, 1).reshape(len(middle), -1)
            mean, between = middle @ loadings, np.sum((root @ loadings) ** 2, axis=0)
            within = np.maximum(scaled.mean(axis=0) @ variances[:, some], 0)
            table[:2, some], part = (mean, np.sqrt(between + within)), table[2:, some]
            noisy = within > 0
            for columns in np.array_split(np.flatnonzero(~noisy), 1 + len(picks) // len(few)):
                part[:, columns] = np.quantile(features @ loadings[:, columns], ends, axis=0)
            # Fewer draws give the shape, once they are moved to the moments of all.
            centres = (features[few] - features[few].mean(axis=0)) @ loadings[:, noisy]
            centres *= np.sqrt(between[noisy] / np.maximum(centres.var(axis=0), 1e-300))
            spreads = np.maximum(scaled[few] @ variances[:, some][:, noisy], 1e-6 * within[noisy])
            sds = np.sqrt(spreads * (within[noisy] / spreads.mean(axis=0)))
            part[:, noisy] = [mean[noisy] + mixture_quantile(centres, sds, p) for p in ends]
        return table[0], table[1], table[2], table[3]
