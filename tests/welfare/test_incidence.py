import numpy as np
import pandas as pd
import pytest

import jaxspatial as js
from jaxspatial.welfare import (
    BlockTariff,
    LinearDemand,
    LogLinearDemand,
    equivalent_variation,
    incidence,
)

BEFORE, AFTER = BlockTariff([0.05, 0.09], [386]), BlockTariff([0.04, 0.088], [386])
TERMS = {"price": "np.log(price)", "income": "np.log(`renta media`)"}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 36
    z, shock, hills = rng.normal(0, 0.2, (3, n))
    income, price = rng.uniform(300, 500, n), 0.06 * np.exp(2 * z + 0.3 * shock)
    use = 5 * price**-0.88 * income**0.3 * np.exp(hills + shock + rng.normal(0, 0.1, n))
    columns = {"use": use, "price": price, "renta media": income, "z": z, "hills": hills}
    return pd.DataFrame(columns, [f"r{k}" for k in range(n)]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def post(data):
    weights = js.Weights.lattice(6, 6).with_ids([f"r{k}" for k in range(36)])
    formula = "np.log(use) ~ np.log(`renta media`) + hills + [np.log(price) ~ z]"
    return js.IVCAR(formula, data, weights=weights).sample(draws=500)


def test_a_posterior_gives_each_region_its_own_demand(post, data):
    demand = LogLinearDemand.from_posterior(post, **TERMS, draws=50, seed=3)
    gains, effects = equivalent_variation(demand, BEFORE, AFTER), post.spatial_effects(50, seed=3)
    assert gains.sizes == {"chain": 4, "draw": 50, "unit": 36}
    for chain, draw, unit in [(0, 0, "r0"), (2, 130, "r17"), (3, 490, "r35")]:
        beta = post["beta"].sel(chain=chain, draw=draw).to_series()
        effect = effects.sel(chain=chain, draw=draw, unit=unit).item()
        scale = np.exp(beta["Intercept"] + beta["hills"] * data["hills"][unit] + effect)
        own = LogLinearDemand(scale, beta[TERMS["price"]], beta[TERMS["income"]])
        expected = equivalent_variation(own, BEFORE, AFTER, data["renta media"][unit])
        assert gains.sel(chain=chain, draw=draw, unit=unit) == pytest.approx(expected)


def test_signs_are_counted_and_survive_storage(post, tmp_path):
    post.save(tmp_path / "run.nc")
    demand = LogLinearDemand.from_posterior(js.load(tmp_path / "run.nc"), **TERMS, signs=True)
    result, beta = incidence(demand, BEFORE, AFTER), post["beta"]
    kept = int(((beta.sel(term=TERMS["price"]) < 0) & (beta.sel(term=TERMS["income"]) > 0)).sum())
    assert (result.kept, result.drawn, result.draws.sizes["draw"]) == (kept, 2000, kept)
    assert kept < 2000
    assert f"kept {kept:,} of 2,000" in repr(result)
    assert "<table" in result._repr_html_()
    with pytest.raises(ValueError, match="read-only"):
        result.draws.values[0] = 0


def test_tables_and_the_map(post, data):
    result = incidence(LogLinearDemand.from_posterior(post, **TERMS, draws=100), BEFORE, AFTER)
    gains = result.draws.to_series().unstack("unit")
    table = result.by_region(prob=0.9)
    shares = (gains / data["renta media"])[table.index]
    np.testing.assert_allclose(table["median"], shares.median())
    inside = (shares >= table["hdi_lower"] - 1e-15) & (shares <= table["hdi_upper"] + 1e-15)
    assert (inside.mean() >= 0.9).all()

    groups = pd.cut(data["hills"], [-9, 0, 9], labels=["low", "high"])
    people = pd.Series(np.arange(1.0, 37), data.index[::-1])
    found = result.by_group(groups, population=people)
    assert list(found.index) == ["low", "high"]
    high = people[groups.index[groups == "high"]]
    totals = (gains[high.index] * high).sum(axis=1)
    assert found.loc["high", "sd"] == pytest.approx(
        totals.std() / (data["renta media"] * high).sum()
    )
    per_head = result.by_group(groups, population=people, share=False)
    assert per_head.loc["high", "mean"] == pytest.approx(totals.mean() / high.sum())

    figure = js.plots.map(table["median"], data, x="z", y="hills")
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), table["median"])
    with pytest.raises(js.InputError, match="groups is missing for ids"):
        result.by_group(groups.where(groups == "low"))


def test_undefined_draws_are_left_out_only_where_they_occur():
    scale = np.full((5, 2), 3.0) + np.arange(5)[:, None]
    scale[1, 1] = 900
    income = pd.Series([400, 400], ["a", "b"])
    with pytest.warns(UserWarning, match="undefined in 1 of 10 cases at positions 1"):
        result = incidence(LogLinearDemand(scale, -0.88, 0.3), BEFORE, AFTER, income.to_numpy())
    each = equivalent_variation(LogLinearDemand(scale[:, 0], -0.88, 0.3), BEFORE, AFTER, 400)
    table, rest = result.by_region(share=False), np.delete(each, 1).mean()
    assert (result.undefined, list(table["undefined"])) == (1, [0, 1])
    assert list(table["mean"]) == pytest.approx([each.mean(), rest])
    whole = result.by_group(share=False).loc["all"]
    assert (whole["undefined"], whole["mean"]) == (1, pytest.approx(rest))


def test_linear_demand_from_a_posterior_in_levels(post, data):
    levels = type(post)(
        post.draws.assign_coords(term=["Intercept", "m", "hills", "p"], equation=["x", "p"]),
        constants=post._constants.assign_coords(term=["Intercept", "m", "hills", "p"]),
    )
    demand = LinearDemand.from_posterior(levels, price="p", income=None, spatial=False, draws=1)
    with pytest.warns(UserWarning, match="Check that the units are the same"):
        gains = equivalent_variation(demand, BlockTariff(1), BlockTariff(0.5), 100)
    beta, row = levels["beta"].to_numpy()[0, 0], data.loc["r5"]
    midway = beta @ [1, np.log(row["renta media"]), row["hills"], 0.75]
    assert gains.sel(chain=0, draw=0, unit="r5") == pytest.approx(0.5 * midway)


def test_terms_that_do_not_fit_are_refused(post):
    with pytest.raises(js.InputError, match="The price term must be one of"):
        LogLinearDemand.from_posterior(post, price="price", income=None)
    with pytest.raises(js.InputError, match="needs price in levels"):
        LinearDemand.from_posterior(post, **TERMS)
    with pytest.raises(js.InputError, match="from_posterior"):
        incidence(post, BEFORE, AFTER)
    for other in ("I(np.log(p) ** 2)", "np.log(p):hills", "p"):
        names = ["Intercept", "m", other, "np.log(p)"]
        renamed = type(post)(post.draws, constants=post._constants.assign_coords(term=names))
        with pytest.raises(js.InputError, match="is also in"):
            LogLinearDemand.from_posterior(renamed, price="np.log(p)", income=None)
