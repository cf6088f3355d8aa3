"""A proper prior and a simulator for each default sampler, to calibrate it against.

Where a model's prior is improper, the calibration uses it cut down to a box. The posterior under
that proper prior is the sampler's own, less the draws outside the box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial.mcmc.program import Arrays
from jaxspatial.mcmc.sampler import Sampler
from jaxspatial.models.cost.model import CostSystem
from jaxspatial.models.frontier.model import SpatialFrontier
from jaxspatial.models.ivcar.model import IVCAR
from jaxspatial.models.regression.model import SpatialRegression
from jaxspatial.regularity.regions import Box
from jaxspatial.weights.core import Weights


def _variables(post: Any) -> Arrays:
    return {name: post[name].to_numpy() for name in post}


class Trial(NamedTuple):
    """Parameters from the prior, and the model of data drawn given them.

    The functions take variables with any leading axes. `misfit` depends on the data, so that it
    shows up a sampler that merely returns the prior. `read` gives a posterior's draws of `truth`.
    """

    model: Any
    truth: Arrays
    inside: Callable[[Arrays], Any]
    misfit: Callable[[Arrays], Any]
    settings: dict[str, Any]
    read: Callable[[Any], Arrays] = _variables


def _between(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return (x > low) & (x < high)


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _until(draw: Callable[[], Arrays], inside: Callable[[Arrays], Any]) -> Arrays:
    while not inside(truth := {name: np.asarray(x) for name, x in draw().items()}):
        pass
    return truth


def _islands() -> Weights:
    """A lattice, a path and an island."""
    blocks = [Weights.lattice(4, 5).sparse, Weights.lattice(1, 4).sparse, sparse.csr_array((1, 1))]
    return Weights(sparse.block_diag(blocks), range(25))


def ivcar(rng: np.random.Generator, model: type[IVCAR] = IVCAR) -> Trial:
    """One endogenous regressor, with instruments of any strength."""
    weights, half = _islands(), rng.standard_normal((6, 2)) / np.sqrt(3)
    matrix, omega = weights.sparse.toarray(), np.linalg.inv(half.T @ half)
    values, vectors = np.linalg.eigh(np.diag(np.maximum(matrix.sum(axis=1), 1)) - matrix)
    beta, first, sigma2 = rng.standard_normal(2), rng.standard_normal((1, 2)), 2 / rng.gamma(3)
    v = vectors[:, 2:] @ (rng.standard_normal(23) * np.sqrt(sigma2 / values[2:]))
    z, (u1, u2) = rng.standard_normal(25), np.linalg.cholesky(omega) @ rng.standard_normal((2, 25))
    x = first[0, 0] + first[0, 1] * z + u2
    y = beta[0] + beta[1] * x + v + u1
    priors: dict[str, Any] = {
        "omega_df": 6,
        "omega_scale": 3,
        "spatial_shape": 3,
        "spatial_rate": 2,
    }
    priors |= {"beta_sd": {"Intercept": 1, "x": 1}, "first_stage_sd": {"Intercept": 1, "z": 1}}
    return Trial(
        model(
            "y ~ [x ~ z]", pd.DataFrame({"y": y, "x": x, "z": z}), weights=weights, priors=priors
        ),
        {"beta": beta, "first_stage": first, "omega": omega, "sigma2_spatial": np.array(sigma2)},
        lambda p: np.ones(p["sigma2_spatial"].shape, dtype=bool),
        lambda p: np.sum((y - p["beta"] @ [x**0, x]) ** 2, axis=-1) / p["omega"][..., 0, 0],
        {"draws": 500},
    )


class _Miscounted(IVCAR):
    """Deliberately broken: the shape of the error variance's conditional is too large by 2."""

    def _sampler(self, method: str, warmup: int) -> Sampler:
        sampler = super()._sampler(method, warmup)
        sampler.data = sampler.data._replace(psi_shape=sampler.data.psi_shape + 2)
        return sampler


def broken(rng: np.random.Generator) -> Trial:
    """The control, which calibration must fail."""
    return ivcar(rng, _Miscounted)


def regression(rng: np.random.Generator, effects: str = "random", panel: bool = False) -> Trial:
    """Lag and error together, for districts of unequal size or for a panel."""
    weights = Weights.lattice(4, 5)
    units = np.repeat(np.arange(20), 3 if panel else 1 + np.arange(20) % 4)
    n, w, member = len(units), weights.row_standardized().sparse.toarray(), np.eye(20)[units]
    w = np.kron(w, np.eye(3)) if panel else member @ w @ (member / member.sum(axis=0)).T
    x = np.column_stack([np.ones(n), rng.standard_normal(n)])[:, int(effects != "random") :]

    def inside(p: Arrays) -> Any:
        fine = (np.abs(p["beta"]) < 5).all(axis=-1) & _between(p["sigma2"], 0.1, 10)
        fine &= (np.abs(p["rho_lag"]) < 0.95) & (np.abs(p["rho_error"]) < 0.95)
        return fine & (p.get("sigma2_unit", 0) < 20 * p["sigma2"])

    def draw() -> Arrays:
        p = {"beta": rng.uniform(-5, 5, x.shape[1]), "sigma2": _log_uniform(rng, 0.1, 10)}
        p |= {"rho_lag": rng.uniform(-1, 1), "rho_error": rng.uniform(-1, 1)}
        return p | (
            {"sigma2_unit": p["sigma2"] * (1 / rng.random() - 1)} if effects == "random" else {}
        )

    p = _until(draw, inside)
    u = member @ rng.normal(0, p.get("sigma2_unit", 1) ** 0.5, 20) + rng.normal(
        0, p["sigma2"] ** 0.5, n
    )
    y = x @ p["beta"] + np.linalg.solve(np.eye(n) - p["rho_error"] * w, u)
    y = np.linalg.solve(np.eye(n) - p["rho_lag"] * w, y)
    data = pd.DataFrame({"id": units, "t": np.arange(n) % 3, "y": y, "x": x[:, -1]})
    options: dict[str, Any] = {"error": True, "effects": effects, "time": "t" if panel else None}

    def misfit(p: Arrays) -> Any:
        # Differences within a unit, and then between two units, are free of any fixed effects.
        e = y - p["rho_lag"][..., None] * (w @ y) - p["beta"] @ x.T
        e = np.diff(np.diff(e.reshape(*e.shape[:-1], 20, 3)), axis=-2) if panel else e[..., None]
        return np.sum(e**2, axis=(-1, -2)) / p["sigma2"]

    model = SpatialRegression("y ~ x", data, weights=weights, unit="id", **options)
    return Trial(model, p, inside, misfit, {"draws": 500, "warmup": 100})


def frontier(rng: np.random.Generator, time_varying: bool = True) -> Trial:
    """An unbalanced panel, with ρ of either sign."""
    weights, scale = Weights.lattice(3, 4), 0.005

    def inside(p: Arrays) -> Any:
        fine = (np.abs(p["beta"]) < 10).all(axis=-1) & (np.abs(p["rho"]) < 0.8) & (p["rate"] > 1)
        return fine & (p["sigma2"] < 1) & (p["sigma2_unit"] < 1)

    def draw() -> Arrays:
        p: dict[str, Any] = {name: scale / rng.gamma(0.5) for name in ("sigma2", "sigma2_unit")}
        p |= {"beta": rng.uniform(-10, 10, 2), "rho": rng.uniform(-1, 1)}
        return p | {"rate": rng.exponential(-1 / np.log(0.8))}

    p, x = _until(draw, inside), rng.standard_normal((12, 4))
    own = rng.exponential(1 / p["rate"], (12, 4 if time_varying else 1))
    u = np.linalg.solve(np.eye(12) - p["rho"] * weights.row_standardized().sparse.toarray(), own)
    y = u + p["beta"][0] + p["beta"][1] * x + rng.normal(0, p["sigma2_unit"] ** 0.5, (12, 1))
    y += rng.normal(0, p["sigma2"] ** 0.5, x.shape)
    columns = dict(zip(("firm", "year", "y", "x"), (*np.indices(x.shape), y, x), strict=True))
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()}).drop([1, 6])
    options: dict[str, Any] = {"rho": "full", "time_varying": time_varying, "efficiency_draws": 400}
    model = SpatialFrontier("y ~ x", data, weights=weights, unit="firm", time="year", **options)
    model._panel = model._panel._replace(variance_rate=np.float64(scale))  # not set from the data
    design, outcome = np.array([np.ones(len(data)), data["x"]]), data["y"].to_numpy()

    def misfit(p: Arrays) -> Any:
        return np.sum((outcome - p["beta"] @ design) ** 2, axis=-1) / p["sigma2"]

    def with_noise(p: Arrays, u: np.ndarray) -> Arrays:
        """The data say little about σ² alone, but given u its ratio to the noise is sharp."""
        errors = np.where(seen, y - p["beta"][..., 1, None, None] * x - u, np.nan)
        return p | {"noise": np.nanvar(errors, axis=-1).sum(axis=-1) / p["sigma2"]}

    def read(post: Any) -> Arrays:
        kept = post.stats["snapshot"].to_numpy() >= 0
        variables = {name: values[kept][None] for name, values in _variables(post).items()}
        return with_noise(variables, post.efficiency_draws("inefficiency").to_numpy())

    seen = np.isin(np.arange(x.size), data.index).reshape(x.shape)
    return Trial(model, with_noise(p, u), inside, misfit, {"draws": 400, "warmup": 500}, read)


def cost(rng: np.random.Generator) -> Trial:
    """A Generalized Leontief system, noisy enough for the regular set's boundary to matter."""
    corners = np.array(np.meshgrid(*[[0.5, 2]] * 3)).reshape(3, -1).T
    prices = rng.uniform(0.5, 2, (30, 3))
    rows, cols = np.triu_indices(3)

    def demands(beta: np.ndarray, at: np.ndarray) -> np.ndarray:
        b = np.zeros((*beta.shape[:-1], 3, 3))
        b[..., rows, cols] = beta  # each pair of prices counts once
        return np.sqrt(at) @ (b + b.swapaxes(-1, -2)) / (2 * np.sqrt(at))

    def inside(p: Arrays) -> Any:
        sd = np.sqrt(np.diagonal(p["sigma"], axis1=-1, axis2=-2))
        correlations = (p["sigma"] / sd[..., None] / sd[..., None, :])[..., [0, 0, 1], [1, 2, 2]]
        fine = _between(sd, 0.1, 0.4).all(axis=-1) & (np.abs(correlations) < 0.45).all(axis=-1)
        own, cross = p["beta"][..., rows == cols], p["beta"][..., rows < cols]
        return fine & _between(own, 3, 8).all(axis=-1) & (np.abs(cross) < 1).all(axis=-1)

    def is_concave(beta: np.ndarray) -> bool:
        a, b, c = (beta[k] * np.sqrt(corners[:, rows[k]] * corners[:, cols[k]]) for k in (1, 2, 4))
        return bool((a + b > 0).all() and (a * b + a * c + b * c > 0).all())

    while True:  # Jeffreys' prior is flat in the log sds, and |R|⁻² in the correlations
        beta = np.where(rows == cols, rng.uniform(3, 8, 6), rng.uniform(-1, 1, 6))
        r = np.triu(rng.uniform(-0.45, 0.45, (3, 3)), 1)
        r = np.eye(3) + r + r.T
        if is_concave(beta) and rng.random() < (0.2 / np.linalg.det(r)) ** 2:  # |R| > 0.2 here
            break
    sd = _log_uniform(rng, 0.1, 0.4, 3)
    sigma = r * np.outer(sd, sd)
    y = demands(beta, prices) + rng.standard_normal((30, 3)) @ np.linalg.cholesky(sigma).T
    names = ["p1", "p2", "p3", "x1", "x2", "x3"]
    data = pd.DataFrame(np.hstack([prices, y]), columns=names)
    region = Box(dict.fromkeys(names[:3], (0.5, 2)))

    def misfit(p: Arrays) -> Any:
        errors = y - demands(p["beta"], prices)
        return np.sum(errors @ np.linalg.inv(p["sigma"]) * errors, axis=(-1, -2))

    model = CostSystem(data, prices=names[:3], quantities=names[3:], region=region)
    return Trial(
        model, {"beta": beta, "sigma": sigma}, inside, misfit, {"draws": 500, "warmup": 500}
    )


CASES: dict[str, Callable[[np.random.Generator], Trial]] = {
    "ivcar": ivcar,
    "districts": regression,
    "panel-random": lambda rng: regression(rng, "random", panel=True),
    "panel-two-way": lambda rng: regression(rng, "two_way", panel=True),
    "frontier": frontier,
    "frontier-invariant": lambda rng: frontier(rng, time_varying=False),
    "cost": cost,
    "broken": broken,
}
