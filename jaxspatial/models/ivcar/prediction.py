"""Point predictions Xβ + v, for new values of the regressors in the same units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxspatial.data.design import Design
from jaxspatial.diagnostics.convergence import quantiles
from jaxspatial.linalg.car import CarStructure
from jaxspatial.mcmc.program import Arrays
from jaxspatial.spatial.car_spectrum import smooth


class Predictor(NamedTuple):
    beta: np.ndarray
    effects: np.ndarray | float

    def errors(self, design: Design) -> np.ndarray:
        """The outcome less its prediction."""
        return design.outcome.to_numpy()[:, 0] - design.x @ self.beta - self.effects


def conditional_residual(variables: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y − Xβ − (x − Zφ)γ = v + N(0, ψ) for draws along one axis: coefficients on X and Z, and ψ."""
    omega, on_x = variables["omega"], -variables["beta"]
    m = omega.shape[1] - 1
    if m == 0:
        return on_x, np.zeros(on_x.shape), omega[:, 0, 0]
    divide = np.linalg.solve if m > 1 else lambda a, b: b / a
    gamma = divide(omega[:, 1:, 1:], omega[:, 1:, :1])[..., 0]
    on_x[:, -m:] -= gamma
    psi = omega[:, 0, 0] - np.sum(gamma * omega[:, 0, 1:], axis=1)
    return on_x, np.einsum("sm,smq->sq", gamma, variables["first_stage"]), psi


def from_draws(design: Design, car: CarStructure | None, variables: Arrays) -> Predictor:
    """The median β, and the effects of the mean residual at the median ratio of variances."""
    beta = quantiles(variables["beta"].T, [0.5])[:, 0]
    if car is None:
        return Predictor(beta, 0.0)
    step = 1 + variables["beta"][..., 0].size // 500
    some = {name: x.reshape(-1, *x.shape[2:])[::step] for name, x in variables.items()}
    on_x, on_z, psi = conditional_residual(some)
    residual = Predictor(-on_x.mean(axis=0), -design.z @ on_z.mean(axis=0)).errors(design)
    noise = quantiles((psi / some["sigma2_spatial"])[None], [0.5]).item()
    return Predictor(beta, smooth(car, residual, noise))


def from_fit(design: Design, car: CarStructure | None, params: pd.Series) -> Predictor:
    """The estimated β, with the best linear predictor of the effects if the fit has them."""
    plain = Predictor(params.to_numpy()[: len(design.x_names)], 0.0)
    if car is None or params.get("sigma2_spatial", 0) == 0:
        return plain
    noise = params["sigma2"] / params["sigma2_spatial"]
    return plain._replace(effects=smooth(car, plain.errors(design), noise))
