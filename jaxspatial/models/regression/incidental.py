"""What many absorbed effects do to the other estimates: the incidental parameters problem."""

import numpy as np

from jaxspatial._errors import listing
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.spatial.sandwich import Sandwich

_MOST_BIAS = 0.5  # standard errors
_MOST_SHARE = 0.05  # of the independent rows, taken by the effects
_PROBE_ENTRIES, _PROBE_RESIDUAL = 400_000, 1e-4


def notes(problem: Problem) -> list[str]:
    """What was absorbed."""
    if (absorbed := problem.absorbed) is None:
        return []
    sizes = ", ".join(f"{x.name!r} ({len(x):,} levels)" for x in absorbed.levels)
    note = f"Absorbed the effects of {sizes}, which take {absorbed.rank:,} degrees of freedom."
    if absorbed.redundant:
        note += (
            f" Redundant levels: {absorbed.redundant:,}. So absorbed_effects() is one of many "
            "solutions, which share each row's sum."
        )
    return [note]


def _mean_score(problem: Problem, phi: float, inflation: float) -> float:
    """The expectation of φ's score at the truth: tr((cM − I)W(I − φW)⁻¹), by probes.

    M removes the dummies, and c is the `inflation` that too small a σ² brings.
    """
    assert problem.lag is not None and problem.absorbed is not None
    structure, rows = problem.structure, len(problem.outcome)
    count = int(np.clip(_PROBE_ENTRIES // rows, 4, 64))
    weights = np.ones((rows, 1)) if problem.row_weights is None else problem.row_weights[:, None]
    errors = np.random.default_rng(0).choice([-1.0, 1.0], (rows, count)) / np.sqrt(weights)
    if structure.is_fixed:
        errors -= problem.weighted.means(errors)[structure.units]
    solved = structure.across(problem.lag.lu(phi, _PROBE_RESIDUAL).solve, errors)
    left = inflation * problem.absorbed.within(errors) - errors
    return float(np.sum(weights * left * structure.lag(problem.lag.matrix, solved)) / count)


def _remedy(problem: Problem) -> str:
    assert problem.absorbed is not None
    if not (problem.has_lag or problem.endogenous):
        return "fit('ols')"
    if problem.absorbed_rank <= _MOST_SHARE * problem.structure.dof:
        return "fit('2sls')"
    widest = max(problem.absorbed.levels, key=len).name
    return f"fit('2sls', cov='cluster', cluster={widest!r})"


def lag_doubts(problem: Problem, phi: float, se: float, *, posterior: bool) -> list[str]:
    """A bias in the likelihood's or the posterior's φ, from one scoring step."""
    if problem.absorbed is None or problem.lag is None or problem.lag.near_bound(phi):
        return []
    inflation = 1.0 if posterior else problem.structure.dof / problem.dof_left
    bias = _mean_score(problem, phi, inflation) * se**2
    if not abs(bias) > _MOST_BIAS * se:
        return []
    return [
        f"Estimating {problem.absorbed.rank:,} effects of {listing(problem.absorbed.names)} biases "
        f"rho_lag by roughly {bias:+.2g}, or {abs(bias) / se:.1f} standard errors, and the impacts "
        f"with it. {_remedy(problem)} has no such bias."
    ]


def variance_doubts(problem: Problem, sandwich: Sandwich | None = None) -> list[str]:
    """For an estimator whose σ² counts no degrees of freedom, unless its clusters mend that."""
    share = problem.absorbed_rank / problem.structure.dof
    if problem.absorbed is None or share <= _MOST_SHARE:
        return []
    sizes = [len(levels) for levels in problem.absorbed.levels]
    if sandwich is not None and sandwich.joins(problem.absorbed.codes[np.argmax(sizes)]):
        return []
    return [
        f"The absorbed effects take {share:.0%} of the degrees of freedom, which this estimator "
        f"does not count. So sigma2 is about that much too small, and the standard errors about "
        f"{1 - np.sqrt(1 - share):.0%}. Those of {_remedy(problem)} are not."
    ]
