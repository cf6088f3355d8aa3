"""Every period's lag model by quasi-maximum likelihood, in one compiled batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspatial._precision import float64
from jaxspatial.inference.devices import Devices, find_devices
from jaxspatial.linalg.log_determinant import LogDeterminant
from jaxspatial.linalg.spatial_filter import REACH
from jaxspatial.linalg.tables import Table, tabulate
from jaxspatial.models.distance.panel import Panel
from jaxspatial.models.distance.scores import Expansion, expand

_GRID = 192  # intervals over ρ's whole range, to find the highest peak
_HALVINGS = 44
_EXACT_PANELS = 96  # enough for ρ to 10⁻⁷, since an exact log-determinant is smooth
_NODE_SPACING = 0.03
_MOST_REFINEMENTS = 30


class FirstStage(NamedTuple):
    """The periods' separate fits. Every array has the period first."""

    estimates: np.ndarray  # β, ρ and σ²
    se: np.ndarray  # from each period's expected information
    loglik: np.ndarray


def _maximise(
    columns: jax.Array, logdet: Table, bounds: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Each period's QR factors of [X, Wy, y], best logit of ρ, and log-determinant there."""
    basis, triangle = jnp.linalg.qr(columns)
    grid, step = jnp.linspace(-REACH, REACH, _GRID + 1), 2 * REACH / _GRID

    def peak(corner: jax.Array) -> tuple[jax.Array, jax.Array]:
        def profile(s: jax.Array) -> jax.Array:
            rho = bounds[0] + (bounds[1] - bounds[0]) * jax.nn.sigmoid(s)
            squares = (corner[0, 1] - rho * corner[0, 0]) ** 2 + corner[1, 1] ** 2
            return logdet.at(s)[0] - columns.shape[1] / 2 * jnp.log(squares)

        def halve(k: jax.Array, s: jax.Array) -> jax.Array:
            slope = jax.jvp(profile, (s,), (1.0,))[1]
            return jnp.clip(s + jnp.sign(slope) * step * 0.5 ** (k + 1), -REACH, REACH)

        best = lax.fori_loop(0, _HALVINGS, halve, grid[jnp.argmax(jax.vmap(profile)(grid))])
        return best, logdet.at(best)[0]

    return basis, triangle, *jax.vmap(peak)(triangle[:, -2:, -2:])


def _table(logdet: LogDeterminant) -> Table:
    if logdet.is_exact:
        return tabulate(lambda s: logdet(s)[:, None], -REACH, REACH, _EXACT_PANELS)
    return logdet.table()


@float64()
def fit_periods(panel: Panel) -> tuple[FirstStage, Expansion]:
    """Each period's maximum, and the expansion there.

    A large W's log-determinant is refined around the peaks until they stop moving.
    """
    spatial, k = panel.spatial, len(panel.terms)
    logdet = LogDeterminant(spatial)
    for _ in range(_MOST_REFINEMENTS):
        arguments = panel.columns, _table(logdet), np.array(spatial.bounds)
        maximise, _ = Devices(find_devices(None).members[:1]).compile(_maximise, *arguments)
        q, r, s, logdets = map(np.asarray, maximise(*arguments))
        around = _NODE_SPACING * (np.round(s / _NODE_SPACING)[:, None] + np.arange(-1, 2))
        if not (logdet.refine(s, 0.1) or logdet.add(around.ravel())):
            break
    rho = spatial.rho(s)
    filtered = r[:, :, -1] - rho[:, None] * r[:, :, -2]
    beta = np.linalg.solve(r[:, :k, :k], filtered[:, :k, None])[:, :, 0]
    sigma2 = np.sum(filtered[:, k:] ** 2, axis=1) / spatial.n
    factors = q[:, :, :k], r[:, :k, :k]
    expansion = expand(panel, factors, np.column_stack([beta, rho]), np.sqrt(sigma2))
    loglik = logdets - spatial.n / 2 * (np.log(2 * np.pi * sigma2) + 1)
    se = np.linalg.norm(np.linalg.inv(expansion.root), axis=2)
    sigma2_se = sigma2 * np.sqrt(2 / spatial.n + (2 * expansion.feedback.shift * se[:, -1]) ** 2)
    estimates = np.column_stack([beta, rho, sigma2])
    return FirstStage(estimates, np.column_stack([se, sigma2_se]), loglik), expansion
