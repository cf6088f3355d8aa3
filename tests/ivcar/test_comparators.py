import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.sandbox.regression.gmm import IV2SLS
from support import archipelago, car_covariance, iv_data

import jaxspatial as js

W = archipelago(9)
DATA = iv_data(W).assign(one=1.0)
MODEL = js.IVCAR("y ~ w + [x1 + x2 ~ z1 + z2 + z3]", DATA, weights=W, unit="id")
X, Z = DATA[["one", "w", "x1", "x2"]], DATA[["one", "w", "z1", "z2", "z3"]]


def test_ols_matches_statsmodels():
    fit, theirs = MODEL.fit("ols"), smf.ols("y ~ w + x1 + x2", DATA).fit()
    assert list(fit.params.index) == [*theirs.params.index, "sigma2"]
    np.testing.assert_allclose(fit.params, [*theirs.params, theirs.scale])
    np.testing.assert_allclose(fit.cov.iloc[:4, :4], theirs.cov_params())
    assert fit.loglik == pytest.approx(theirs.llf)
    assert "ignores the instruments" in repr(fit)


def test_2sls_matches_statsmodels():
    fit, theirs = MODEL.fit(), IV2SLS(DATA["y"], X, Z).fit()
    assert (fit.method, fit.loglik) == ("2sls", None)
    np.testing.assert_allclose(fit.summary()["estimate"][:4], theirs.params)
    np.testing.assert_allclose(fit.bse[:4], theirs.bse)


@pytest.mark.filterwarnings("ignore::jaxspatial.WeakInstrumentWarning")
def test_2sls_matches_r():
    """The numbers are from the R package AER."""
    fit = js.IVCAR("CRIME ~ INC + [HOVAL ~ DISCBD]", js.datasets.columbus()[0]).fit()
    np.testing.assert_allclose(fit.params[:3], [88.4657958364, 0.52003789516, -1.58216593], 1e-8)
    np.testing.assert_allclose(fit.bse[:3], [15.6203351273, 1.4600803701, 0.81864559872], 1e-8)


def test_ml_car_matches_a_dense_maximisation():
    fit, structure, x = MODEL.fit("ml_car"), car_covariance(W), X.to_numpy()

    def gls(variances):
        cov = variances[0] * np.eye(W.n) + variances[1] * structure
        inverse = np.linalg.inv(cov)
        beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ DATA["y"])
        return stats.multivariate_normal.logpdf(DATA["y"], x @ beta, cov), beta, inverse

    best = optimize.minimize(lambda s: -gls(np.exp(s))[0], [0, 0], method="Nelder-Mead", tol=1e-8)
    loglik, beta, inverse = gls(np.exp(best.x))
    np.testing.assert_allclose(fit.params, [*beta, *np.exp(best.x)], rtol=1e-5)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    parts = inverse, inverse @ structure
    fisher = [[np.trace(a @ b) / 2 for a in parts] for b in parts]
    variances = [*np.diag(np.linalg.inv(x.T @ inverse @ x)), *np.diag(np.linalg.inv(fisher))]
    np.testing.assert_allclose(fit.bse, np.sqrt(variances), rtol=1e-3)


def test_ml_car_at_its_bounds():
    data, w = js.IVCAR.simulate(144)
    checkerboard = np.indices((12, 12)).sum(axis=0).ravel() % 2
    rough = js.IVCAR("y ~ z1", data.assign(y=checkerboard + 0.3 * data["z2"]), weights=w)
    with pytest.warns(UserWarning, match="sigma2_spatial is zero"):
        fit = rough.fit()
    assert fit.loglik == pytest.approx(rough.fit("ols").loglik, abs=1e-5)
    np.testing.assert_allclose(fit.params[:2], rough.fit("ols").params[:2], rtol=1e-6)
    with pytest.warns(UserWarning, match="sigma2 is zero"):
        fit = js.IVCAR("y ~ z1", data.assign(y=np.arange(144) // 12), weights=w).fit()
    assert fit.params["sigma2"] == 0 < fit.params["sigma2_spatial"]


def test_instrument_strength():
    strength = MODEL.instrument_strength().loc["x1"]
    full, short = (smf.ols(f"x1 ~ w{more}", DATA).fit() for more in (" + z1 + z2 + z3", ""))
    assert strength["f"] == pytest.approx(full.compare_f_test(short)[0])
    assert strength["partial_r2"] == pytest.approx(1 - full.ssr / short.ssr)
    data = DATA.assign(e=IV2SLS(DATA["x1"], DATA[["one", "w", "x2"]], Z).fit().resid)
    full, short = (smf.ols(f"e ~ w{more}", data).fit() for more in (" + z1 + z2 + z3", ""))
    assert strength["conditional_f"] == pytest.approx(full.compare_f_test(short)[0] * 3 / 2)


def test_regressors_that_share_one_strong_instrument_are_weakly_identified():
    data = DATA.assign(x2=DATA["x1"] + np.random.default_rng(3).standard_normal(W.n))
    with pytest.warns(js.WeakInstrumentWarning):
        model = js.IVCAR("y ~ [x1 + x2 ~ z1 + z2]", data)
    assert (model.instrument_strength()["f"] > 10).all()
