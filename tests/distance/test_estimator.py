"""Both stages against the cross-section model, dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from support import archipelago, z_limit

import jaxspatial as js
from jaxspatial.models.distance import feedback, scores
from jaxspatial.models.distance.first_stage import fit_periods
from jaxspatial.models.distance.simulate import simulate
from jaxspatial.spatial.filters import make_filter

POINTS = np.random.default_rng(0).random((115, 2))
GRAPHS = {
    "islands": lambda: archipelago(weighted=True),
    "asymmetric": lambda: js.Weights.knn(POINTS[:60], 4, ids=range(60)),
    "band": lambda: js.Weights.distance_band(POINTS[:60], 0.25, 0.75, quantiles=True),
}
FORMULA, NAMES = "y ~ x1 + x2", ["Intercept", "x1", "x2", "rho_lag"]


def model(data, weights, formula=FORMULA, **options):
    return js.MinimumDistancePanel(
        formula, data, weights=weights, unit="id", time="time", **options
    )


def assert_cross_section(row, alone, rtol):
    assert list(row["estimate"].index) == list(alone.params.index)
    assert (abs(row["estimate"] - alone.params) / alone.bse).max() < 10 * rtol
    np.testing.assert_allclose(row["se"], alone.bse, rtol=rtol)
    assert row["statistic", "loglik"] == pytest.approx(alone.loglik, abs=rtol)
    tests = {
        "lm_error": js.stats.lm_tests(alone).loc["error"],
        "breusch_pagan": js.stats.breusch_pagan(alone),
    }
    for name, test in tests.items():
        for part in ("statistic", "p_value"):
            assert row[part, name] == pytest.approx(test[part], rel=100 * rtol, abs=rtol)


@pytest.mark.parametrize(
    "graph, standardize", [("islands", False), ("asymmetric", True), ("band", True)]
)
def test_each_period_is_the_cross_section_fit(graph, standardize):
    w = GRAPHS[graph]()
    data, _ = simulate(w, 4)
    table = model(data, w, standardize=standardize).fit().by_period()
    for time, rows in data.groupby("time"):
        alone = js.SpatialRegression(FORMULA, rows, weights=w, unit="id", standardize=standardize)
        assert_cross_section(table.loc[time], alone.fit(), 1e-6)


def test_each_year_of_produc_is_the_cross_section_fit(data_folder):
    data = pd.read_csv(data_folder / "produc.csv")
    formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    given = {"weights": data_folder / "produc.gal", "unit": "abbr"}
    fit = js.MinimumDistancePanel(formula, data, time="year", **given).fit()
    assert fit.specification_test()["df"] == 16 * 5
    for year, rows in data.groupby("year"):
        alone = js.SpatialRegression(formula, rows, **given).fit()
        assert_cross_section(fit.by_period().loc[year], alone, 1e-6)


def test_a_large_map_agrees_with_the_cross_section_and_with_exact_traces(monkeypatch):
    w = js.Weights.knn(np.random.default_rng(1).random((640, 2)), 4, ids=range(640))
    data, _ = simulate(w, 3, rho=0.7, skewed=True)
    fit = model(data, w).fit()
    alone = js.SpatialRegression(FORMULA, data[data["time"] == 1], weights=w, unit="id").fit()
    assert_cross_section(fit.by_period().loc[1], alone, 5e-3)
    assert fit.by_period().loc[1, ("estimate", "rho_lag")] == pytest.approx(
        alone.params["rho_lag"], abs=1e-6
    )
    monkeypatch.setattr(feedback, "EXACT_LIMIT", 640)
    monkeypatch.setattr("jaxspatial.linalg.probes.EXACT_LIMIT", 640)
    exact = model(data, w).fit()
    assert (abs(fit.params - exact.params) / exact.bse).max() < 0.01
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.01)


class Dense:
    """The sandwich for β, ρ and σ², with every matrix written out."""

    def __init__(self, data, weights):
        self.w = w = weights.row_standardized().sparse.toarray()
        self.n, self.periods = len(w), []
        for _, rows in data.groupby("time"):
            x, y = np.column_stack([np.ones(len(w)), rows[["x1", "x2"]]]), rows["y"].to_numpy()
            rho = optimize.brentq(self.profile_score, -0.95, 0.95, args=(x, y), xtol=1e-14)
            beta, e, g = self.given(rho, x, y)
            self.periods.append((x, y, beta, rho, e, g, e @ e / len(w)))
        self.estimates = np.concatenate([[*p[2], p[3]] for p in self.periods])

    def given(self, rho, x, y):
        beta = np.linalg.lstsq(x, y - rho * self.w @ y)[0]
        g = self.w @ np.linalg.inv(np.eye(self.n) - rho * self.w)
        return beta, y - rho * self.w @ y - x @ beta, g

    def profile_score(self, rho, x, y):
        _, e, g = self.given(rho, x, y)
        return self.n * e @ self.w @ y / (e @ e) - np.trace(g)

    def sandwich(self, informations, meat):
        bread = linalg.block_diag(*(np.linalg.inv(j)[:-1] for j in informations))
        return bread @ meat @ bread.T

    def closed_form(self):
        """Each score is a′e + e′Ae less its mean, and is listed as (e, a, A)."""
        zero, parts = np.zeros((self.n, self.n)), []
        for x, _, beta, _, e, g, s in self.periods:
            parts += [(e, column / s, zero) for column in x.T]
            parts += [(e, g @ x @ beta / s, (g + g.T) / (2 * s))]
            parts += [(e, 0 * e, np.eye(self.n) / (2 * s**2))]

        def covariance(one, other, normal):
            (e, a, qa), (f, b, qb) = one, other
            s = np.mean(e * f)
            value = s * a @ b + 2 * s**2 * np.sum(qa * qb)
            if normal:
                return value
            cumulant = np.mean(e**2 * f**2) - np.mean(e**2) * np.mean(f**2) - 2 * s**2
            value += np.mean(e * f**2) * a @ np.diag(qb) + np.mean(e**2 * f) * b @ np.diag(qa)
            return value + cumulant * np.diag(qa) @ np.diag(qb)

        normal, meat = (
            np.array([[covariance(p, q, flag) for q in parts] for p in parts])
            for flag in (True, False)
        )
        return self.sandwich([normal[k : k + 5, k : k + 5] for k in range(0, len(meat), 5)], meat)

    def outer_product(self):
        shares, hessians = [], []
        for x, y, _, _, e, g, s in self.periods:
            z = np.column_stack([x, self.w @ y])
            share = np.column_stack([z * e[:, None] / s, (e**2 / s - 1) / (2 * s)])
            share[:, 3] -= np.trace(g) / self.n
            hessian = linalg.block_diag(z.T @ z / s, self.n / (2 * s**2))
            hessian[3, 3] += np.trace(g @ g)
            hessian[-1, :-1] = hessian[:-1, -1] = z.T @ e / s**2
            shares.append(share)
            hessians.append(hessian)
        return self.sandwich(hessians, np.hstack(shares).T @ np.hstack(shares))


@pytest.fixture(scope="module", params=["islands", "asymmetric"])
def case(request):
    w = GRAPHS[request.param]()
    data, _ = simulate(w, 4, skewed=True, seed=1)
    return model(data, w), Dense(data, w)


@pytest.mark.parametrize("covariance", ["uncorrected", "outer_product"])
@pytest.mark.parametrize("restriction", ["common_slopes", "equal"])
def test_gls_matches_dense_algebra(case, restriction, covariance):
    panel, dense = case
    cov = dense.closed_form() if covariance == "uncorrected" else dense.outer_product()
    h = np.tile(np.eye(4), (4, 1))
    if restriction == "common_slopes":
        h = np.hstack([np.kron(np.eye(4), np.eye(4, 1)), h[:, 1:]])
    precision = np.linalg.inv(cov)
    expected_cov = np.linalg.inv(h.T @ precision @ h)
    expected = expected_cov @ h.T @ precision @ dense.estimates
    gap, df = dense.estimates - h @ expected, h.shape[0] - h.shape[1]
    fit = panel.fit(restriction, covariance=covariance)
    np.testing.assert_allclose(fit.params, expected, atol=1e-6)
    np.testing.assert_allclose(fit.cov, expected_cov, atol=1e-7)
    distance = gap @ precision @ gap
    np.testing.assert_allclose(
        fit.specification_test(), [distance, df, stats.chi2.sf(distance, df)], rtol=1e-5
    )


def test_equations_match_restricted_least_squares(case):
    panel, dense = case
    free = panel.fit(None)
    order = [f"{name}[{t}]" for t in range(4) for name in NAMES]
    np.testing.assert_allclose(free.params[order], dense.estimates, atol=1e-6)
    np.testing.assert_allclose(free.cov.loc[order, order], dense.closed_form(), atol=1e-6)
    rules = [
        ({"x1[0]": 1, "x2[3]": 2}, 0.1),
        ({"rho_lag[1]": 1, "rho_lag[2]": -1}, 0),
        ({"Intercept[2]": 3}, 3),
    ]
    r = pd.DataFrame([rule[0] for rule in rules], columns=free.params.index).fillna(0).to_numpy()
    gain = free.cov.to_numpy() @ r.T @ np.linalg.inv(r @ free.cov.to_numpy() @ r.T)
    fit = panel.fit(rules, covariance="uncorrected")
    np.testing.assert_allclose(fit.params, free.params - gain @ (r @ free.params - [0.1, 0, 3]))
    np.testing.assert_allclose(fit.cov, free.cov - gain @ r @ free.cov.to_numpy(), atol=1e-10)
    np.testing.assert_allclose(fit.specification_test(), js.stats.wald(free, rules))


def test_the_quadratic_forms_match_dense_algebra():
    w, rng = GRAPHS["asymmetric"](), np.random.default_rng(0)
    spatial, rho = make_filter(w, True), np.array([0.5, -0.3, 0.5])
    removed = np.linalg.qr(rng.standard_normal((3, w.n, 2)))[0]
    removed[1, :, 1] = 0
    forms, matrix = [], spatial.matrix.toarray()
    for value, q in zip(rho, removed, strict=True):
        g, m = matrix @ np.linalg.inv(np.eye(w.n) - value * matrix), np.eye(w.n) - q @ q.T
        forms.append(m @ (g + g.T) @ m / 2 - np.trace(m @ g) / np.trace(m) * m)
    ours, v = feedback.Feedback(spatial, rho, removed), rng.standard_normal((3, w.n))
    np.testing.assert_allclose(ours.quadratic(v), np.einsum("ti,tij,tj->t", v, forms, v))
    traces = ours.traces(np.zeros(3))
    np.testing.assert_allclose(traces.products, np.einsum("tij,rij->tr", forms, forms))
    np.testing.assert_allclose(traces.diagonals, np.einsum("tii->ti", forms), atol=1e-12)


@pytest.mark.parametrize("low, high", [(0.25, 0.55), (-0.9, 0.99)], ids=["series", "solves"])
def test_many_periods_of_an_asymmetric_map_match_dense_solves(low, high):
    spatial, rho = make_filter(GRAPHS["asymmetric"](), True), np.linspace(high, low, 12)
    matrix, v = spatial.matrix.toarray(), np.random.default_rng(0).standard_normal((12, 60))
    expected = [matrix @ np.linalg.solve(np.eye(60) - rho[t] * matrix, v[t]) for t in range(12)]
    ours = feedback.Feedback(spatial, rho, np.zeros((12, 60, 0)))
    np.testing.assert_allclose(ours.times(v), expected, rtol=0, atol=1e-10)


def test_the_closed_form_is_the_covariance_of_simulated_scores():
    w, rng, draws = archipelago(3), np.random.default_rng(0), 100_000
    panel = model(simulate(w, 2, rho=0.8)[0].assign(x1=lambda d: d["x1"] ** 2), w, "y ~ x1")._panel
    around = fit_periods(panel)[1]
    point = np.array([[0, 0.02, 0.9], [0, 0.02, 0.8]])  # where the quadratic form dominates
    expansion = scores.expand(panel, around.factors, point, np.ones(2))
    errors = np.array([[1, 0], [0.6, -0.8]]) @ (rng.exponential(size=(2, draws * w.n)) - 1)
    expected = scores.closed_form(expansion, errors, np.array([[1, 0.6], [0.6, 1]])).matrix
    matrix, simulated = panel.spatial.matrix.toarray(), []
    for t, u in enumerate(errors.reshape(2, draws, w.n)):
        g = matrix @ np.linalg.inv(np.eye(w.n) - point[t, -1] * matrix)
        quadratic = np.sum(u * (u @ g - np.trace(g) / w.n * u), axis=1)
        of_rho = (u @ expansion.signal[t] + quadratic) / expansion.information[t] ** 0.5
        simulated += [*(u @ expansion.basis[t]).T, of_rho]
    products = np.einsum("ad,bd->abd", simulated, simulated)
    z = (products.mean(axis=2) - expected) / (products.std(axis=2) / np.sqrt(draws))
    assert abs(z).max() < z_limit(21)


def test_the_test_rejects_false_restrictions():
    w = js.Weights.knn(POINTS, 5, ids=range(115))
    data, _ = simulate(w)
    shifted = model(data.assign(y=data["y"] + 0.3 * data["time"]), w)
    assert shifted.fit("equal").specification_test()["p_value"] < 1e-4
    assert shifted.fit("common_slopes").specification_test()["p_value"] > 1e-3
    broken = model(data.assign(x1=data["x1"] * np.where(data["time"] < 6, 1, 3)), w)
    assert broken.fit().specification_test()["p_value"] < 1e-4
    assert "reject the restriction" in broken.fit().notes[-1]


def test_eleven_regressors_work_where_the_outer_product_cannot():
    w = js.Weights.knn(POINTS, 5, ids=range(115))
    data, truth = simulate(w, 12, 11)
    panel = model(data, w, "y ~ " + " + ".join(truth.index[1:-1]))
    fit = panel.fit()
    assert ((fit.params - truth) / fit.bse).abs().max() < z_limit(12)
    assert fit.specification_test()["df"] == 11 * 12
    with pytest.raises(js.InputError, match=r"singular.*at most 114.*need 156.*closed_form"):
        panel.fit(covariance="outer_product")


@pytest.mark.parametrize(
    "regressors, skewed, restriction, replications",
    [
        (2, True, "common_slopes", 100),
        pytest.param(11, True, "common_slopes", 1000, marks=pytest.mark.slow),
        pytest.param(2, False, "equal", 1000, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*reaches a bound")
def test_coverage_and_size(regressors, skewed, restriction, replications):
    """On the paper's weights, where GLS without corrections misses ρ a third of the time."""
    w = js.Weights.distance_band(POINTS, 0.25, 0.75, quantiles=True)
    covered, rejected = 0, 0
    for seed in range(replications):
        data, truth = simulate(w, 12, regressors, skewed=skewed, seed=seed)
        fit = model(data, w, "y ~ " + " + ".join(truth.index[1:-1])).fit(restriction)
        covered += ((fit.params - truth) / fit.bse)[truth.index[1:]].abs() < 1.96
        rejected += fit.specification_test()["p_value"] < 0.05
    low, high = stats.binom.interval(1 - 1e-3 / len(covered), replications, 0.95)
    assert covered.between(low, high).all(), covered
    assert rejected <= stats.binom.isf(1e-3, replications, 0.05)
