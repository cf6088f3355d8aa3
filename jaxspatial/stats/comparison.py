"""Tests that compare fits, or restrict one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxspatial._errors import InputError, listing, warn
from jaxspatial.data.equations import read_equations
from jaxspatial.inference.fit import Fit
from jaxspatial.stats.common import chi_squared_test

_NOT_COEFFICIENTS = ("sigma2", "sigma2_unit", "sigma2_spatial")


def _check_fits(*fits: Any) -> None:
    if not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("Expected the result of a model's fit().")
    if len({fit.nobs for fit in fits}) > 1:
        raise InputError("The two fits use different numbers of rows.")


def likelihood_ratio(restricted: Fit, full: Fit) -> pd.Series:
    """Test a model against a larger one that contains it.

    If the larger one adds a random effect's variance, which is on its boundary under the null,
    the p-value comes from the usual equal mixture of two chi-squared distributions.
    """
    _check_fits(restricted, full)
    if restricted.loglik is None or full.loglik is None:
        raise InputError("Both fits must have a likelihood.")
    if restricted._likelihood_of != full._likelihood_of:
        raise InputError(
            "The likelihoods are of different data: the outcomes differ, or only one model removes "
            "fixed effects. To compare fixed with random effects, use hausman."
        )
    df, statistic = len(full.params) - len(restricted.params), 2 * (full.loglik - restricted.loglik)
    if df < 1 or statistic < -1e-4:
        raise InputError("The first model is not nested in the second. Give the smaller one first.")
    result = chi_squared_test("likelihood ratio", statistic := max(statistic, 0), df)
    if set(_NOT_COEFFICIENTS) & set(full.params.index) - set(restricted.params.index):
        fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-8)
        result["p_value"] = (result["p_value"] + fewer) / 2
    return result


def wald(fit: Fit, hypothesis: str | Sequence[Any] | Mapping[str, float]) -> pd.Series:
    """Test linear restrictions on one fit.

    Args:
        hypothesis: Parameters that are zero; a dict from parameters to values; or a list of
            `({parameter: coefficient, ...}, value)` pairs.
    """
    _check_fits(fit)
    pair = (
        isinstance(hypothesis, tuple)
        and len(hypothesis) == 2
        and isinstance(hypothesis[0], Mapping)
    )
    parts: Any = [hypothesis] if pair or isinstance(hypothesis, str) else hypothesis
    rules: list[Any] = (
        [({k: 1}, v) for k, v in parts.items()] if isinstance(parts, Mapping) else list(parts)
    )
    rules = [({rule: 1}, 0) if isinstance(rule, str) else rule for rule in rules]
    usage = "hypothesis must be names, a dict of values, or ({name: coefficient}, value) pairs."
    rows = read_equations(rules, list(fit.params.index), "A parameter", usage)
    involved = rows[:, :-1].any(axis=0)
    matrix, used = rows[:, :-1][:, involved], fit.params.index[involved]
    gap = matrix @ fit.params[used].to_numpy() - rows[:, -1]
    cov = matrix @ fit.cov.loc[used, used].to_numpy() @ matrix.T
    scale = np.sqrt(np.diag(cov))
    if (
        not rules
        or not (scale > 0).all()
        or np.linalg.matrix_rank(cov := cov / np.outer(scale, scale)) < len(rules)
    ):
        raise InputError("The restrictions must be independent, and involve estimated parameters.")
    return chi_squared_test("Wald", gap / scale @ np.linalg.solve(cov, gap / scale), len(rules))


def hausman(consistent: Fit, efficient: Fit) -> pd.Series:
    """Test that two fits estimate the same coefficients: fixed effects, then random effects.

    Both covariances are put on the first fit's error variance. Directions in which the second is
    not more precise are left out, with a warning, and the degrees of freedom fall to match.
    """
    _check_fits(consistent, efficient)
    if consistent.loglik is not None and consistent._likelihood_of == efficient._likelihood_of:
        raise InputError(
            "The first fit must use fixed effects or 2SLS. Test spatial terms by likelihood_ratio."
        )
    shared = consistent.params.index.intersection(efficient.params.index)
    names = shared.difference(["Intercept", *_NOT_COEFFICIENTS], sort=False)
    if names.empty:
        raise InputError(f"The fits share no slope: one has {listing(consistent.params.index)}.")
    ratio = consistent.params["sigma2"] / efficient.params["sigma2"] if "sigma2" in shared else 1
    scale = consistent.bse[names].to_numpy()
    cov = (consistent.cov - ratio * efficient.cov).loc[names, names].to_numpy() / np.outer(
        scale, scale
    )
    spread, axes = np.linalg.eigh(cov)
    keep = spread > 1e-9
    if not keep.any():
        raise InputError(
            "The second fit is nowhere more precise. Give the fixed-effects fit first."
        )
    if not keep.all():
        warn(f"The efficient fit is more precise in only {keep.sum()} of {len(names)} directions.")
    gap = (consistent.params - efficient.params)[names].to_numpy() / scale @ axes
    return chi_squared_test("Hausman", np.sum(gap[keep] ** 2 / spread[keep]), int(keep.sum()))
