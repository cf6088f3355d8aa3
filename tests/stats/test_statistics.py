import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan
from support import z_limit

import jaxspatial as js

DATA, W = js.datasets.columbus()
CRIME = DATA.set_index("POLYID")["CRIME"]
SMALL = js.Weights.from_sparse(
    np.random.default_rng(0).random((7, 7)).round(1)
    * (np.tri(7, k=2) - np.tri(7, k=-3) - np.eye(7))
)
X = np.array([3.0, 1, 4, 1.5, 9, 2.6, 5])
SHUFFLES = np.array(list(itertools.permutations(X)))


def two_sided(null, observed):
    return min(1, 2 * min(np.mean(null >= observed - 1e-9), np.mean(null <= observed + 1e-9)))


def columbus(formula="CRIME ~ INC + HOVAL", **options):
    return js.SpatialRegression(formula, DATA, weights=W, unit="POLYID", **options).fit()


@pytest.mark.parametrize("name", ["moran", "getis_ord"])
def test_global_statistics_against_every_permutation(name):
    w, z = SMALL.sparse.toarray(), SHUFFLES - X.mean() * (name == "moran")
    scale = 7 / w.sum() / (z[0] @ z[0]) if name == "moran" else 1 / (X.sum() ** 2 - X @ X)
    null = scale * np.sum(z @ w * z, axis=1)
    ours = getattr(js.stats, name)(X, SMALL, standardize=False, permutations=20_000)
    np.testing.assert_allclose(ours[:3], [null[0], null.mean(), null.var()])
    assert ours["p_permutation"] == pytest.approx(two_sided(null, null[0]), abs=4 / np.sqrt(20_000))


def test_local_statistics_against_every_permutation():
    w, z = SMALL.sparse.toarray(), (SHUFFLES - X.mean()) / X.std()
    moran = js.stats.local_moran(X, SMALL, standardize=False, permutations=20_000)
    g = js.stats.local_getis_ord(X, SMALL, star=False)
    for i in range(7):
        held = SHUFFLES[:, i] == X[i]
        null = z[held, i] * (z[held] @ w[i])
        assert list(moran.iloc[i, :2]) == pytest.approx([null[0], stats.zscore(null)[0]])
        assert moran["p_permutation"][i] == pytest.approx(
            two_sided(null, null[0]), abs=4 / np.sqrt(20_000)
        )
        null = SHUFFLES[held] @ w[i] / (X.sum() - X[i])
        assert list(g.iloc[i, :2]) == pytest.approx([null[0], stats.zscore(null)[0]])


def test_values_join_by_id_and_islands_are_marked():
    local = js.stats.local_moran(CRIME[::-1], W)
    pd.testing.assert_frame_equal(local, js.stats.local_moran(CRIME, W))
    assert local["statistic"].mean() == pytest.approx(js.stats.moran(CRIME, W)["statistic"])
    assert {"high-high", "low-low", "not significant"} <= set(local["cluster"])
    kept = W.ids.drop([2, 3])
    assert js.stats.local_moran(CRIME[kept], W.subset(kept))["cluster"][1] == "island"
    assert (
        js.stats.correlogram(CRIME, W, 12)["statistic"].isna().tolist() == [False] * 9 + [True] * 3
    )


def districts(rng, effect=0.0, bias=0.0):
    ids = np.repeat(W.ids, np.resize([1, 2, 12, 4], 49))
    level, (x, e) = rng.standard_normal(50)[ids], rng.standard_normal((2, len(ids)))
    return pd.DataFrame({"id": ids, "x": x + bias * level, "y": x + effect * level + e})


def test_district_mean_moran_has_its_stated_moments():
    rng, options = np.random.default_rng(0), {"weights": W, "unit": "id", "lag": False}
    data = districts(rng)
    ours = js.stats.moran_residuals(
        js.SpatialRegression("y ~ x", data, effects="pooled", **options).fit()
    )
    x, outcomes = (
        data.assign(one=1)[["one", "x"]].to_numpy(),
        rng.standard_normal((len(data), 4000)),
    )
    outcomes[:, 0] = data["y"]
    means = (
        pd.DataFrame(outcomes - x @ np.linalg.lstsq(x, outcomes)[0])
        .groupby(data["id"])
        .mean()
        .to_numpy()
    )
    null = np.sum(means * (W.row_standardized().sparse @ means), axis=0) / np.sum(means**2, axis=0)
    assert ours["statistic"] == pytest.approx(null[0])
    assert abs(null.mean() - ours["mean"]) < z_limit(1) * null.std() / np.sqrt(4000)
    assert null.var() == pytest.approx(ours["variance"], rel=z_limit(1) * np.sqrt(2 / 4000))


def test_hausman_has_its_size_and_power():
    rng, options = np.random.default_rng(0), {"unit": "id", "lag": False}

    def p_value(bias):
        data = districts(rng, 1.0, bias)
        fits = (
            js.SpatialRegression("y ~ x", data, effects=e, **options).fit()
            for e in ("fixed", "random")
        )
        return js.stats.hausman(*fits)["p_value"]

    assert stats.kstest([p_value(0) for _ in range(60)], "uniform").pvalue > 1e-3
    assert p_value(-1) < 1e-3


def test_likelihood_ratio_wald_and_breusch_pagan_against_statsmodels():
    full, short = (smf.ols(f"CRIME ~ INC{more}", DATA).fit() for more in (" + HOVAL + OPEN", ""))
    ours, restricted = (
        columbus("CRIME ~ INC + HOVAL + OPEN", lag=False),
        columbus("CRIME ~ INC", lag=False),
    )
    statistic, p_value, df = full.compare_lr_test(short)
    assert list(js.stats.likelihood_ratio(restricted, ours)) == pytest.approx(
        [statistic, df, p_value]
    )
    theirs = full.wald_test("HOVAL = 0, OPEN = 0", use_f=False, scalar=True).statistic * 49 / 45
    for hypothesis in (
        ["HOVAL", "OPEN"],
        {"HOVAL": 0, "OPEN": 0},
        [({"HOVAL": 1, "OPEN": 2}, 0), "OPEN"],
    ):
        assert js.stats.wald(ours, hypothesis)["statistic"] == pytest.approx(theirs)
    for robust in (True, False):
        theirs = het_breuschpagan(full.resid, full.model.exog, robust)[:2]
        assert list(js.stats.breusch_pagan(ours, studentize=robust)[::2]) == pytest.approx(theirs)


def test_a_variance_is_tested_on_its_boundary():
    data = districts(np.random.default_rng(0), 0.4)
    fits = [
        js.SpatialRegression("y ~ x", data, unit="id", lag=False, effects=e).fit()
        for e in ("pooled", "random")
    ]
    test = js.stats.likelihood_ratio(*fits)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], 1) / 2)


def test_self_links_are_announced_and_refused_by_the_lm_tests():
    with pytest.warns(UserWarning, match="self-links"):
        model = js.SpatialRegression("CRIME ~ INC", DATA, weights=W.sparse + np.eye(49), lag=False)
    with pytest.raises(js.InputError, match="without_self_links"):
        js.stats.lm_tests(model.fit())


def test_wald_takes_one_pair_and_ignores_parameters_without_an_error():
    with pytest.warns(UserWarning, match="is zero"):
        fit = js.IVCAR("CRIME ~ INC + HOVAL", DATA, weights=W, unit="POLYID").fit()
    assert js.stats.wald(fit, ({"INC": 2}, 0))["statistic"] == pytest.approx(
        fit.summary()["z"]["INC"] ** 2
    )


def test_plots():
    local = js.stats.local_moran(CRIME, W)
    assert js.plots.moran_scatter(local).axes[0].get_title() == "Slope 0.486"
    dots = (
        js.plots.cluster_map(local, DATA[::-1], unit="POLYID", x="X", y="Y").axes[0].collections[0]
    )
    np.testing.assert_array_equal(
        dots.get_offsets()[dots.get_array() == 0, 0],
        DATA["X"][local["cluster"].to_numpy() == "high-high"],
    )
    table = js.stats.correlogram(CRIME, W, 4)
    np.testing.assert_array_equal(
        js.plots.correlogram(table).axes[0].lines[0].get_ydata(), table["statistic"]
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.stats.moran(DATA["CRIME"], W), "do not match.*set_index"),
        (lambda: js.stats.moran([1, 2], W), "49 values"),
        (
            lambda: js.stats.moran(CRIME.where(CRIME > 1), W),
            "'CRIME' is missing for ids 7, 20",
        ),
        (lambda: js.stats.moran(0 * CRIME, W), "numbers that vary"),
        (lambda: js.stats.getis_ord(CRIME - 30, W), "never negative"),
        (lambda: js.stats.moran_residuals(columbus()), "use lm_tests"),
        (lambda: js.stats.lm_tests(columbus(error=True)), "without an error term"),
        (lambda: js.stats.lm_tests(CRIME), "needs the result of"),
        (lambda: js.stats.likelihood_ratio(columbus(), columbus(lag=False)), "not nested"),
        (lambda: js.stats.likelihood_ratio(columbus("X ~ 1"), columbus()), "different data"),
        (lambda: js.stats.moran(DATA["CRIME"].sort_values(), W.sparse), "index holds 0..48 out of"),
        (lambda: js.stats.hausman(columbus(lag=False), columbus()), "fixed effects or 2SLS"),
        (
            lambda: js.stats.likelihood_ratio(js.IVCAR("X ~ 1", DATA).fit(), columbus()),
            "different data",
        ),
        (lambda: js.stats.wald(columbus(), "rho"), "'rho_lag'"),
        (lambda: js.stats.wald(columbus(), ["INC", "INC"]), "independent"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
