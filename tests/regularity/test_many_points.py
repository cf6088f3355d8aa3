"""The shortcuts for thousands of points give what the plain routes do."""

import numpy as np
import pytest
from scipy.optimize import minimize

from jaxspatial.models.cost.form import Variables
from jaxspatial.models.cost.restrictions import read_restrictions, solve_restrictions
from jaxspatial.models.cost.translog import Translog
from jaxspatial.regularity import cutting
from jaxspatial.regularity.affine import Factored
from jaxspatial.regularity.certificate import search
from jaxspatial.regularity.constraints import Constraints, Frame
from jaxspatial.regularity.regions import Cells

FORM = Translog(Variables(tuple("abcd"), "y", "t"), True, True)
NO_SHARE = {"a(a)": 0} | {f"g(a,{name})": 0 for name in "abcyt"}  # which makes matrices singular


@pytest.mark.parametrize("restrictions", [{}, NO_SHARE])
def test_factored_constraints_equal_dense_ones(restrictions, x64):
    rng = np.random.default_rng(0)
    rows = np.vstack([FORM.identities(), read_restrictions(restrictions, FORM.parameters)])
    start = 0.25 * np.array([name.startswith("a(") for name in FORM.parameters])
    origin, matrix = solve_restrictions(rows, start)
    frame = Frame(origin, 0.003 * matrix @ rng.standard_normal((matrix.shape[1],) * 2))
    points, (concave,) = np.exp(rng.normal(0, 0.3, (400, 6))), FORM.conditions("concave_prices")
    dense, compact = Constraints(frame), Constraints(frame, compact=True)
    for constraints in (dense, compact):
        constraints.add(concave, points, 0.01)
    thetas = rng.standard_normal((20, matrix.shape[1])) * np.geomspace(0.01, 9, 20)[:, None]
    assert isinstance(compact.affine(thetas[0])[0][1], Factored)
    for ours, theirs in zip(compact.blocks(thetas[9])[0], dense.blocks(thetas[9])[0], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    verdicts = [dense.holds(theta) for theta in thetas]
    assert 0 < sum(verdicts) < 20
    assert [bool(compact.check()(theta)) for theta in thetas] == verdicts


def test_many_strings_are_decided_as_a_fine_grid_decides_them():
    rng, (share, *_) = np.random.default_rng(1), FORM.conditions("monotone_prices")
    ends = np.exp(rng.normal(0, 1, (300, 2, 6)))
    betas = rng.normal(0, 0.05, (200, len(FORM.parameters)))
    steps = np.linspace(0, 1, 201)[:, None, None]
    fine = share.monomials(ends[:, 0] + steps * (ends[:, 1] - ends[:, 0]))
    own = FORM.parameters.index("a(a)")
    ends_only = share.coefficients(betas)[..., 0, 0] @ np.vstack(fine[[0, -1]]).T
    betas[:, own] -= ends_only.min(axis=1) - 1e-4  # so that only inner points can fail
    least = (share.coefficients(betas)[..., 0, 0] @ np.vstack(fine).T).min(axis=1)
    found = search([share], betas, Cells(ends[:0], ends, ends[:0, 0]))
    assert 0 < found.open.sum() < 200
    assert not found.undecided.any()
    np.testing.assert_array_equal(found.open, least > 0)


def test_a_step_among_many_dependent_half_spaces_is_the_best_one():
    rng = np.random.default_rng(2)
    rows = np.c_[np.ones(600), rng.choice([-1, 1], (600, 4))] @ rng.normal(0, 1, (5, 7))
    normals, slack, gradient = rows[:, 1:], np.abs(rows[:, 0]), rng.normal(0, 9, 6)
    step, _ = cutting._least_distance(normals, slack, gradient)
    rule = {"type": "ineq", "fun": lambda z: slack + normals @ z, "jac": lambda _: normals}
    best = minimize(lambda z: z @ (gradient + z / 2), 0 * step, constraints=rule, tol=1e-12)
    np.testing.assert_allclose(step, best.x, atol=1e-4)
