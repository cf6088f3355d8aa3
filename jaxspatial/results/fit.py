"""The `Fit` class."""

import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxspatial._errors import check_probability
from jaxspatial.results import display


class Fit(display.Displayed):
    """Point estimates and their covariance. Immutable; models' `fit` methods build it."""

    def __init__(
        self,
        params: pd.Series,
        cov: np.ndarray,
        *,
        title: str,
        method: str,
        outcome: np.ndarray,
        dof: int | None = None,
        loglik: float | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._params, self._cov = params.astype(float), np.array(cov, dtype=float)
        self._title, self._method, self._nobs = title, method, len(outcome)
        # Equal for two fits whose likelihoods can be compared. `dof` counts independent errors.
        self._likelihood_of = dof or len(outcome), zlib.crc32(np.sort(outcome, axis=None).tobytes())
        self._loglik, self._notes = loglik, tuple(notes)

    @property
    def params(self) -> pd.Series:
        """The terms' coefficients, then the model's scalar variables."""
        return self._params.rename("estimate").copy()

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diag(self._cov)), index=self._params.index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = self._params.index
        return pd.DataFrame(self._cov.copy(), index=names, columns=names)

    @property
    def loglik(self) -> float | None:
        """The maximised log-likelihood, or None for an estimator that has none."""
        return self._loglik

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._method

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._nobs

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the table should know."""
        return self._notes

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, z tests and normal confidence intervals."""
        table = estimates_table(self.params, self.bse, prob)
        table.attrs["notes"] = list(self._notes)
        return table

    def _view(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        title = f"{self._title}: {self._method}, {self._nobs:,} rows"
        if self._loglik is not None:
            title += f", log-likelihood {self._loglik:,.4f}"
        return title, self.summary(), self._notes


def estimates_table(estimate: pd.Series, se: pd.Series, prob: float) -> pd.DataFrame:
    """Asymptotically normal estimates with their tests and intervals."""
    z, reach = estimate / se, se * ndtri((1 + check_probability("prob", prob)) / 2)
    return pd.DataFrame(
        {
            "estimate": estimate,
            "se": se,
            "z": z,
            "p_value": 2 * ndtr(-z.abs()),
            "lower": estimate - reach,
            "upper": estimate + reach,
        }
    )
