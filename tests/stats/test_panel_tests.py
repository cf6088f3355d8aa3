"""Tests on panels, against spreg, dense formulas and their own size."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxspatial as js

N, T = 30, 6
W = js.Weights.knn(np.random.default_rng(0).random((N, 2)), 4, ids=range(N))
DENSE = W.row_standardized().sparse.toarray()


def draw(seed, periods=T, dependence=0.0, effect=1.0, tails=None):
    rng, shape = np.random.default_rng(seed), (N, periods)
    x, z = rng.standard_normal((2, *shape)) + rng.standard_normal((2, N, 1))
    noise = rng.standard_normal(shape) if tails is None else rng.standard_t(tails, shape)
    y = x - z + effect * rng.standard_normal((N, 1)) + noise + dependence * DENSE @ noise
    unit, time = np.indices(shape)
    columns = {"id": unit, "t": time, "y": y, "x": x, "z": z}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


DATA = draw(1, dependence=0.5)


def fit(data=DATA, formula="y ~ x + z", **options):
    options = {"weights": W, "unit": "id", "time": "t", "lag": False} | options
    return js.SpatialRegression(formula, data, **options).fit()


@pytest.mark.filterwarnings("ignore:The inplace keyword", "ignore:The weights matrix is not")
def test_pooled_tests_equal_spregs():
    spreg, libpysal = map(pytest.importorskip, ("spreg", "libpysal"))
    # Its panel_LMlag squares a trace that should be times T, so the periods are stacked instead.
    w = libpysal.weights.full2W(np.kron(DENSE, np.eye(T)))
    found = spreg.LMtests(spreg.OLS(DATA[["y"]].to_numpy(), DATA[["x", "z"]].to_numpy()), w)
    theirs = [test[0] for test in (found.lme, found.lml, found.rlme, found.rlml, found.sarma)]
    assert list(js.stats.lm_tests(fit())["statistic"]) == pytest.approx(theirs)


def test_tests_of_random_effects_equal_spregs():
    # From spreg 1.9's BSK_tests, whose statistics are the roots of these.
    both = js.stats.lm_tests(fit(), random_effects=True)["statistic"]
    assert list(both**0.5) == pytest.approx([9.509209402, 1.994097195, 94.401487074**0.5])
    given_error = js.stats.lm_tests(fit(error=True), random_effects=True)["statistic"].item()
    assert given_error**0.5 == pytest.approx(9.967888777)
    given_effects = js.stats.lm_tests(fit(effects="random"))["statistic"].item()
    assert given_effects**0.5 == pytest.approx(3.951936986, rel=2e-3)  # its β is not the ML one


def test_the_error_test_with_random_effects_is_the_dense_score_test():
    result = fit(effects="random")
    p, w = result.params, np.kron(DENSE, np.eye(T))
    u = (DATA["y"] - p["Intercept"] - DATA[["x", "z"]] @ p[["x", "z"]]).to_numpy()
    cov = p["sigma2"] * np.eye(N * T) + p["sigma2_unit"] * np.kron(np.eye(N), np.ones((T, T)))
    change = np.linalg.solve(cov, p["sigma2"] * (w + w.T))
    score = (u @ change @ np.linalg.solve(cov, u) - change.trace()) / 2
    expected = score**2 / ((change @ change).trace() / 2)
    assert js.stats.lm_tests(result)["statistic"].item() == pytest.approx(expected)


def score_tests(effects, rho):
    """The scores and information of (lag, error) on orthonormal contrasts, given β and σ²."""
    of_units = linalg.helmert(N) if effects == "two_way" else np.eye(N)
    f = np.kron(of_units, np.eye(T) if effects == "pooled" else linalg.helmert(T))
    columns = DATA[["x", "z"]].assign(**{"one": 1.0} if effects == "pooled" else {})
    y, x, w = f @ DATA["y"], f @ columns.to_numpy(), f @ np.kron(DENSE, np.eye(T)) @ f.T
    n, g = len(y), w @ np.linalg.inv(np.eye(len(y)) - rho * w)
    trend = x @ np.linalg.lstsq(x, y - rho * w @ y)[0]
    e = y - rho * w @ y - trend
    sigma2, left = e @ e / n, g @ trend - x @ np.linalg.lstsq(x, g @ trend)[0]
    scores = np.array([e @ w @ y / sigma2 - g.trace(), e @ w @ e / sigma2 - w.trace()])
    information = np.array(
        [[(a @ (b + b.T)).trace() - 2 * a.trace() * b.trace() / n for a in (g, w)] for b in (g, w)]
    )
    information[0, 0] += left @ left / sigma2
    return scores, information


@pytest.mark.parametrize("effects", ["pooled", "fixed", "two_way"])
def test_lm_tests_are_the_dense_score_tests(effects):
    scores, information = score_tests(effects, 0)
    lag, error = scores**2 / np.diag(information)
    both = scores @ np.linalg.solve(information, scores)
    found = js.stats.lm_tests(fit(effects=effects))["statistic"]
    assert list(found) == pytest.approx([error, lag, both - lag, both - error, both])
    result = fit(effects=effects, lag=True)
    scores, information = score_tests(effects, result.params["rho_lag"])
    remaining = scores[1] ** 2 * np.linalg.inv(information)[1, 1]
    assert js.stats.lm_tests(result)["statistic"].item() == pytest.approx(remaining, rel=1e-6)


def test_time_dummies_count_as_time_effects():
    dummies = js.stats.lm_tests(fit(formula="y ~ x + z + C(t)", effects="fixed"))
    pd.testing.assert_frame_equal(dummies, js.stats.lm_tests(fit(effects="two_way")))


@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize(("effects", "rows"), [("fixed", slice(3, None)), ("two_way", slice(None))])
def test_breusch_pagan_allows_for_the_effects(effects, rows, studentize):
    data = DATA[rows]
    result, keys = fit(data, effects=effects), ["id", "t"][: 1 + (effects == "two_way")]
    dummies = pd.get_dummies(data[keys].astype(str)).to_numpy(float)
    m, e = np.eye(len(data)) - dummies @ np.linalg.pinv(dummies), result.residuals().to_numpy()
    z = data[["x", "z"]].to_numpy()
    z, squares = z - np.diag(m) @ z / m.trace(), e**2 * m.trace() / (e @ e)
    cumulant = studentize * (squares @ squares - 3 * np.sum(np.diag(m) ** 2)) / np.sum(m**4)
    cov = z.T @ (2 * m**2 + cumulant * m**2 @ m**2) @ z
    found = js.stats.breusch_pagan(result, studentize=studentize)["statistic"]
    assert found == pytest.approx(squares @ z @ np.linalg.solve(cov, squares @ z))


def test_a_pooled_panels_breusch_pagan_is_that_of_its_rows():
    rows = js.SpatialRegression("y ~ x + z", DATA, lag=False).fit()
    assert list(js.stats.breusch_pagan(fit())) == pytest.approx(list(js.stats.breusch_pagan(rows)))


@pytest.mark.filterwarnings("ignore:Pairs share")
@pytest.mark.parametrize("share", [1, 0.5])
@pytest.mark.parametrize("local", [False, True])
def test_cd_equals_a_sum_over_pairs(share, local):
    values = draw(2, 9, 0.5).set_index(["id", "t"])["y"].sample(frac=share, random_state=0)
    values.loc[3] = 0.1  # a unit that never varies
    wide, terms = values.unstack(0), []
    for i, j in combinations(wide, 2):
        pair = wide[[i, j]].dropna()
        if (pair.nunique() > 1).all() and (not local or DENSE[i, j] + DENSE[j, i]):
            terms.append((len(pair) ** 0.5, np.corrcoef(pair.T)[0, 1]))
    root, r = np.transpose(terms)
    found = js.stats.pesaran_cd(1e9 * values + 1e10, W if local else None)
    expected = [root @ r / len(r) ** 0.5, r.mean(), len(r)]
    assert list(found[["statistic", "mean_correlation", "pairs"]]) == pytest.approx(expected)


def test_cd_warns_where_its_null_distribution_fails():
    with pytest.warns(UserWarning, match="period's mean has been removed"):
        js.stats.pesaran_cd(fit(effects="two_way"))
    with pytest.warns(UserWarning, match="variance is 1.50"):
        js.stats.pesaran_cd(fit(draw(0, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.stats.lm_tests(fit(DATA[1:])), "balanced panel"),
        (lambda: js.stats.lm_tests(fit(effects="random", lag=True)), "needs lag=False"),
        (lambda: js.stats.lm_tests(fit(effects="fixed"), random_effects=True), "'pooled'"),
        (lambda: js.stats.pesaran_cd(DATA["y"]), r"indexed by \(unit, time\)"),
        (lambda: js.stats.pesaran_cd(fit(time=None, effects="pooled")), "share a period"),
        (lambda: js.stats.pesaran_cd(fit(), W.subset(range(1, N))), "lack the units 0"),
        (lambda: js.stats.pesaran_cd(DATA.set_index(["id", "id"])["y"]), "repeated"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(js.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:sigma2_unit is at")
def test_every_test_has_its_size():
    rejected, count = [], 400
    for seed in range(count):
        data, row = draw(seed, 8, tails=8), {}
        fixed, two_way, random = (fit(data, effects=e) for e in ("fixed", "two_way", "random"))
        for name, result in (("fixed", fixed), ("two-way", two_way), ("random", random)):
            row |= js.stats.lm_tests(result)["p_value"].add_prefix(f"{name} ").to_dict()
            row[f"{name} variance"] = js.stats.breusch_pagan(result)["p_value"]
        for name, weights in (("CD", None), ("local CD", W)):
            row[name] = js.stats.pesaran_cd(fixed, weights)["p_value"]
        rejected.append(pd.Series(row) < 0.05)
    rates = pd.DataFrame(rejected).mean()
    print(rates.to_dict())
    # CD's own variance is T/(T − 1), so it rejects 6.7% of the time here.
    low, high = stats.binom.ppf([1e-4, 1 - 1e-4], count, [0.05, 0.067]) / count
    assert rates.between(low, high).all(), rates
