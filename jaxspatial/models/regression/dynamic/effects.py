"""Impacts in the short run, in the long run and period by period.

A change in x moves the outcome h periods later by Aʰ(I − ρW)⁻¹(βI + θW), where A has the roots as
its eigenvalues. Over all periods that adds up to ((1 − τ)I − (ρ + η)W)⁻¹(βI + θW).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxspatial._errors import check_choice, check_probability, warn
from jaxspatial.models.regression import effects
from jaxspatial.models.regression.dynamic import density, quadrature
from jaxspatial.models.regression.dynamic.prepare import Panel
from jaxspatial.models.regression.dynamic.quadrature import Rule
from jaxspatial.models.regression.dynamic.spectrum import Spectrum
from jaxspatial.models.regression.dynamic.stability import radius
from jaxspatial.results.predictive import spaced

_STEP = 1e-3  # of a standard error, for a derivative
_TOLERANCE = 1e-5  # of the largest response
_CHECKED = 8  # vectors of parameters at which a rule is checked

OfParameters = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of β and (ρ, τ, η), in rows


def delta_method(
    panel: Panel, params: pd.Series, cov: np.ndarray, function: OfParameters
) -> tuple[np.ndarray, np.ndarray]:
    """A function's values at the estimates, and their standard errors."""
    se = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / se / se[:, None])
    steps = _STEP * (se[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T
    points = pd.DataFrame(
        params.to_numpy() + np.vstack([0 * se, steps, -steps]), None, params.index
    )
    found = function(points[panel.terms].to_numpy(), panel.theta(points))
    return found[0], np.linalg.norm(np.subtract(*np.split(found[1:], 2)), axis=0) / (2 * _STEP)


def stability_of_fit(panel: Panel, params: pd.Series, cov: np.ndarray, prob: float) -> pd.Series:
    """The largest root with its interval. Both ends of a real spectrum may give it."""
    reach = ndtri((1 + check_probability("prob", prob)) / 2)
    value, se = delta_method(panel, params, cov, lambda _, theta: radius(panel.spectrum, theta))
    row = {"radius": value, "se": se, "lower": max(value - reach * se, 0)}
    return pd.Series(row | {"upper": value + reach * se, "stable": bool(value < 1)}, dtype=object)


def impacts(panel: Panel, horizon: str, beta: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(vector, label). The long run is a static model's, with every coefficient over 1 − τ."""
    check_choice("horizon", horizon, ("short", "long"))
    rho, tau, eta = theta.T
    if horizon == "short":
        return effects.impacts(panel.static, beta, rho)
    problem = replace(panel.static, has_lag=panel.spatial is not None)
    return effects.impacts(problem, beta / (1 - tau)[:, None], (rho + eta) / (1 - tau))


def _paths(theta: np.ndarray, periods: int, rule: Rule) -> np.ndarray:
    """A functional of AʰS and of AʰSW, for S = (I − ρW)⁻¹: (vector, h, 2)."""
    found, sums = [], np.column_stack([rule.weights, rule.weights * rule.nodes])
    for part in np.array_split(theta, 1 + len(theta) * len(rule.nodes) // 2**18):
        a, term = density.roots(part, rule.nodes), 1 / (1 - part[:, :1] * rule.nodes)
        by_period = []
        for _ in range(periods + 1):
            by_period.append((term @ sums).real)
            term = term * a
        found.append(np.stack(by_period, axis=1))
    return np.concatenate(found)


def _settled(rule_of: Callable[[int], Rule], highest: int, theta: np.ndarray, periods: int) -> Rule:
    """A short rule whose paths do not move when its order doubles."""
    paths = partial(_paths, theta[spaced(len(theta), _CHECKED)], periods)
    order, rule = quadrature.ORDERS[0], rule_of(quadrature.ORDERS[0])
    values = paths(rule)
    while True:
        order, rule, before = 2 * order, rule_of(2 * order), values
        values = paths(rule)
        size = np.abs(values).max(axis=1, keepdims=True)
        size = np.maximum(size, 1e-3 * size[..., :1] * np.abs(rule.nodes).max())
        if (np.abs(values - before) <= 100 * _TOLERANCE * size).all():
            break
        if order >= highest:
            warn("The responses far ahead did not settle, and may be inaccurate. Lower periods.")
            break
    return quadrature.shortened(rule, paths, _TOLERANCE * size)


def responses(
    panel: Panel, periods: int, cumulative: bool, beta: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """(vector, label, period), for the labels of `impacts`."""
    problem, spectrum = panel.static, panel.spectrum
    if panel.spatial is None and problem.durbin:
        spectrum = Spectrum(problem.spatial, panel.n)
    terms, slopes = effects.impact_labels(problem).unique("term"), problem.lagged_slopes
    own = beta[:, problem.regressors.columns.get_indexer(terms)]
    lagged = np.zeros(own.shape)
    lagged[:, terms.get_indexer(slopes)] = beta[:, beta.shape[1] - len(slopes) :]
    rules = spectrum.trace, lambda order: spectrum.level(order).rule()
    direct, total = (
        np.stack([own, lagged], axis=2)
        @ _paths(theta, periods, _settled(rule, spectrum.highest_order, theta, periods)).swapaxes(
            1, 2
        )
        for rule in rules
    )
    direct = direct / panel.n
    values = np.stack([direct, total - direct, total], axis=2).reshape(len(beta), -1, periods + 1)
    return values.cumsum(axis=2) if cumulative else values


def response_labels(panel: Panel, periods: int) -> pd.MultiIndex:
    """(term, impact, period)."""
    terms = effects.impact_labels(panel.static).unique("term")
    levels = [terms, effects.KINDS, range(periods + 1)]
    return pd.MultiIndex.from_product(levels, names=["term", "impact", "period"])
