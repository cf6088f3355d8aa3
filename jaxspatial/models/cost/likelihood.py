"""The Gaussian SUR likelihood with Σ concentrated out, and its unrestricted maximum."""

import numpy as np
from scipy.linalg import solve_triangular

from jaxspatial._errors import InputError, listing
from jaxspatial.models.cost.form import Form
from jaxspatial.regularity.barrier import centre
from jaxspatial.regularity.constraints import Constraints, Frame


class Likelihood:
    """An objective in θ: `value` is (T/2) log|E′E|, to be minimised."""

    def __init__(self, form: Form, points: np.ndarray, responses: np.ndarray, frame: Frame) -> None:
        self.form, self.points, self.responses, self.frame = form, points, responses, frame
        self.rows, self.equations = responses.shape
        self.size = frame.matrix.shape[1]
        self._at_zero = self._linearize(np.zeros(self.size))

    def _linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fitted, design = self.form.linearize(self.frame.beta(theta), self.points)
        return self.responses - fitted, design @ self.frame.matrix

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals (row, equation), and minus their derivatives with θ last."""
        if not self.form.is_linear:
            return self._linearize(theta)
        residuals, design = self._at_zero
        return residuals - design @ theta, design

    def value(self, x: np.ndarray) -> float:
        residuals = self.linearize(x)[0]
        if not np.isfinite(residuals).all():
            return np.inf
        return float(self.rows / 2 * np.linalg.slogdet(residuals.T @ residuals)[1])

    def loglik(self, theta: np.ndarray) -> float:
        """The log-likelihood at the best Σ."""
        constant = self.equations * (np.log(2 * np.pi / self.rows) + 1)
        return float(-self.value(theta) - self.rows / 2 * constant)

    def whitened(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`linearize`, with the equations combined so that the residuals have covariance I."""
        residuals, design = self.linearize(theta)
        root = np.asarray(np.linalg.qr(residuals, mode="r"))
        scale = np.abs(self.responses).max(axis=0) * np.sqrt(self.rows)
        if not (np.abs(np.diag(root)) > 1e-11 * scale).all():
            raise InputError(
                "The likelihood is unbounded: a combination of the equations fits without error. "
                "Use more observations or a simpler form, and check for a repeated input."
            )
        mix = np.sqrt(self.rows) * solve_triangular(root, np.eye(self.equations))
        return residuals @ mix, mix.T @ design

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The gradient; the Hessian, and the information that a step of iterated SUR uses."""
        residuals, design = self.whitened(x)
        cross = np.tensordot(residuals, design, (0, 0))
        flat = design.reshape(-1, self.size)
        both = (cross + cross.swapaxes(0, 1)).reshape(-1, self.size)
        information = flat.T @ flat
        return -np.trace(cross), [information - both.T @ both / (2 * self.rows), information]

    def covariance(self, theta: np.ndarray) -> np.ndarray:
        """The usual SUR covariance of β."""
        root = np.linalg.qr(self.whitened(theta)[1].reshape(-1, self.size), mode="r")
        half = solve_triangular(root, self.frame.matrix.T, trans="T")
        return half.T @ half

    def rebased(self, theta: np.ndarray, design: np.ndarray) -> "Likelihood":
        """The same likelihood with θ as the origin, in coordinates that whiten `design`."""
        root = np.linalg.qr(design.reshape(-1, self.size), mode="r")
        matrix = solve_triangular(root, self.frame.matrix.T, trans="T").T
        return Likelihood(
            self.form, self.points, self.responses, Frame(self.frame.beta(theta), matrix)
        )


def _unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    return matrix / lengths, lengths


def check_identified(likelihood: Likelihood) -> None:
    """Refuse too few rows, and parameters that the data cannot tell apart."""
    design, n = likelihood.linearize(np.zeros(likelihood.size))[1], likelihood.equations
    rows, size = likelihood.rows, likelihood.size
    distinct = int(np.linalg.matrix_rank(_unit_columns(design.reshape(rows, -1))[0], rtol=1e-11))
    if rows < min(distinct, size) + n:
        count = f"{min(distinct, size)}{' or more' * (rows == distinct < size)}"
        raise InputError(
            f"Too few observations for a bounded likelihood: {rows} rows, for {count} distinct "
            f"regressors plus {n} equations. Use a simpler form, or add restrictions."
        )
    weights = 1 / np.maximum(np.abs(likelihood.responses).mean(axis=0), 1e-300)
    columns, _ = _unit_columns((design * weights[:, None]).reshape(-1, size))
    _, values, directions = np.linalg.svd(columns, full_matrices=False)
    if len(values) < size or values[-1] < 1e-11:
        involved = np.abs(likelihood.frame.matrix) @ (np.abs(directions[-1]) > 1e-4) > 0
        raise InputError(
            f"The data cannot tell apart the parameters "
            f"{listing(np.compress(involved, likelihood.form.parameters))}. Check for prices that "
            "move together, or a constant output or time."
        )


def maximise(likelihood: Likelihood) -> Likelihood:
    """Iterated SUR. The result has its origin at the maximum, and unit standard errors."""
    zero = np.zeros(likelihood.size)
    weights = 1 / np.maximum(np.abs(likelihood.responses).mean(axis=0), 1e-300)
    # Least squares first, with the equations on a common scale.
    for _ in range(1 if likelihood.form.is_linear else 50):
        residuals, design = likelihood.linearize(zero)
        design = design * weights[:, None]
        columns, lengths = _unit_columns(design.reshape(-1, len(zero)))
        step = np.linalg.lstsq(columns, (residuals * weights).ravel())[0] / lengths
        level = np.sum((residuals * weights) ** 2)
        for length in 0.5 ** np.arange(30):
            if np.sum((likelihood.linearize(length * step)[0] * weights) ** 2) <= level:
                likelihood = likelihood.rebased(length * step, design)
                break
    for _ in range(3):
        best = centre(likelihood, Constraints(likelihood.frame), zero, 0.0)
        likelihood = likelihood.rebased(best, likelihood.whitened(best)[1])
    if np.abs(likelihood.derivatives(zero)[0]).max() > 1e-3:
        raise InputError(
            "Iterated SUR did not converge. Try other starting values or a simpler form."
        )
    return likelihood
