"""Berndt and Wood's data, against Wolff's tables."""

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js

PRICES = ["pk", "pl", "pe", "pm"]
BOX = js.Box(dict.fromkeys(PRICES, (0.5, 3)))


@pytest.fixture(scope="module")
def klem(data_folder):
    return pd.read_csv(data_folder / "klem.csv", index_col="year").assign(t=range(1, 26))


def system(data, **options):
    quantities = ["qk", "ql", "qe", "qm"]
    return js.CostSystem(
        data, prices=PRICES, quantities=quantities, output="y", time="t", **options
    )


def worst_slacks(params, points):
    """The four conditions for the 30-parameter form, written out by hand."""
    p, y, t = points[:, :4], points[:, 4:5], points[:, 5:]
    pair = lambda i, j: params[f"b({PRICES[min(i, j)]},{PRICES[max(i, j)]})"]  # noqa: E731
    b = np.array([[pair(i, j) / (1 if i == j else 2) for j in range(4)] for i in range(4)])
    fixed, trend, fixed_trend, scale, trend2 = (
        params[[f"{kind}({price})" for price in PRICES]].to_numpy()
        for kind in ("fixed", "trend", "fixed_trend", "scale", "trend2")
    )
    root = np.sqrt(p)
    unit = root @ b / root + trend * t + trend2 * t**2
    demand = y * unit + fixed + fixed_trend * t + scale * y**2
    links = (b - np.diag(np.diag(b))) * root[:, :, None] * root[:, None, :]
    laplacian = links.sum(axis=2)[:, :, None] * np.eye(4) - links
    concavity = np.linalg.eigvalsh(laplacian[:, :3, :3]).min()
    return demand.min(), concavity, (p * (unit + 2 * scale * y)).sum(1).min(), (p @ scale).min()


def test_the_unrestricted_block(klem):
    fit = system(klem).fit()
    assert len(fit.params) == 30
    assert fit.loglik == pytest.approx(493.9683, abs=1e-4)
    published = [
        [-0.0974, 0.4461, -0.1315, -0.2172],
        [0.0921, -0.1774, 0.0922, -0.0069],
        [-0.1579, 0.5362, -0.6167, 0.2384],
        [-0.0168, -0.0026, 0.0154, 0.0040],
    ]
    np.testing.assert_allclose(fit.elasticities(1947, observed=True), published, atol=1e-4)
    fitted = fit.elasticities(klem.iloc[0])
    np.testing.assert_allclose(fitted.iloc[0, :3], [-0.0979, 0.4486, -0.1322], atol=1e-4)
    assert fit.violations()["concave_prices"] == 1
    assert fit.certify().status == "violated"


def test_calendar_years_give_the_same_fit(klem):
    fit = system(klem.assign(t=klem.index), region=BOX).fit()
    assert fit.loglik == pytest.approx(system(klem, region=BOX).fit().loglik, abs=2e-3)


@pytest.mark.parametrize(("region", "floor"), [("string", 493.70), (BOX, 475.6)])
def test_constrained_optima_hold_at_a_million_points(klem, region, floor):
    fit, rng = system(klem, region=region).fit(), np.random.default_rng(0)
    assert fit.loglik >= floor
    assert fit.regularity == fit.certify().status == "proved"
    observed = klem[[*PRICES, "y", "t"]].to_numpy()
    if region == "string":
        centre, ends = observed.mean(axis=0), observed[rng.integers(25, size=10**6)]
        points = centre + rng.random((10**6, 1)) * (ends - centre)
        assert fit.elasticities(1947).loc["qk", "pe"] < 0
    else:
        low, high = [0.5] * 4 + [*observed[:, 4:].min(0)], [3] * 4 + [*observed[:, 4:].max(0)]
        points = rng.uniform(low, high, (10**6, 6))
    assert min(worst_slacks(fit.params, points)) >= 0


def test_the_posterior_on_the_strings_has_complements_and_the_global_one_cannot(klem):
    post = system(klem, region="string").sample()
    draws = post.elasticities(1947, observed=True).sel(input="qk", price="pe")
    # The published interval has Monte Carlo error and the redraw rule's bias of its own.
    np.testing.assert_allclose(np.quantile(draws, [0.05, 0.95]), [-0.209, -0.076], atol=0.01)
    fit = system(klem, region="global", conditions=["concave_prices"]).fit()
    assert fit.elasticities(1947).loc["qk", "pe"] >= 0


@pytest.mark.slow
def test_the_default_converges_on_the_wide_box_where_gibbs_gives_up(klem):
    model = system(klem, region=BOX)
    post = model.sample()
    assert post.is_regular().all()
    assert post.estimate("mean").regularity == "proved"
    with pytest.raises(js.InputError, match="almost no regular draw"):
        model.sample(method="gibbs")


def test_too_few_rows(klem):
    with pytest.raises(js.InputError, match="21 rows, for 18 distinct regressors plus 4"):
        system(klem[:21])
