"""Dynamic panels, against dense algebra on all N·T rows, peers' numbers and other samplers."""

from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import archipelago, assert_same_posterior

import jaxspatial as js
from jaxspatial.models.regression.dynamic import spectrum
from jaxspatial.models.regression.dynamic.simulate import simulate

N, T, AHEAD = 20, 11, 3
RHOS = ["rho_lag", "rho_time", "rho_space_time"]
GRAPHS = {
    "nearest": js.Weights.knn(np.random.default_rng(0).random((N, 2)), 3, ids=range(N)),
    "islands": archipelago(3).subset([f"u{k}" for k in range(N - 1)] + ["u21"]).with_ids(range(N)),
}


def dense(graph):
    return GRAPHS[graph].row_standardized().sparse.toarray()


def draw(weights, periods=T + AHEAD, rhos=(0.3, 0.4, -0.1), slope=2, seed=0):
    """Rows by unit, and then by year from 2000."""
    rng, w, (rho, tau, eta) = np.random.default_rng(seed), weights.row_standardized().sparse, rhos
    x, y = rng.standard_normal((2, weights.n, periods + 1))
    effects, inverse = rng.standard_normal(weights.n), np.linalg.inv(np.eye(weights.n) - rho * w)
    for t in range(1, periods + 1):
        y[:, t] = inverse @ (
            tau * y[:, t - 1] + eta * w @ y[:, t - 1] + slope * x[:, t] + effects + y[:, t]
        )
    unit, time = np.indices(x.shape)
    columns = {"id": unit, "year": 2000 + time, "y": y, "x": x}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


WHOLE = {graph: draw(weights) for graph, weights in GRAPHS.items()}
FITTED = {graph: data[data["year"] <= 2000 + T] for graph, data in WHOLE.items()}
DATA = FITTED["nearest"]
NEW = WHOLE["nearest"].drop(DATA.index)


def build(data=None, formula="y ~ x", graph="nearest", **options):
    options = {"weights": GRAPHS[graph], "effects": "fixed", "dynamic": True} | options
    data = FITTED[graph] if data is None else data
    return js.SpatialRegression(formula, data, **{"unit": "id", "time": "year"} | options)


@cache
def posterior(**options):
    return build(**options).sample()


class Dense:
    """The errors are D·y − known, before the effects are projected out by `m`."""

    def __init__(self, graph="nearest", effects="fixed"):
        self.w, self.eye = dense(graph), np.eye(N)
        y, x = (FITTED[graph][name].to_numpy().reshape(N, -1) for name in "yx")
        self.y, self.x, self.start = y[:, 1:].ravel(), x[:, 1:].ravel(), y[:, 0]
        self.m = np.kron(self.eye - (effects == "two_way") / N, np.eye(T) - 1 / T)
        back = np.eye(T, k=-1)
        pairs = (self.w, np.eye(T)), (self.eye, back), (self.w, back)
        self.lags = np.array([np.kron(*pair) for pair in pairs])
        firsts = [np.kron(a @ self.start, np.eye(T)[0]) for a in (0 * self.w, self.eye, self.w)]
        self.columns = np.column_stack([self.x, *(self.lags @ self.y + firsts)])

    def d(self, theta):
        return np.eye(N * T) - np.tensordot(theta, self.lags, 1)

    def errors(self, p):
        return self.m @ (self.y - self.columns @ p[:4])

    def equations(self, p):
        """The within score less its exact mean, for (β, ρ, τ, η, σ²)."""
        e, responses = self.errors(p), self.lags @ np.linalg.inv(self.d(p[1:4]))
        means = np.r_[0, np.einsum("ij,kji->k", self.m, responses)]
        return np.r_[e @ self.columns / p[4] - means, (e @ e / p[4] - self.m.trace()) / p[4] / 2]


@pytest.mark.parametrize(
    ("graph", "effects"), [("nearest", "fixed"), ("nearest", "two_way"), ("islands", "two_way")]
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_estimates_solve_the_unbiased_equations(graph, effects):
    fit, oracle = build(graph=graph, effects=effects).fit(), Dense(graph, effects)
    names = ["x", *RHOS, "sigma2"]
    p, cov = fit.params[names].to_numpy(), fit.cov.loc[names, names].to_numpy()
    assert np.abs(cov @ oracle.equations(p) / np.diag(cov) ** 0.5).max() < 1e-4
    slope = np.array([oracle.equations(p - h) - oracle.equations(p + h) for h in 1e-5 * np.eye(5)])
    slope /= 2e-5
    # The scores' variance: the regressors' products, and the quadratic forms' other trace.
    forms = oracle.m @ oracle.lags @ np.linalg.inv(oracle.d(p[1:4]))
    variance = slope.copy()
    variance[:4, :4] = oracle.columns.T @ oracle.m @ oracle.columns / p[4]
    variance[1:4, 1:4] += np.einsum("aij,bji->ab", forms, forms)
    sandwich = np.linalg.solve(slope, np.linalg.solve(slope, variance).T)
    # With unequal row sums the time effects' part of that trace is right only to order 1/N.
    tolerance = 0.01 if graph == "islands" else 2e-3
    np.testing.assert_allclose(np.diag(cov), np.diag(sandwich), rtol=tolerance)
    np.testing.assert_allclose(fit.residuals(), oracle.errors(p), atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*is a lag of the outcome")
@pytest.mark.parametrize("lag", [True, False])
@pytest.mark.parametrize("dynamic", [True, "time", "space_time"])
def test_uncorrected_estimates_are_the_static_ones_on_lagged_columns(dynamic, lag):
    y = DATA["y"].to_numpy().reshape(N, -1)[:, :-1]
    data = DATA[DATA["year"] > 2000].assign(
        time=y.ravel(), space_time=(dense("nearest") @ y).ravel()
    )
    formula = "y ~ x + " + ("time + space_time" if dynamic is True else dynamic)
    static = build(data, formula, dynamic=False, lag=lag, durbin="x").fit()
    fit = build(dynamic=dynamic, lag=lag, durbin=True).fit(bias_correction=False)
    expected = static.summary().rename({"time": "rho_time", "space_time": "rho_space_time"})
    pd.testing.assert_frame_equal(fit.summary(), expected.loc[fit.params.index], rtol=1e-5)
    assert fit.loglik == pytest.approx(static.loglik)


@pytest.fixture
def casebook(data_folder):
    def model(name, formula, **options):
        data = pd.read_csv(data_folder / "casebook" / f"{name}.csv")
        weights = js.Weights.read(data_folder / "casebook" / f"{name}.gal")
        return build(data, formula, weights=weights, unit="state", **options)

    if not (data_folder / "casebook").is_dir():
        pytest.skip("the reference data have no casebook")
    return model


@pytest.mark.filterwarnings("ignore:The dynamics are")
def test_cigarette_demand_and_state_output(casebook):
    model = casebook("cigar", "logc ~ logp + logy")
    exact = [-0.11482217683, -0.020792459743, 0.30248605723, 0.86981248648, -0.27668302647]
    np.testing.assert_allclose(model.fit(bias_correction=False).params[:5], exact, atol=1e-6)
    # SDPDmod 0.0.6's corrected estimates. Its uncorrected ρ is already 0.003 from the maximum.
    theirs = [-0.0864323, -0.0217271, 0.310875, 0.9287971, -0.3030634]
    np.testing.assert_allclose(model.fit(bias_correction="one_step").params[:5], theirs, atol=0.005)
    assert (np.abs(model.fit().params[:5] - theirs) < model.fit().bse[:5]).all()
    own_past = casebook("cigar", "logc ~ logp + logy", dynamic="time")
    theirs = [-0.051035, -0.031962, 0.095318, 0.920917]
    np.testing.assert_allclose(
        own_past.fit(bias_correction="one_step").params[:4], theirs, atol=0.005
    )
    formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    exact = [-0.03826938, 0.02153731, 0.24137812, -0.00258460, 0.66620753, 0.75468484, -0.63504325]
    found = casebook("produc", formula).fit(bias_correction=False).params[:7]
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_the_posterior_is_that_of_dense_importance_sampling():
    post, oracle, w = posterior(), Dense(), dense("nearest")
    draws = np.column_stack([post[name].values.ravel() for name in RHOS])
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.5 * np.cov(draws.T), df=6, seed=0)
    theta = proposal.rvs(6000)
    rho, tau, eta = theta.T[..., None, None]
    b, power, total = np.eye(N) - rho * w, np.eye(N), 0
    step = np.linalg.solve(b, tau * np.eye(N) + eta * w)
    for t in range(1, T):
        power = power @ step
        total += (T - t) / (T * t) * np.trace(power, axis1=1, axis2=2)
    x = oracle.m @ oracle.x
    e = oracle.m @ (oracle.y[:, None] - oracle.columns[:, 1:] @ theta.T)
    squares, dof = np.sum(e**2, axis=0) - (x @ e) ** 2 / (x @ x), N * (T - 1) - 1
    total += (T - 1) * np.linalg.slogdet(b)[1] - dof / 2 * np.log(squares) - proposal.logpdf(theta)
    weights = np.exp(total - total.max()) * (np.abs(theta - proposal.loc).max(axis=1) < 0.35)
    means = np.average(np.c_[x @ e / (x @ x), theta, squares / (dof - 2)], 0, weights)
    table = post.summary()
    np.testing.assert_array_less(np.abs(table["mean"] - means), 4 * table["sd"] / np.sqrt(1500))


@pytest.mark.parametrize("method", ["nuts", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_the_methods_agree(method):
    assert_same_posterior(posterior(), build().sample(method=method, chains=2, warmup=300))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (dynamics|panel) (are|is)")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {"data": draw(GRAPHS["nearest"], 5, (0.2, 0.8, -0.1), 0)}),
        ("y ~ x", {"graph": "islands", "effects": "two_way", "dynamic": "space_time"}),
        ("y ~ x", {"lag": False, "weights": None}),
    ],
)
def test_they_agree_near_a_unit_root_and_on_other_forms(formula, options):
    model = build(formula=formula, **options)
    assert_same_posterior(model.sample(4000), model.sample(4000, method="nuts"))


def dense_responses(w, p, periods):
    """(impact, period), for a change that is undone."""
    eye, found = np.eye(len(w)), []
    effect = np.linalg.solve(eye - p["rho_lag"] * w, p["x"] * eye + p["W_x"] * w)
    step = np.linalg.solve(eye - p["rho_lag"] * w, p["rho_time"] * eye + p["rho_space_time"] * w)
    for _ in range(periods + 1):
        found.append([effect.trace(), effect.sum() - effect.trace(), effect.sum()])
        effect = step @ effect
    return np.transpose(found) / len(w), np.abs(np.linalg.eigvals(step)).max()


@pytest.mark.parametrize("graph", GRAPHS)
def test_impacts_responses_and_stability(graph):
    fit, w = build(graph=graph, durbin=True).fit(), dense(graph)
    paths, radius = dense_responses(w, fit.params, 60)
    assert fit.stability()["radius"] == pytest.approx(radius)
    np.testing.assert_allclose(
        fit.responses(60, cumulative=False)["estimate"], paths.ravel(), atol=1e-4
    )
    np.testing.assert_allclose(fit.impacts()["estimate"], paths[:, 0])
    np.testing.assert_allclose(fit.impacts("long")["estimate"], paths.sum(axis=1))
    steps = 1e-6 * np.eye(len(fit.params))
    slopes = np.array([(dense_responses(w, fit.params + h, 60)[0] - paths).sum(1) for h in steps])
    errors = np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes)) / 1e-6
    np.testing.assert_allclose(fit.impacts(horizon="long")["se"], errors, rtol=1e-4)
    np.testing.assert_allclose(fit.responses(60).xs(60, level="period")["se"], errors, rtol=1e-3)


def test_impacts_by_variable_move_all_its_terms():
    fit = build(formula="y ~ x + I(x**2)").fit()
    parts = fit.impacts("long")["estimate"].xs("total", level="impact")
    whole = fit.impacts("long", by="variable").loc[("x", "total"), "estimate"]
    column_sums = np.linalg.inv(
        (1 - fit.params["rho_time"]) * np.eye(N)
        - fit.params[["rho_lag", "rho_space_time"]].sum() * dense("nearest")
    ).sum(axis=0)
    mean = np.average(DATA.groupby("id")["x"].mean(), weights=column_sums)
    assert whole == pytest.approx(parts @ [1, 2 * mean], rel=1e-5)


def test_a_posteriors_impacts_are_those_of_each_draw():
    post = posterior(durbin=True)
    at = post.draws.isel(chain=1, draw=7)
    p = at["beta"].to_series().to_dict() | {name: float(at[name]) for name in RHOS}
    paths = dense_responses(dense("nearest"), p, 80)[0]
    np.testing.assert_allclose(post.impact_draws("long")[1, 7, 0], paths.sum(axis=1))
    last = post.responses(80).xs(80, level="period")["mean"]
    np.testing.assert_allclose(last, post.impacts("long")["mean"], rtol=1e-4)
    assert post.stability()["probability"] == 1
    figure = js.plots.responses(table := post.responses(5))
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_ydata(), table["median"][-6:])
    plt.close(figure)


@pytest.mark.parametrize("kind", ["lattice", "nearest"])
def test_probes_give_the_answer_of_the_eigenvalues(kind, monkeypatch):
    points = np.random.default_rng(1).random((400, 2))
    weights = js.Weights.lattice(20, 20) if kind == "lattice" else js.Weights.knn(points, 7)
    weights = weights.with_ids(range(400))
    data = draw(weights, 6, (0.2, 0.3, -0.6 if kind == "nearest" else 0.2))
    exact = build(data, weights=weights).fit()
    monkeypatch.setattr(spectrum, "_EXACT_LIMIT", 10)
    probed = build(data, weights=weights).fit()
    assert 0 < (np.abs(probed.params - exact.params) / exact.bse).max() < 0.05
    assert probed.stability()["radius"] == pytest.approx(exact.stability()["radius"], rel=0.005)
    np.testing.assert_allclose(*(f.responses(5)["estimate"] for f in (probed, exact)), atol=0.003)


@pytest.mark.parametrize("effects", ["fixed", "two_way"])
def test_the_likelihood_by_row_conditions_on_the_past_and_the_future(effects):
    post, oracle = posterior(effects=effects), Dense(effects=effects)
    at = post.draws.isel(chain=0, draw=0)
    p = np.r_[at["beta"].values, [at[name] for name in [*RHOS, "sigma2"]]]
    d = oracle.d(p[1:4])
    precision = np.diag(d.T @ oracle.m @ d) / p[4]
    expected = stats.norm.logpdf(d.T @ oracle.errors(p) / p[4] / precision, 0, precision**-0.5)
    np.testing.assert_allclose(post.log_likelihood(1)[0, 0], expected)


def forecast(p):
    """The new rows' mean, and their covariance over σ²."""
    w, eye, oracle = dense("nearest"), np.eye(N), Dense()
    effects = (oracle.y - oracle.columns @ p[:4]).reshape(N, T).mean(axis=1)
    past = p[2] * eye + p[3] * w
    d = np.kron(eye - p[1] * w, np.eye(AHEAD)) - np.kron(past, np.eye(AHEAD, k=-1))
    known = np.repeat(effects, AHEAD) + np.kron(past @ oracle.y[T - 1 :: T], np.eye(AHEAD)[0])
    inverse = np.linalg.inv(d)
    return inverse @ (known + p[0] * NEW["x"]), inverse @ np.kron(
        eye, np.eye(AHEAD) + 1 / T
    ) @ inverse.T


def test_forecasts_equal_the_dense_ones():
    fit = build().fit()
    p, df = fit.params.to_numpy(), N * (T - 1) - 4
    mean, cov = forecast(p)
    slopes = np.array([forecast(p + h)[0] - mean for h in 1e-6 * np.eye(5)]) / 1e-6
    cov = (p[4] * cov + slopes.T @ fit.cov.to_numpy() @ slopes) * (df + 4) / df
    table = fit.predict(NEW.sample(frac=1, random_state=0)).sort_index()
    np.testing.assert_allclose(table["mean"], mean)
    np.testing.assert_allclose(table["sd"], np.diag(cov) ** 0.5, rtol=1e-4)
    totals = fit.predict_draws(NEW, draws=4000).sum()
    assert totals.std() == pytest.approx(cov.sum() ** 0.5, rel=0.05)


@pytest.mark.filterwarnings("ignore:The chains may not")
def test_a_posteriors_forecasts_average_the_dense_ones():
    post = build().sample(150, chains=2, thin=10)
    draws = np.column_stack([post[name].values.ravel() for name in ["beta", *RHOS, "sigma2"]])
    means, covs = map(np.array, zip(*map(forecast, draws), strict=True))
    variances = means.var(axis=0) + np.einsum("s,sii->i", draws[:, 4], covs) / len(draws)
    expected = np.column_stack([means.mean(axis=0), variances**0.5])
    np.testing.assert_allclose(post.predict(NEW)[["mean", "sd"]], expected, atol=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"graph": "islands", "effects": "two_way", "durbin": True}]
)
def test_predictions_of_fitted_periods(options):
    fit, data = build(**options).fit(), FITTED[options.get("graph", "nearest")]
    np.testing.assert_allclose(fit.predict(kind="counterfactual")["mean"], data["y"], atol=1e-9)
    raised = fit.predict(data.assign(x=data["x"] + (data["year"] > 2004)), kind="counterfactual")
    change = (raised["mean"] - data["y"].to_numpy()).groupby("year").mean()
    np.testing.assert_allclose(change[5:], fit.responses(T - 5)["estimate"][-(T - 4) :], rtol=1e-5)
    surprise = (data["y"].to_numpy() - fit.predict()["mean"]).unstack().to_numpy()[:, 1:]
    surprise = surprise - fit.params["rho_lag"] * dense(options.get("graph", "nearest")) @ surprise
    np.testing.assert_allclose(surprise.ravel(), fit.residuals(), atol=1e-9)
    for kind in ("conditional", "unconditional"):
        spread = fit.predict_draws(kind=kind, draws=3000).std(axis=1)
        np.testing.assert_allclose(spread, fit.predict(kind=kind)["sd"], rtol=0.08, atol=1e-9)


def test_new_time_effects_widen_a_forecast_and_warn():
    shocks = np.random.default_rng(0).normal(0, 3, T + 1)[DATA["year"] - 2000]
    fit = build(DATA.assign(y=DATA["y"] + shocks), effects="two_way").fit()
    with pytest.warns(UserWarning, match="no time effect for the new periods"):
        table, draws = fit.predict(NEW), fit.predict_draws(NEW, draws=3000)
    assert table["sd"].min() > 2 * build().fit().predict(NEW)["sd"].min()
    np.testing.assert_allclose(draws.std(axis=1), table["sd"], rtol=0.08)


def answers(result):
    tables = result.impacts("long"), result.responses(3), result.predict(NEW), result.residuals()
    return np.concatenate([np.ravel(x) for x in (*tables, result.stability().astype(float))])


@pytest.mark.parametrize("call", ["fit", "sample"])
def test_results_reopen_whole(call, tmp_path):
    result = build(durbin=True).fit() if call == "fit" else posterior(durbin=True)
    result.save(tmp_path / "result.nc")
    loaded = js.load(tmp_path / "result.nc")
    assert type(loaded) is type(result)
    np.testing.assert_allclose(answers(loaded), answers(result), rtol=1e-7)


@pytest.mark.parametrize(("name", "total"), [("fit_dynamic", 5.97576349), ("dynamic", 6.65874416)])
def test_version_1_files_open(name, total):
    result = js.load(Path(__file__).parents[1] / "stored" / f"{name}_v1.nc")
    assert result.impacts("long").iloc[2, 0] == pytest.approx(total)
    assert np.isfinite(result.predict(NEW)).all(axis=None)


YEARS = {
    "dates": lambda year: pd.to_datetime(year.astype(str)),
    "every fifth": lambda year: 5 * year,
    "quarters": lambda year: (1500 + year // 4).astype(str) + "Q" + (year % 4 + 1).astype(str),
    "waves": lambda year: "wave " + (year - 1990).astype(str),
    "ordered": lambda year: pd.Categorical.from_codes(year - 2000, [*"zyxwvutsrqpo"], True),
}


@pytest.mark.parametrize("spell", YEARS.values(), ids=YEARS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_any_even_periods_in_any_row_order(spell):
    data = DATA.assign(year=spell(DATA["year"])).sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(build(data).fit().params, build().fit().params)


def test_a_model_needs_no_regressor_and_no_weights():
    model = build(draw(GRAPHS["nearest"], 30, slope=0), "y ~ 1", weights=None, lag=False)
    fit, post = model.fit(), model.sample()
    assert list(fit.params.index) == list(post) == ["rho_time", "sigma2"]
    assert post["rho_time"].median() == pytest.approx(fit.params["rho_time"], abs=0.01)
    np.testing.assert_allclose(post.predict()["mean"], fit.predict()["mean"], atol=0.05)


def test_unstable_dynamics_are_estimated_and_have_no_long_run():
    model = build(draw(GRAPHS["nearest"], 15, (0.2, 1.0, 0.0)))
    for call in (model.fit, model.sample):
        with pytest.warns(UserWarning, match="not stable as estimated: the largest root is 1.2"):
            result = call()
        with pytest.raises(js.InputError, match="no long-run impacts"):
            result.impacts("long")


@pytest.mark.filterwarnings("ignore:The dynamics are")
def test_a_short_persistent_panel_warns():
    data, weights = simulate(100, 5, rhos=(0.3, 0.8, -0.22), slope=0.2)
    model = build(data, weights=weights, time="time")
    for call in (model.fit, model.sample):
        with pytest.warns(UserWarning, match="too short|no solution"):
            call()


LAGGED = DATA.assign(before=3 * DATA.groupby("id")["y"].shift() + 1, dy=DATA["y"].diff()).dropna()


@pytest.mark.parametrize("formula", ["y ~ x + before", "dy ~ x + before", "y ~ x + lag(y, 2)"])
def test_a_static_model_with_a_lag_of_its_outcome_points_to_dynamic(formula):
    with pytest.warns(UserWarning, match="lag of the outcome.*dynamic=True"):
        build(LAGGED, formula, dynamic=False, missing="drop")
    pooled = build(LAGGED, formula, dynamic=False, missing="drop", effects="pooled")
    assert not any("dynamic=True" in note for note in pooled.fit().notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(DATA[DATA["year"] != 2004]), r"uneven steps, as between \(2003, 2005\)"),
        (lambda: build(DATA.assign(year=np.sqrt(DATA["year"] - 2000))), "uneven steps"),
        (lambda: build(DATA.assign(year="t" + (DATA["year"] - 2000).astype(str))), "'t10'"),
        (lambda: build(DATA[DATA["year"] < 2002]), "at least 3 periods"),
        (lambda: build(DATA[1:], lag=False), "balanced panel"),
        (lambda: build(time=None, lag=False), "needs time="),
        (lambda: build(effects="random"), "effects='fixed' or 'two_way'"),
        (lambda: build(dynamic="yes"), "dynamic must be one of"),
        (lambda: build(error=True), "option 'error'"),
        (lambda: build(errors="student_t"), "option 'errors'"),
        (lambda: build(gaps="absent"), "option 'gaps'"),
        (lambda: build(row_weights="year"), "option 'row_weights'"),
        (lambda: build(formula="y ~ [x ~ I(x**3)]"), "takes no .endogenous"),
        (lambda: build(formula="y ~ x + C(year)"), "effects='two_way'"),
        (lambda: build(LAGGED, "y ~ before"), "adds the first lag itself"),
        (lambda: build(DATA.assign(rho_time=DATA["x"]), "y ~ rho_time"), "Rename"),
        (lambda: build(dynamic="space_time", weights=None, lag=False), "needs weights="),
        (lambda: build().fit("2sls"), "only fit"),
        (lambda: build(lag=False).fit(cov="robust"), "classical covariance"),
        (lambda: build(dynamic=False).fit(bias_correction=False), "without dynamic=True"),
        (lambda: build().mix_weights(GRAPHS["islands"]), "has no mix_weights"),
        (lambda: build().model_probabilities(), "js.compare"),
        (lambda: build().fit().impacts("medium"), "horizon must be one of"),
        (lambda: build().fit().predict(NEW[NEW["year"] > 2012]), "every period from 2011 on"),
        (lambda: build().fit().predict(NEW[1:]), r"\(0, 2012\) are missing"),
        (lambda: build().fit().predict(NEW.assign(id=NEW["id"] + 1)), "no units 20"),
        (lambda: build().fit().predict(NEW, weights=GRAPHS["islands"]), "fitted map only"),
        (lambda: js.stats.lm_tests(build().fit()), "dynamic model"),
        (lambda: js.plots.responses(build().fit().impacts()), "responses"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only .* of the")
def test_bad_input(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
