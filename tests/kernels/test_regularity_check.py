import jax
import numpy as np
import pandas as pd
import pytest

import jaxspatial as js

pytestmark = pytest.mark.usefixtures("x64")
PRICES, SHARES = ["p1", "p2", "p3"], ["s1", "s2", "s3"]


def translog(**options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.exp(rng.normal(0, 0.3, (12, 3))), columns=PRICES)
    data[SHARES] = rng.dirichlet([3, 4, 5], 12)
    return js.CostSystem(data, prices=PRICES, shares=SHARES, form="translog", **options), data


def test_a_model_without_a_region_has_no_check():
    with pytest.raises(js.InputError, match="region"):
        translog()[0].regularity_check()


def test_verdicts_are_those_of_shares_and_eigenvalues():
    model, data = translog(region="observations")
    rng, pairs = np.random.default_rng(1), np.triu_indices(3)
    centre = np.eye(3) - 1 / 3
    g = rng.normal(0, 0.1, (600, 3, 3))
    g, a = centre @ (g + g.swapaxes(1, 2)) @ centre, rng.dirichlet([6, 6, 6], 600)
    shares = a[:, None] + np.log(data[PRICES].to_numpy()) @ g
    hessians = g[:, None] + shares[..., None] * (shares[..., None, :] - np.eye(3))
    regular = ((shares > 0).all(axis=2) & (np.linalg.eigvalsh(hessians)[..., -1] < 1e-12)).all(
        axis=1
    )
    assert 0.1 < regular.mean() < 0.9

    betas, check = np.column_stack([a, g[:, *pairs]]), model.regularity_check()
    apply = jax.jit(lambda check, betas: check(betas))
    np.testing.assert_array_equal(apply(check, betas.reshape(2, 300, -1)).ravel(), regular)
    np.testing.assert_array_equal(jax.jit(jax.vmap(check))(betas), regular)
    betas[:, 0] += 1e-4  # the shares no longer add up
    assert not apply(check, betas.reshape(2, 300, -1)).any()
    assert jax.export.export(apply, platforms=["cuda"])(check, betas).platforms == ("cuda",)
    with pytest.raises(js.InputError, match="9 parameters"):
        check(np.zeros(4))
