"""Snapshots of functions that read from outside."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxspatial._tracing import snapshot

pytestmark = pytest.mark.usefixtures("x64")
outside = SimpleNamespace(value=None)


def plain(x):
    return jnp.sum(x * outside.value)


def add_once(i, total):
    return total + jnp.sum(outside.value)


def looped(x):
    return x * jax.lax.fori_loop(0, 1, add_once, 0.0)


def branched(x):
    return jax.lax.cond(x > 0, plain, plain, x)


@jax.jit
def apply(function, x):
    return jax.value_and_grad(function)(x)


@pytest.mark.parametrize(
    "function", [plain, jax.jit(plain), jax.checkpoint(plain), looped, branched]
)
@pytest.mark.parametrize("form", [float, np.atleast_1d, jnp.atleast_1d])
def test_each_snapshot_keeps_the_value_of_its_moment(function, form):
    taken = {}
    for value in (2.0, 2.0 + 1e-13):
        outside.value = form(value)
        taken[value] = snapshot(function, 1.0)
    for value, fixed in taken.items():
        assert apply(fixed, 1.0) == (value, value)


def test_an_array_changed_in_place_compiles_nothing(compilations):
    outside.value = np.ones(3)
    before = snapshot(plain, 1.0)
    outside.value[:] = 2
    assert apply(before, 1.0)[0] == 3
    compilations.clear()
    assert apply(snapshot(plain, 1.0), 1.0)[0] == 6
    assert not compilations


def test_a_custom_derivative_is_read_afresh():
    function = jax.custom_jvp(lambda x: x + 0.0)
    function.defjvp(lambda primals, tangents: (primals[0], outside.value * tangents[0]))
    for outside.value in (1.0, 5.0):
        assert apply(snapshot(function, 1.0), 1.0)[1] == outside.value


def test_a_random_key_is_read_afresh():
    for seed in (0, 1):
        outside.value = jax.random.key(seed)
        fixed = snapshot(lambda x: x * jax.random.uniform(outside.value), 1.0)
        assert apply(fixed, 1.0)[0] == jax.random.uniform(outside.value)
