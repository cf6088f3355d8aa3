import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import jaxspatial as js
from jaxspatial.diagnostics.convergence import diagnose, quantiles_with_errors


def posterior(x):
    return js.Posterior(xr.Dataset({"x": (("chain", "draw"), np.atleast_2d(x))}))


def autoregression(rho, shape, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).standard_normal(shape))


def test_classical_diagnostics_agree_with_coda(reference, reference_folder):
    post, coda = posterior(pd.read_csv(reference_folder / "chain.csv")["x"]), reference["chain"]
    assert post.geweke()["z"].item() == pytest.approx(coda["geweke_z"], rel=1e-8)
    ours = post.heidelberger_welch().iloc[0]
    for name, value in coda["heidelberger_welch"].items():
        assert ours[name] == pytest.approx(value, rel=1e-5)
    ours = post.raftery_lewis().iloc[0]
    assert ours.round(2).to_dict() == coda["raftery_lewis"]
    assert list(post.summary().loc["x", ["hdi_lower", "hdi_upper"]]) == coda["hpd95"]


def test_classical_diagnostics_catch_a_transient_and_a_trend():
    x = autoregression(0.5, (3, 4000))
    x[1, :600] += 1.5
    x[2] += np.linspace(0, 3, 4000)
    post = posterior(x)
    assert list(post.geweke()["p_value"] < 1e-3) == [False, True, True]
    table = post.heidelberger_welch()
    assert list(table["stationary"]) == [True, True, False]
    assert list(table["start"][:2]) == [1, 801]


def test_run_length_grows_with_dependence():
    x = np.vstack([autoregression(rho, 20_000) for rho in (0, 0.9)])
    independent, sticky = posterior(x).raftery_lewis()["dependence"]
    assert independent == pytest.approx(1, abs=0.1)
    assert sticky > 4
    with pytest.raises(js.InputError, match="at least 3,746 draws"):
        posterior(x[:, :1000]).raftery_lewis()


@pytest.mark.parametrize(
    "x",
    [
        autoregression(0.9, (4, 1000)),
        autoregression(-0.4, (2, 501)),
        autoregression(0.5, (4, 400)) + np.arange(4)[:, None],
        np.round(autoregression(0.5, (3, 600))),
        np.random.default_rng(0).standard_cauchy((4, 500)),
    ],
    ids=["sticky", "antithetic", "apart", "ties", "cauchy"],
)
def test_ess_and_r_hat_agree_with_arviz(x):
    ours, draws = diagnose(x[None]), posterior(x).to_arviz()
    theirs = {
        "ess_bulk": arviz.ess(draws, method="bulk"),
        "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": arviz.rhat(draws),
    }
    for name, value in theirs.items():
        assert ours[name][0] == pytest.approx(float(value["x"]), rel=1e-6), name


def test_quantile_errors_are_calibrated():
    x = autoregression(0.8, (400, 4, 1100))[..., 100:]
    values, errors = quantiles_with_errors(x, (0.1, 0.5))
    z = (values - stats.norm.ppf([0.1, 0.5], scale=1 / 0.6)) / errors
    assert z.std(axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * 400))


def test_problems_are_named():
    x = autoregression(0, (4, 1000))
    assert posterior(x).convergence_problems() == []
    assert "R-hat" in posterior(x + np.arange(4)[:, None]).convergence_problems()[0]
    assert "effective sample size" in posterior(x[:, :50]).convergence_problems()[-1]
    assert "too few" in posterior(x[:, :1]).convergence_problems()[0]
    assert "did not move" in posterior(0 * x).convergence_problems()[0]
    assert "not finite" in posterior(np.where(x > 3, np.nan, x)).convergence_problems()[0]
    stats = xr.Dataset({"diverging": (("chain", "draw"), x > 3)})
    assert "divergent" in js.Posterior(posterior(x).draws, stats=stats).convergence_problems()[0]
