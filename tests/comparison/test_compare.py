"""Ranking results, and printing them side by side."""

from pathlib import Path

import arviz
import numpy as np
import pytest

import jaxspatial as js
from jaxspatial.results.arviz_adapter import read_loo

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto")
STORED = Path(__file__).parents[1] / "stored"
DATA, WEIGHTS = js.datasets.columbus()


def model(formula="CRIME ~ INC + HOVAL", data=DATA, **terms):
    return js.SpatialRegression(formula, data, weights=WEIGHTS, unit="POLYID", **terms)


@pytest.fixture(scope="module")
def posteriors():
    return {"lag": model().sample(), "flat": model("CRIME ~ 1", lag=False).sample()}


def test_the_ranking_is_arvizs(posteriors):
    with pytest.warns(UserWarning, match="score of 'lag' is in doubt"):
        table = js.compare(posteriors)
    exported = {name: post.to_arviz() for name, post in posteriors.items()}
    assert exported["lag"].observed_data["outcome"].sel(unit=3) == DATA["CRIME"][2]
    theirs = arviz.compare(exported).rename(columns={"elpd": "elpd_loo"})
    assert list(table.index) == list(theirs.index) == ["lag", "flat"]
    assert table["warning"].tolist() == [True, False]
    for column in ("elpd_loo", "se", "dse"):  # ArviZ 1.x rounds
        assert table[column].to_numpy() == pytest.approx(theirs[column].to_numpy(), rel=0.03)
    assert table["weight"].to_numpy() == pytest.approx(theirs["weight"].to_numpy(), abs=0.01)
    assert table.loc["flat", "elpd_loo"] == pytest.approx(
        read_loo(posteriors["flat"].loo())[0].sum()
    )


def test_rows_are_paired_by_id_across_families(posteriors):
    plain = js.IVCAR("CRIME ~ 1", DATA[::-1], weights=None, unit="POLYID").sample()
    table = js.compare({"flat": posteriors["flat"], "same": plain})
    assert table["dse"].max() < 0.3


def test_a_saved_posterior_has_the_same_likelihood(posteriors, tmp_path):
    posteriors["lag"].save(tmp_path / "lag.nc")
    again = js.load(tmp_path / "lag.nc").log_likelihood(10)
    assert again.identical(posteriors["lag"].log_likelihood(10))


def test_a_posterior_with_no_rows_says_so_and_still_exports(posteriors):
    bare = js.Posterior(posteriors["lag"].draws)
    with pytest.raises(js.InputError, match="no likelihood by row"):
        bare.loo()
    assert not hasattr(bare.to_arviz(), "log_likelihood")
    assert not hasattr(posteriors["lag"].to_arviz(log_likelihood=False), "log_likelihood")


def test_fits_are_ranked_by_aic():
    table = js.compare({"lag": model().fit(), "none": model(lag=False).fit()})
    assert table["aic"].to_dict() == pytest.approx({"lag": 376.3366, "none": 382.7545}, abs=1e-3)


@pytest.mark.parametrize("call", ["fit", "sample"])
def test_other_rows_or_outcomes_are_refused(call):
    def result(formula, data):
        return getattr(js.SpatialRegression(formula, data, unit="POLYID", lag=False), call)()

    whole = result("CRIME ~ INC", DATA)
    with pytest.raises(js.InputError, match="different rows"):
        js.compare([whole, result("CRIME ~ INC", DATA[1:])])
    with pytest.raises(js.InputError, match="different outcomes"):
        js.compare([whole, result("np.log(CRIME) ~ INC", DATA)])


def test_what_cannot_be_ranked_is_refused(posteriors):
    with pytest.raises(js.InputError, match="fit cannot be ranked against a posterior"):
        js.compare([model().fit(), posteriors["lag"]])
    with pytest.raises(js.InputError, match="'b' is not a result"):
        js.compare({"a": posteriors["lag"], "b": model()})


def test_a_table_lines_up_fits_and_posteriors(posteriors):
    fits = {"OLS": model("CRIME ~ INC", lag=False).fit(), "lag & more": model().fit()}
    table = js.table(fits | {"Bayes": posteriors["lag"]})
    cells = table.to_frame()
    assert list(cells.index[:10:2]) == ["Intercept", "INC", "HOVAL", "rho_lag", "sigma2"]
    assert cells.iloc[6:8, 1].tolist() == ["0.404***", "(0.121)"]
    assert cells.loc["rho_lag", "OLS"] == ""
    mean = float(posteriors["lag"]["rho_lag"].mean())
    assert float(cells.loc["rho_lag", "Bayes"]) == np.round(mean, 3)
    assert cells.loc["Rows"].tolist() == ["49"] * 3
    assert "0.404***" in repr(table)
    assert "<th>lag &amp; more</th>" in table.to_html()
    assert r"rho\_lag &  & $0.404^{***}$ &" in table.to_latex()
    narrow = js.table(fits, terms="rho_lag", prob=0.9).to_frame()
    assert narrow.iloc[:2, 1].tolist() == ["0.404***", "[0.205, 0.602]"]
    with pytest.raises(js.InputError, match="No result has 'rho'"):
        js.table(fits, terms="rho")


def test_fits_with_no_likelihood_are_told_what_to_do():
    dynamic = js.load(STORED / "fit_dynamic_v1.nc")
    with pytest.raises(js.InputError, match=r"correction for bias. Call sample\(\)"):
        js.compare([dynamic, dynamic])
    with pytest.raises(js.InputError, match="no effect on fits"):
        js.compare([model().fit(), model(lag=False).fit()], draws=10)


def test_a_table_counts_the_known_outcomes_of_a_panel_with_gaps():
    post = js.load(STORED / "regression_gaps_v1.nc")
    assert js.table(post).to_frame().loc["Rows"].item() == str(len(post.residuals()))
