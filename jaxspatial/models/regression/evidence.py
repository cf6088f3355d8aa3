"""Marginal likelihoods of the Gaussian regressions, by quadrature (LeSage 2014).

The priors are those of `sample()`. A flat prior cannot weigh terms that only some forms have, so
the Durbin terms get Zellner's g-prior about zero, with g the number of independent rows.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, softmax

from jaxspatial._errors import InputError, as_list, check_choice
from jaxspatial.kernels.grid_proposal import DEPTH, Mesh
from jaxspatial.models.regression import cautions, search
from jaxspatial.models.regression.moments import summarise, whiten
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.models.regression.surface import Section, Surface
from jaxspatial.spatial.filters import SpatialFilter

# Whether each has a lag, an error term and Durbin terms.
FORMS = {
    "none": (False, False, False),
    "lag": (True, False, False),
    "error": (False, True, False),
    "slx": (False, False, True),
    "durbin": (True, False, True),
    "durbin_error": (False, True, True),
    "lag_error": (True, True, False),
}
_MOST_POINTS = 2_000_000  # evaluated at once


class _WithDurbinTerms(Surface):
    """The posterior of a plain model once Durbin terms are added and integrated out."""

    def __init__(self, plain: Problem, whole: Problem) -> None:
        super().__init__(plain)
        strata, units, _ = whiten(whole)
        self._whole = summarise(strata, whole, tuple(self.ranges[2]))
        self._added = len(units.center) - len(self.units.center)
        # From the whole model's whitened [Wy, y] to the plain one's.
        shear = np.array([[1, units.pivot - self.units.pivot], [0, 1]])
        self._change = shear * units.sigma / self.units.sigma

    def _section(self, s: np.ndarray, log_ratio: np.ndarray, posterior: bool) -> Section:
        # Halved here before the parent would, whose halves would come back through this method.
        if len(s) > 1 and len(s) * len(log_ratio) * self._whole.fixed.size > _MOST_POINTS:
            halves = [self._section(half, log_ratio, posterior) for half in np.array_split(s, 2)]
            return Section(*map(np.concatenate, zip(*halves, strict=True)))
        plain, g = super()._section(s, log_ratio, posterior), self.moments.dof
        grams = self._whole.on_host(self._rho(1, s), log_ratio)[0]
        xx, xy = grams[..., :-2, :-2], grams[..., :-2, -2:]
        gram = grams[..., -2:, -2:] - xy.swapaxes(-1, -2) @ np.linalg.solve(xx, xy)
        gram = (g * self._change.T @ gram @ self._change + plain.gram) / (1 + g)
        return Section(gram, plain.rest - self._added * np.log1p(g) / 2)


def _log_integral(surface: Surface, mesh: Mesh) -> float:
    """Gauss's two-point rule in each cell that holds any mass."""
    axes, weights = [], []
    for axis, (edges, centres) in enumerate(zip(mesh.edges, mesh.centres, strict=True)):
        kept = mesh.shortfall(axis) < DEPTH
        offsets = np.array([-1, 1]) / 12**0.5 if surface.active[axis] else np.zeros(1)
        axes.append((centres[kept, None] + np.diff(edges)[kept, None] * offsets).ravel())
        weights.append(np.repeat(np.log(np.diff(edges)[kept] / len(offsets)), len(offsets)))
    parts = min(len(axes[1]), 1 + math.prod(map(len, axes)) // _MOST_POINTS)
    totals = []
    for some in np.array_split(np.arange(len(axes[1])), parts):
        volumes = reduce(np.add.outer, [weights[0], weights[1][some], weights[2]])
        totals.append(logsumexp(surface.values([axes[0], axes[1][some], axes[2]], True) + volumes))
    return float(logsumexp(totals))


def _log_marginal(plain: Problem, whole: Problem | None) -> tuple[float, list[str]]:
    surface = Surface(plain) if whole is None else _WithDurbinTerms(plain, whole)
    units, dof, doubts = surface.units, surface.moments.dof, []
    if surface.active.any():
        mesh = search.cover_posterior(surface)
        total, doubts = _log_integral(surface, mesh), cautions.mesh_doubts(surface, mesh)
    else:
        total = surface.values([np.zeros(1)] * 3, True).item()
    half = (dof - len(units.center)) / 2
    total += np.log(np.abs(np.diag(units.matrix))).sum() - dof * np.log(units.sigma)
    return total + plain.log_scale + gammaln(half) - half * np.log(np.pi), doubts


def probabilities(
    build: Callable[[SpatialFilter, bool, bool, bool], Problem],
    forms: str | Sequence[str] | None,
    candidates: Mapping[Any, SpatialFilter],
) -> pd.DataFrame:
    """Each form on each W, equally likely beforehand. `build` takes a W and an entry of `FORMS`."""
    chosen = as_list(forms) or list(FORMS)[:-1]
    rows: dict[tuple[Any, str], float] = {}
    for form in dict.fromkeys(chosen):
        check_choice("A form", form, FORMS)
        lag, error, durbin = FORMS[form]
        for name, spatial in list(candidates.items())[: 1 if form == "none" else None]:
            whole = build(spatial, lag, error, True) if durbin else None
            if whole is not None and not whole.durbin:
                raise InputError(f"The form {form!r} has no regressor to lag. Leave it out.")
            value, doubts = _log_marginal(build(spatial, lag, error, False), whole)
            cautions.warned(f"For the form {form!r}: {doubt}" for doubt in doubts)
            rows["" if form == "none" else name, form] = value
    values = np.array(list(rows.values()))
    table = pd.DataFrame(
        {"log_marginal_likelihood": values, "probability": softmax(values)},
        pd.MultiIndex.from_tuples(rows, names=["weights", "form"]),
    )
    return table.sort_values("log_marginal_likelihood", ascending=False, kind="stable")
