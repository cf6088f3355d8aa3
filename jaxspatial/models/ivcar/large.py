"""A large map's table, made accurate where the posterior of λ is, and checked against the draws."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxspatial._errors import warn
from jaxspatial._threads import one_blas_thread
from jaxspatial.linalg.car import CarStructure
from jaxspatial.models.ivcar.cautions import noise_variance
from jaxspatial.models.ivcar.prepare import Coordinates, Geometry
from jaxspatial.models.ivcar.priors import WhitenedPrior, share_prior
from jaxspatial.spatial.car_estimate import Density, Estimate, View
from jaxspatial.spatial.car_operator import BATCH, CarOperator
from jaxspatial.spatial.car_search import Search
from jaxspatial.spatial.car_table import CarTable, check_table_fits, tabulate_sums

SOLVERS = ("auto", "products", "factorization")
FEWEST_UNITS = {"auto": 20_000, "products": 401, "factorization": np.inf}
_ACCEPTABLE_ERROR = 0.05  # in posterior standard deviations


def _marginal(
    n: float,
    prior: WhitenedPrior,
    design: np.ndarray,
    outcome: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    t: np.ndarray,
    logdet: np.ndarray,
    gram: np.ndarray,
    mean_variance: float,
) -> np.ndarray:
    """The log posterior of log λ in a regression with a Gaussian prior, with ψ near its mode."""
    weighted, k = design.T @ gram, design.shape[1]
    information, score = weighted @ design, weighted @ outcome
    information += 1e-14 * np.eye(k) * np.trace(information, axis1=1, axis2=2)[:, None, None]
    least = prior.scale[0, 0] + 2 * prior.rate * np.exp(np.minimum(-t, 600))
    count, psi = n + prior.psi_df + 2 * prior.shape - k, np.zeros(len(t))
    for _ in range(4 if precision.any() else 1):
        system = information + psi[:, None, None] * precision
        best = np.linalg.solve(system, (score + psi[:, None] * shift)[..., None])[..., 0]
        c = outcome - best @ design.T
        psi = (np.abs(np.einsum("ti,tij,tj->t", c, gram, c)) + least) / count
    energy = logdet + np.linalg.slogdet(system)[1] + count * np.log(psi)
    energy += np.sum(best * (best @ precision - 2 * shift), axis=1)
    return prior.share * share_prior(t + np.log(mean_variance)) - prior.shape * t - energy / 2


def _guesses(geometry: Geometry, prior: WhitenedPrior) -> list[Density]:
    """Posteriors that flank the model's: its first stage held at least squares, and left free."""
    (k, _, m), d = geometry.sizes, len(geometry.outcome)
    design = np.hstack([geometry.regressors, geometry.endogenous])
    precision = np.pad(prior.delta_precision, (0, m))
    precision[k:, k:] = prior.gamma_precision * np.eye(m)
    held = design, geometry.outcome, precision, np.pad(prior.delta_shift, (0, m))
    free = np.eye(d, d - 1), geometry.outcome, np.zeros((d - 1, d - 1)), np.zeros(d - 1)
    return [partial(_marginal, geometry.n, prior, *parts) for parts in [held, free][: 1 + (m > 0)]]


class Local(NamedTuple):
    """A table, the estimate behind it, and a posterior by which to judge that."""

    table: CarTable
    estimate: Estimate
    density: Density
    needs_scale: bool

    def notes(self, draws: xr.Dataset) -> list[str]:
        """The route and its error where these draws lie. Warns if that is too large."""
        omega = draws["omega"].to_numpy().reshape(-1, *draws["omega"].shape[2:])
        log_ratios = np.log(draws["sigma2_spatial"].to_numpy().ravel() / noise_variance(omega))
        estimate, t = self.estimate, np.sort(log_ratios[np.isfinite(log_ratios)])
        t = t[:: 1 + len(t) // 200] if len(t) > 1 else estimate.view(self.density).t
        view, controls = View(t, np.full(len(t), 1 / len(t))), estimate.controls
        probes = BATCH * estimate.batches
        error = estimate.truncation(view, self.density, controls)
        error += estimate.chance(view, controls, probes) + self.needs_scale * estimate.scaling(view)
        route = "with the weights"
        if estimate.shift:
            route = f"near the posterior, {1 + len(controls.shifts)} exact log-determinants"
        notes = [
            f"The CAR tables come from {estimate.steps} Lanczos steps {route} and {probes:,} "
            f"random probes. Their estimated error is {max(error, 0.001):.2g} posterior "
            "standard deviations."
        ]
        if error > _ACCEPTABLE_ERROR:
            notes[0] += " That is too large to ignore, so pass solver='factorization'."
            warn(notes[0])
        return notes


def near_posterior(
    car: CarStructure,
    operator: CarOperator,
    whitened: Coordinates,
    prior: WhitenedPrior,
    solver: str,
) -> Local | None:
    """None if only the table for every λ will do."""
    check_table_fits(whitened.basis.shape[1])
    means, densities = car.null_rows @ whitened.basis, _guesses(whitened.geometry, prior)
    parts = operator, whitened.basis, means.T @ means, densities
    with one_blas_thread():
        estimate = Search(*parts, bool(prior.share), solver == "products").run()
    if estimate is None:
        return None
    table = tabulate_sums(car, whitened.basis, estimate)
    table = table._replace(mean_variance=np.float64(estimate.mean_variance))
    return Local(table, estimate, densities[0], bool(prior.share))
