"""The certificate against a dense search that differentiates the cost function by JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxspatial.models.cost.form import Variables
from jaxspatial.models.cost.leontief import Leontief
from jaxspatial.models.cost.translog import Translog
from jaxspatial.regularity.certificate import search
from jaxspatial.regularity.checks import smallest_set, violations
from jaxspatial.regularity.conditions import polynomial
from jaxspatial.regularity.grids import make_grid
from jaxspatial.regularity.regions import Cells

VARIABLES = Variables(("a", "b", "c"), "y", "t")
NO_PARTS, NO_POINTS = np.empty((0, 2, 5)), np.empty((0, 5))
BOX = np.array([[0.4, 0.7, 0.5, 0.5, -1.0], [2.5, 1.9, 3.0, 2.0, 1.5]])


def by_name(form, beta):
    return dict(zip(form.parameters, beta, strict=True))


def leontief_cost(form, beta, z):
    """Written from the parameters' names alone."""
    p, y, t, total = dict(zip("abc", z, strict=False)), z[3], z[4], 0
    factors = {"fixed": 1, "trend": y * t, "fixed_trend": t, "scale": y**2, "trend2": y * t**2}
    for name, value in by_name(form, beta).items():
        kind, inside = name[:-1].split("(")
        if kind != "b":
            total += value * factors[kind] * p[inside]
        elif "," in inside:
            total += value * y * jnp.sqrt(p[inside[0]] * p[inside[2]])
        else:
            powers = [(word[0], eval(word[2:])) for word in inside.split()]
            total += value * y * jnp.prod(jnp.stack([p[k] ** e for k, e in powers]))
    return total


def translog_cost(form, beta, z):
    x, total = dict(zip("abcyt", [*jnp.log(z[:4]), z[4]], strict=True)), 0
    for name, value in by_name(form, beta).items():
        if name[0] == "g":
            total += value * x[name[2]] * x[name[4]] * (0.5 if name[2] == name[4] else 1)
        else:
            total += value * (1 if name == "a0" else x[name[2]])
    return jnp.exp(total)


def near_the_boundary(form, rng, count):
    """Parameter vectors, from comfortably regular to clearly not."""
    size = rng.uniform(0.05, 1, (count, 1)) * rng.standard_normal((count, len(form.parameters)))
    if isinstance(form, Leontief):
        plain = np.array([name[0] in "bs" for name in form.parameters])
        own = np.array([name.startswith("scale") for name in form.parameters])
        return np.where(own, 0.3, plain * 1.0) + size * np.where(plain & ~own, 2.4, 0.7)
    base = {"a(a)": 1 / 3, "a(b)": 1 / 3, "a(c)": 1 / 3, "a(y)": 0.55, "g(y,y)": 0.3}
    beta = np.array([base.get(name, 0) for name in form.parameters]) + 0.13 * size
    rows = form.identities()
    return beta - (beta @ rows[:, :-1].T - rows[:, -1]) @ np.linalg.pinv(rows[:, :-1]).T


FORMS = {
    "leontief": (Leontief(VARIABLES, 1, True), leontief_cost),
    "aim": (Leontief(VARIABLES, 2, True), leontief_cost),
    "translog": (Translog(VARIABLES, True, True), translog_cost),
}


@pytest.fixture(scope="module", params=FORMS)
def case(request):
    form, cost = FORMS[request.param]

    def slack(beta, z):
        g, h = jax.grad(cost, 2)(form, beta, z), jax.hessian(cost, 2)(form, beta, z)
        top = (h[0, 0] + h[1, 1]) / 2 + jnp.hypot((h[0, 0] - h[1, 1]) / 2, h[0, 1])
        return jnp.stack([g[:3].min(), -top, g[3], h[3, 3]])

    compiled = jax.jit(jax.vmap(slack, (None, 0)))

    def worst(beta, points):
        with jax.enable_x64(True):
            return np.asarray(compiled(beta, np.resize(points, (4000, 5)))).min(axis=0)

    return form, worst


@pytest.mark.parametrize("kind", ["box", "strings"])
def test_the_certificate_never_passes_what_a_dense_search_refutes(case, kind):
    (form, worst), rng = case, np.random.default_rng(0)
    if kind == "box":
        cells = Cells(BOX[None], NO_PARTS, NO_POINTS)
        # Half of the coordinates sit on a face, where violations gather.
        points = BOX[0] + (BOX[1] - BOX[0]) * rng.uniform(-0.5, 1.5, (4000, 5)).clip(0, 1)
    else:
        cells = Cells(NO_PARTS, rng.uniform(*BOX, (4, 2, 5)), NO_POINTS)
        points = make_grid(cells, "cube", 2, 1000).points()
    betas = near_the_boundary(form, rng, 150)
    dense = np.array([worst(beta, points) for beta in betas])
    for k, name in enumerate(form.available):
        found = search(form.conditions(name), betas, cells)
        assert not found.undecided.any()
        assert 0 < found.open.sum() < len(betas), name
        assert (dense[found.open, k] >= 0).all(), name
        assert cells.contains(found.point[~found.open]).all()
        for beta, point in zip(betas[~found.open], found.point[~found.open], strict=True):
            assert worst(beta, point)[k] < 0, name


def test_vmapped_checks_agree_with_autodiff(case):
    (form, worst), rng = case, np.random.default_rng(1)
    betas = near_the_boundary(form, rng, 20)
    grid = make_grid(Cells(BOX[None], NO_PARTS, NO_POINTS), "cube", 4, 2)
    expected = np.array([worst(beta, grid.points()) < 0 for beta in betas])
    for k, name in enumerate(form.available):
        checks = violations(form.conditions(name), betas, grid)
        ours = np.concatenate([failed.any(axis=1) for _, _, failed in checks])
        np.testing.assert_array_equal(ours, expected[:, k])


@pytest.mark.parametrize("kind", ["box", "strings"])
@pytest.mark.parametrize("dip", [-1e-7, 1e-7])
def test_a_dip_between_all_grid_points_is_decided(kind, dip):
    """(√z − 1.234)² + dip on [0.5, 3]."""
    linear = np.eye(3, 4, 1)[:, None, None]
    condition = polynomial("dip", [0.5], np.arange(3)[:, None], linear, 0)
    ends, none = np.array([[[0.5], [3.0]]]), np.empty((0, 2, 1))
    cells = Cells(*((ends, none) if kind == "box" else (none, ends)), np.empty((0, 1)))
    found = search([condition], np.array([[1.234**2 + dip, -2.468, 1]]), cells)
    assert not found.undecided[0]
    assert found.open[0] == (dip > 0)
    assert dip > 0 or found.point[0, 0] == pytest.approx(1.234**2, abs=1e-3)


@pytest.mark.parametrize("kind", ["box", "strings"])
def test_large_terms_at_one_end_excuse_no_violation_at_the_other(kind):
    """z² − 2 on [1, 10⁸]."""
    condition = polynomial("wide", [1], np.array([[0], [2]]), np.eye(2, 3, 1)[:, None, None], 0)
    ends, none = np.array([[[1], [1e8]]]), np.empty((0, 2, 1))
    cells = Cells(*((ends, none) if kind == "box" else (none, ends)), np.empty((0, 1)))
    assert search([condition], np.array([[-2.0, 1], [-0.5, 1]]), cells).open.tolist() == [0, 1]


def test_grid_sizes():
    box = np.array([[[0.5] * 6, [3.0] * 6]])
    cells = Cells(box, np.empty((0, 2, 6)), np.empty((0, 6)))
    sizes = {"cube": 10**6, "shield": 343_900, "boundary": 10**6 - 8**6, "side": 10**5}
    assert {kind: make_grid(cells, kind, 10, 2, 4).size for kind in sizes} == sizes
    assert make_grid(cells, "vertices", 10, 2).size == 64
    shield = make_grid(cells, "shield", 4, 2, 4).points()
    assert len(np.unique(shield, axis=0)) == len(shield)
    assert (shield[:, :4].min(axis=1) == 0.5).all()
    ends = np.random.default_rng(0).random((25, 2, 6)) * [[0], [1]] + 1
    assert make_grid(Cells(box[:0], ends, np.empty((0, 6))), "cube", 2, 10).size == 226


def test_vertices_are_chosen_where_they_suffice():
    cells = Cells(BOX[None], NO_PARTS, NO_POINTS)
    sets = {
        name: smallest_set(form.conditions("concave_prices")[0], cells, None)
        for name, (form, _) in FORMS.items()
    }
    assert {name: (s.kind, s.sufficient) for name, s in sets.items()} == {
        "leontief": ("vertices", True),
        "aim": ("shield", False),
        "translog": ("vertices", True),
    }
    assert (sets["leontief"].grid.size, sets["translog"].grid.size) == (8, 32)
