"""Predictions from each period's lag model, with errors that are correlated over time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxspatial._errors import listing, warn
from jaxspatial.models.distance.prepare import Panel
from jaxspatial.results.prediction import Request
from jaxspatial.results.predictive import AtEstimates
from jaxspatial.spatial.layers import read_map
from jaxspatial.spatial.outcomes import Moments, Outcomes


class _Normal(NamedTuple):
    means: np.ndarray
    moments: Moments
    over_time: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return self.moments.variances

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.moments.noise(rng, count, self.over_time)


def _with_new_periods(
    params: np.ndarray, cov: np.ndarray, places: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A coefficient that varies over the periods gets a new value like theirs in each new one."""
    varies = np.ptp(places, axis=0) > 0
    values = params[places[:, varies]]
    spread = np.atleast_2d(np.cov(values.T) * (1 + 1 / len(places))) if varies.any() else None
    for _ in range(count):
        own = np.where(varies, len(params) + np.cumsum(varies) - 1, places[0])
        params, places = np.r_[params, values.mean(axis=0)], np.vstack([places, own])
        cov = cov if spread is None else block_diag(cov, spread)
    return params, cov, places


def _error_moments(errors: np.ndarray, new: int) -> tuple[np.ndarray, np.ndarray]:
    """Each period's variance, and a root of their correlations. New periods get the averages."""
    variances = np.mean(errors**2, axis=1)
    fitted = errors @ errors.T / errors.shape[1] / np.sqrt(np.outer(variances, variances))
    usual = max(0, fitted[np.triu_indices(len(fitted), 1)].mean())
    values, vectors = np.linalg.eigh(block_diag(fitted, usual + (1 - usual) * np.eye(new)))
    return np.r_[variances, [variances.mean()] * new], vectors * np.sqrt(np.maximum(values, 0))


def from_estimates(
    panel: Panel, request: Request, params: np.ndarray, cov: np.ndarray, places: np.ndarray
) -> AtEstimates:
    """`places` says which of `params` each period uses: (period, name)."""
    rows = request.rows
    assert rows.times is not None
    assert rows.periods is not None
    new, varies = rows.times[len(places) :], np.ptp(places, axis=0) > 0
    if len(new) and varies.any():
        warn(
            f"The fit has no {listing(np.compress(varies, panel.names))} for the periods "
            f"{listing(new, 4)}. Each was taken to be like those of the fitted periods, with "
            "their mean and variance."
        )
    variances, over_time = _error_moments(panel.errors(params[places]), len(new))
    params, cov, places = _with_new_periods(params, cov, places, len(new))
    system = Outcomes(
        rows,
        request.kind,
        panel.outcome.T.ravel(),
        panel.terms,
        lag=read_map(rows, panel.spatial.matrix, rows.weights),
        variances=(variances[rows.periods],) * 2,
    )
    asked = places[rows.periods[rows.places]]
    linear, columns = np.unique(asked[:, :-1], return_inverse=True)
    spatial = np.unique(asked[:, -1])

    def normal(theta: np.ndarray) -> _Normal:
        values = params.copy()
        values[spatial] = theta
        moments, means = system.at(values[places[:, -1]]), np.zeros((len(asked), 1 + len(linear)))
        means[:, 0] = moments.means[:, 0]
        cells = np.arange(len(asked))[:, None], 1 + columns.reshape(len(asked), -1)
        np.add.at(means, cells, moments.means[:, 1:])
        return _Normal(means, moments, over_time)

    order, rest = np.r_[linear, spatial], panel.outcome.size - places[: len(panel.times)].max() - 1
    matrix, inflation = cov[np.ix_(order, order)], panel.outcome.size / rest
    df = len(panel.times) - 1 if len(new) and varies.any() else len(panel.ids) - len(panel.names)
    return AtEstimates(normal, params[linear], params[spatial], inflation, matrix, df)
