"""Tests on the residuals of a `SpatialRegression` fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from jaxspatial._errors import InputError
from jaxspatial.diagnostics.residual_tests import heteroskedasticity, remaining_error
from jaxspatial.diagnostics.residuals import ResidualView
from jaxspatial.stats.common import chi_squared_test, normal_test


def _view(fit: Any, test: str, structures: tuple[str, ...]) -> ResidualView:
    if not hasattr(fit, "_residual_view"):
        raise InputError(f"{test} needs the result of SpatialRegression(...).fit().")
    view: ResidualView = fit._residual_view()
    if view.structure not in structures:
        raise InputError(
            f"{test} applies to {' or '.join(structures)} data, without fixed effects."
        )
    return view


def _matrix(view: ResidualView, test: str) -> sparse.csr_array:
    if view.matrix is None:
        raise InputError(f"{test} needs weights. Pass weights= to the model, beside lag=False.")
    return view.matrix


def moran_residuals(fit: Any) -> pd.Series:
    """Moran's I of the residuals of a model with no lag or error term.

    For rows nested in districts it uses each district's mean residual. The moments allow for the
    estimated coefficients. They are exact under normal errors for a cross-section, and for
    districts they are first-order, allowing for unequal sizes and any random effect.
    """
    view = _view(fit, "moran_residuals", ("cross-section", "nested"))
    if view.lag is not None or view.has_error_term:
        raise InputError(
            "moran_residuals needs a model with lag=False. For a lag model, use lm_tests."
        )
    w, counts = _matrix(view, "moran_residuals"), np.bincount(view.units)
    average = sparse.csr_array((1 / counts[view.units], (view.units, np.arange(len(view.units)))))
    e, u = average @ (view.outcome - view.trend), (w + w.T) / 2
    # The residuals' covariance is diag(d) − LL′.
    d = (view.sigma2 / counts + view.sigma2_unit) / view.sigma2
    means = average @ view.design
    kept = (counts * d) ** -0.5  # of each district's mean, in generalised least squares
    triangle = np.linalg.qr(view.design - ((1 - kept)[:, None] * means)[view.units], mode="r")
    low = solve_triangular(triangle, means.T, trans="T").T

    def trace_of_square(m: sparse.csr_array) -> float:
        ml = m @ low
        return d @ (m.power(2) @ d) - 2 * np.sum(d[:, None] * ml**2) + np.sum((low.T @ ml) ** 2)

    identity, total = sparse.eye_array(len(d), format="csr"), d.sum() - np.sum(low**2)
    mean = (u.diagonal() @ d - np.sum(low * (u @ low))) / total
    variance = 2 * trace_of_square(u - mean * identity) / (total**2 + 2 * trace_of_square(identity))
    factor = len(d) / w.sum()
    return normal_test(
        "Moran's I", factor * e @ (w @ e) / (e @ e), factor * mean, factor**2 * variance
    )


def lm_tests(fit: Any) -> pd.DataFrame:
    """Lagrange multiplier tests for spatial terms that a cross-section model leaves out.

    With `lag=False`: "error", "lag", their robust forms, and "both". For a lag model: "error".
    """
    view = _view(fit, "lm_tests", ("cross-section",))
    if view.has_error_term:
        raise InputError("lm_tests needs a model without an error term.")
    w, e = _matrix(view, "lm_tests"), view.errors
    if w.diagonal().any():
        raise InputError("The LM tests allow no self-links. Fit with weights.without_self_links().")
    if view.lag is not None:
        tests = {"error": remaining_error(e, view.design, view.trend, *view.lag)}
    else:
        trace, error_score = w.multiply(w + w.T).sum(), e @ (w @ e) / view.sigma2
        basis, lagged = np.linalg.qr(view.design)[0], w @ view.trend
        extra = np.sum((lagged - basis @ (basis.T @ lagged)) ** 2) / view.sigma2
        lag_score, whole = e @ (w @ view.outcome) / view.sigma2, trace + extra
        extra = extra if extra > 1e-10 * trace else np.nan  # then lag and error look alike
        tests = {
            "error": error_score**2 / trace,
            "lag": lag_score**2 / whole,
            "robust error": (error_score - trace / whole * lag_score) ** 2
            / (trace * extra / whole),
            "robust lag": (lag_score - error_score) ** 2 / extra,
        }
        tests["both"] = tests["error"] + tests["robust lag"]
    rows = [chi_squared_test(name, value, 1 + (name == "both")) for name, value in tests.items()]
    return pd.DataFrame(rows).rename_axis("test")


def breusch_pagan(fit: Any, *, studentize: bool = True) -> pd.Series:
    """A test that the innovations' variance does not depend on the regressors.

    In an error model both are spatially filtered. `studentize` gives Koenker's form, which does
    not assume normal errors.
    """
    view = _view(fit, "breusch_pagan", ("cross-section", "nested"))
    statistic, df = heteroskedasticity(view.errors, view.design, studentize)
    if df == 0:
        raise InputError("breusch_pagan needs a regressor besides the intercept.")
    return chi_squared_test("Breusch–Pagan", statistic, df)
