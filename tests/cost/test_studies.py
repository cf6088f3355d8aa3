"""Several outputs, quasi-fixed inputs and covariates, and the measures derived from them."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cost_panel import CARRIERS, OUTPUTS, PRICES, SHARES, carrier_system
from stress import cost_study
from stress.problem import Problem
from support import assert_same_posterior

import jaxspatial as js

MEASURES = ["scale_economies", "output_elasticities", "marginal_cost", "average_cost"]
MEASURES += ["shadow_prices", "technical_change", "scope_economies", "cost_curve"]
ONE_OUTPUT = {"output": "passengers", "quasi_fixed": None, "covariates": None}
FORMS = ["translog", "generalized_leontief"]


def study(form, **changes):
    given = {"inputs": 3, "outputs": 2, "fixed": 1, "time": 1, "covariates": True, "noise": 0.05}
    given |= {"cost alone": False, "convex": False, "region": "box", "form": form}
    return cost_study.Study(Problem("cost", 3), **given | changes)


def small_study(form, **changes):
    return study(form, inputs=2, fixed=0, time=0, **changes)


@pytest.fixture(scope="module")
def fit():
    return carrier_system(region="observations").fit(cov="robust")


@pytest.mark.parametrize("form", FORMS)
def test_measures_are_differences_of_the_cost_function_with_clustered_errors(form):
    case = study(form)
    free = case.model().fit(constrained=False, cov="cluster", cluster="group")
    phi = case.parameters(free)
    assert case.sample.loglik(phi) == pytest.approx(case.sample.loglik(case.sample.free))
    cost_study.check_measures(case, free, phi, case.groups)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("convex", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_proof_covers_outputs_and_fixed_inputs(form, convex):
    case = study(form, inputs=2, time=0, convex=convex, noise=0.1)
    model = case.model()
    assert model.fit(constrained=False).certify().status == "violated"
    cost_study.check_constrained(case, model.fit())


@pytest.mark.parametrize("form", ["translog", pytest.param(FORMS[1], marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_rejection_sampling(form, tmp_path):
    case = small_study(form, noise=0.1)
    model = case.model()
    assert model.fit(constrained=False).certify().status == "violated"
    model.sample().save(tmp_path / "run.nc")
    cost_study.check_posterior(case, js.load(tmp_path / "run.nc"))
    assert case.problem.facts["rejection is feasible"]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_nuts_and_many_chains_agree_with_the_default_sampler(form):
    model = small_study(form).model(region=None, conditions=None)
    post = model.sample(2000)
    assert_same_posterior(post, model.sample(2000, method="nuts", seed=1))
    assert_same_posterior(post, model.sample(800, chains=32, seed=2))


@pytest.mark.filterwarnings("ignore:The efficient scale .* lies outside")
@pytest.mark.parametrize("form", [*FORMS, "aim"])
def test_efficient_scale_is_the_foot_of_the_cost_curve(form):
    found = (
        small_study(FORMS[form != "translog"], noise=0.01)
        .model(region=None, conditions=None, form=form)
        .fit()
    )
    table = found.efficient_scale(3)
    assert (table["lower"] < table["estimate"]).all()
    around = table["estimate"].iloc[0] * np.array([0.99, 1, 1.01])
    average, marginal = (
        found.cost_curve(3, kind=kind, outputs=around)["estimate"].to_numpy()
        for kind in ("average", "marginal")
    )
    assert average.argmin() == 1
    assert marginal[1] == pytest.approx(average[1], rel=1e-9)


def test_an_efficient_scale_that_the_data_do_not_show_warns(fit):
    with pytest.warns(UserWarning, match="no minimum"):
        assert carrier_system(form="cobb_douglas").fit().efficient_scale().iloc[0, 0] == np.inf
    with pytest.warns(UserWarning, match="no minimum"):
        flat = carrier_system(**ONE_OUTPUT, returns_to_scale="constant").fit().efficient_scale()
    assert np.isnan(flat.iloc[0, 0])
    with pytest.warns(UserWarning, match="outside the observed outputs"):
        fit.efficient_scale({"passengers": 10, "freight": 0.1})


def test_your_own_cost_function_has_the_same_measures():
    def cost(beta, p, y, t):
        return jnp.prod(p ** jnp.append(beta[:2], 1 - beta[:2].sum())) * (beta[2] + beta[3] * y**2)

    form = js.CostFunction(cost, {"a": 0.3, "b": 0.3, "fixed": 0.3, "rising": 0.3})
    own = carrier_system(**ONE_OUTPUT, form=form).fit()
    *_, fixed, rising = own.params
    assert own.efficient_scale().iloc[0, 0] == pytest.approx(np.sqrt(fixed / rising))
    unit = dict.fromkeys(PRICES, 1) | {"passengers": 2}
    assert own.marginal_cost(unit).iloc[0, :2].tolist() == pytest.approx(
        [4 * rising, 4 * own.bse["rising"]]
    )
    assert own.technical_change().iloc[0, 0] == 0


@pytest.mark.parametrize("form", [*FORMS, "cobb_douglas"])
def test_constant_returns_hold_for_outputs_and_fixed_inputs_together(form):
    found = carrier_system(form=form, returns_to_scale="constant", covariates=None).fit()
    np.testing.assert_allclose(found.scale_economies([0, 9], long_run=True)["estimate"], 0, 0, 1e-9)


def test_returns_to_scale_may_be_free_of_prices_or_of_everything():
    points = CARRIERS.loc[[0, 0, 50]].assign(fuel=[1, 2, 1])
    for returns, equal in (("homothetic", [True, False]), ("homogeneous", [True, True])):
        values = carrier_system(returns_to_scale=returns).fit().scale_economies(points)["estimate"]
        assert np.isclose(values.iloc[1:], values.iloc[0]).tolist() == equal


def test_points_are_labels_rows_or_some_values(fit):
    expected = fit.marginal_cost([17, 40])
    pd.testing.assert_frame_equal(fit.marginal_cost(CARRIERS.loc[[17, 40]]), expected)
    for at in (17, CARRIERS.loc[17], CARRIERS.loc[17].to_dict()):
        pd.testing.assert_frame_equal(fit.marginal_cost(at), expected.loc[17])
    np.testing.assert_allclose(fit.average_cost({"t": 7}), fit.average_cost())
    moved = fit.predict(CARRIERS[:1].assign(firm=8, load=CARRIERS["load"][0] + 0.123))
    shift = fit.params["d(C(firm)[T.8])"] + 0.123 * fit.params["d(load)"]
    np.testing.assert_allclose(moved / fit.predict()[:1], np.exp(shift))


def test_time_and_firms_may_be_in_the_index(fit):
    panel = CARRIERS.set_index(["firm", "t"])
    indexed = carrier_system(panel, region="observations").fit()
    np.testing.assert_allclose(indexed.predict(panel[-2:]), fit.predict()[-2:])
    for at in ((8, 14), panel[-1:]):
        np.testing.assert_allclose(
            indexed.average_cost(at).iloc[:, 0], fit.average_cost(119).iloc[:, 0]
        )
    with pytest.warns(UserWarning, match="lack 'firm', so those terms are at their means"):
        fit.predict(CARRIERS[:1].drop(columns="firm"))


def test_a_transformed_covariate_is_copied_from_the_data_or_given_by_name():
    found = carrier_system(covariates="np.log(load)").fit()
    row = CARRIERS.loc[4]
    np.testing.assert_allclose(found.average_cost(row), found.average_cost(4))
    with pytest.raises(js.InputError, match="No row of the data has the 'load'"):
        found.average_cost({**row, "load": 0.5})
    ratio = found.average_cost({**row, "np.log(load)": np.log(0.5)}) / found.average_cost(4)
    assert ratio.iloc[0, 0] == pytest.approx((0.5 / row["load"]) ** found.params.iloc[-1])


def test_a_loaded_fit_gives_the_same_measures(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    stored = Path(__file__).parents[1] / "stored" / "fit_cost_study_v1.nc"
    for loaded in (js.load(tmp_path / "fit.nc"), js.load(stored)):
        assert loaded.certify().status == "proved"
        for name in MEASURES:
            ours, theirs = (getattr(f, name)(CARRIERS.loc[30]) for f in (fit, loaded))
            np.testing.assert_allclose(theirs[["estimate", "se"]], ours[["estimate", "se"]], 1e-3)


@pytest.mark.filterwarnings("ignore:The efficient scale .* lies outside")
def test_a_posterior_has_the_tables_and_the_plot_has_its_band(fit):
    post = small_study("translog", noise=0.1).model().sample()
    table = post.efficient_scale(3, prob=0.5)
    assert (table["lower"] < table["estimate"]).all()
    bend = post["beta"].sel(term=["g(y0,y0)", "g(y0,y1)", "g(y1,y1)"]).to_numpy() @ [1, 2, 1]
    np.testing.assert_allclose(table["probability"], np.mean(bend > 0), atol=0.005)
    ax = js.plots.cost_curve({"fit": fit, "table": fit.cost_curve(5)}).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.cost_curve()["estimate"])
    assert (len(ax.collections), ax.get_xlabel(), ax.get_ylabel()) == (
        2,
        *OUTPUTS[:1],
        "average cost",
    )
    assert len(js.plots.cost_curve(post).axes[0].collections) == 1
    plt.close("all")


def test_shares_are_mended_on_request_only():
    off = CARRIERS.copy()
    off.loc[3, SHARES] *= 1.1
    with pytest.raises(js.InputError, match=r"in rows 3: .* fix_shares='rescale'"):
        carrier_system(off)
    mended = carrier_system(off, fix_shares="rescale").fit()
    assert mended.loglik == pytest.approx(carrier_system().fit().loglik)
    assert "in rows 3" in mended.notes[0]
    with pytest.warns(UserWarning, match="no input is missing"):
        carrier_system(CARRIERS.assign(s1=CARRIERS["s1"] - 0.1), fix_shares="rescale")


def test_dropped_rows_take_their_covariates_and_clusters_with_them():
    gaps = CARRIERS.assign(
        load=CARRIERS["load"].mask(CARRIERS.index < 15), pair=CARRIERS.index // 2
    )
    ours, theirs = (
        carrier_system(data, missing="drop").fit(cov="cluster", cluster="pair")
        for data in (gaps, gaps[15:][::-1])
    )
    np.testing.assert_allclose(ours.summary()["se"], theirs.summary()["se"], 1e-5)


EXTRA = CARRIERS.assign(one=1, age=CARRIERS["firm"] ** 2, year=CARRIERS["t"] + 1990, gap=np.nan)
COST_ALONE = {"shares": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "C(firm) + age"}, r"'age' is collinear with .*'C\(firm\)"),
        ({"covariates": "one"}, "'one' is constant"),
        ({"covariates": "C(year)"}, r"parameters 'd\(C\(year\).* cost function's .*'a\(t\)'"),
        ({"covariates": "C(firm)", "quasi_fixed": "age"}, r"'d\(C\(firm\).*'a\(age\)'"),
        ({"covariates": "year", "form": "cobb_douglas"}, r"'d\(year\)'"),
        ({"covariates": "np.log(freight):load"}, "reads 'freight', which"),
        ({"covariates": "cost ~ load"}, "right side of a formula"),
        ({"covariates": "lod"}, "Did you mean 'load'"),
        ({"covariates": "lag(load)"}, "cannot hold lags"),
        ({"covariates": "1"}, "no terms"),
        ({"covariates": "gap"}, "missing in column 'gap'"),
        ({"cost": None}, "shift cost and not its shares"),
        ({"output": ["freight", "freight"]}, "two roles"),
        ({"quasi_fixed": "t", "time": None}, "'t' must be positive"),
        ({"homogeneous": False}, "imply homogeneity"),
        ({**COST_ALONE, "prices": ["fuel"], "form": "aim"}, "homogeneous in one price"),
        ({**COST_ALONE, "cost_equation": False}, "no equation"),
        ({**COST_ALONE, "fix_shares": "last"}, "no effect without shares"),
        ({"form": "aim", "returns_to_scale": "homothetic"}, "'flexible', 'constant', not"),
        ({"form": FORMS[1], "region": "global"}, "With quasi-fixed inputs, no signs"),
        ({"form": js.CostFunction(sum, {"a": 1})}, "cannot take several outputs"),
    ],
)
def test_a_bad_model(options, message):
    with pytest.raises(js.InputError, match=message):
        carrier_system(EXTRA, **options)


def plain(**options):
    return carrier_system(EXTRA, **ONE_OUTPUT | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: plain().fit(cov="cluster", cluster="one"), "single cluster"),
        (lambda _: plain().fit(cov="cluster", cluster="gap"), "no cluster in rows 0"),
        (lambda _: plain().fit(cov="cluster"), "needs cluster="),
        (lambda _: plain().fit(cluster="firm"), "no effect without"),
        (lambda _: plain().fit().scope_economies(), "several outputs"),
        (lambda _: plain().fit().shadow_prices(), "quasi_fixed="),
        (lambda _: plain(time=None).fit().technical_change(), "time="),
        (lambda _: plain(output=None).fit().scale_economies(), "output="),
        (lambda _: plain(cost=None).fit().marginal_cost(), "Share equations alone"),
        (lambda _: plain(shares=None).fit().elasticities(0, observed=True), "needs the inputs"),
        (lambda fit: fit.scope_economies(floor=0), "above 0 for a form in logs"),
        (lambda fit: fit.scale_economies({"pasengers": 2}), "has 'pasengers'"),
        (lambda fit: fit.scale_economies({"freight": 0}), "must be positive"),
        (lambda fit: fit.marginal_cost({"firm": 99}), "No row of the data has the 'firm'"),
        (lambda fit: fit.marginal_cost({"load": np.nan}), "'load' is infinite or undefined"),
        (lambda fit: fit.cost_curve([0, 1]), "one point"),
        (lambda fit: fit.cost_curve(outputs=[-1]), "positive values"),
        (lambda fit: js.plots.cost_curve(fit.params), "Expected the result of cost_curve"),
    ],
)
def test_a_bad_request(call, message, fit):
    with pytest.raises(js.InputError, match=message):
        call(fit)
