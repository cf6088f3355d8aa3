import matplotlib.pyplot as plt
import pytest

import jaxspatial as js
from jaxspatial.__main__ import main
from jaxspatial.cases.registry import TRIALS
from jaxspatial.mcmc.model import BayesianModel
from jaxspatial.models.regression.samplers import collapsed


def test_a_correct_sampler_passes_and_a_broken_one_fails(tmp_path, capsys):
    options = ["--replications", "200", "--folder", str(tmp_path / "ranks")]
    assert main(["calibrate", "ivcar", "broken", *options]) == 0
    assert "wrong on purpose" in capsys.readouterr().out
    result = js.sweep.calibrate(["ivcar", "broken"], tmp_path / "ranks", replications=200)
    assert result.table["passed"].to_dict() == {"ivcar": True, "broken": False}
    assert len(result.plot().axes) == 2 * 9
    plt.close("all")


@pytest.mark.parametrize(
    "sampler", ["panel-two-way", pytest.param("frontier", marks=pytest.mark.slow)]
)
def test_a_short_calibration_passes_but_not_if_a_variance_is_too_large(sampler, monkeypatch):
    posteriors = {}

    def passes(factor):
        def sample(self, seed, **settings):
            if seed not in posteriors:
                posteriors[seed] = right(self, seed=seed, **settings)
            post = posteriors[seed]
            draws = post.draws.assign(sigma2=factor * post["sigma2"])
            return post._replace(draws, post.stats, post.info)

        monkeypatch.setattr(BayesianModel, "sample", sample)
        table = js.sweep.calibrate(sampler, replications=24, progress=False).table
        assert table.loc[sampler, "failed"] == 0 and table.loc[sampler, "draws"] > 50
        return table.loc[sampler, "passed"]

    right = BayesianModel.sample
    assert passes(1)
    assert not passes(1.4)


@pytest.mark.slow
def test_every_default_sampler():
    table = js.sweep.calibrate(progress=False).table
    assert table["passed"].to_dict() == {name: name != "broken" for name in TRIALS}


def test_a_sampler_that_never_enters_the_priors_box_fails(monkeypatch):
    def finish(data, records, right=collapsed.finish):
        variables, statistics = right(data, records)
        return variables | {"sigma2": 1000 * variables["sigma2"]}, statistics

    monkeypatch.setattr(collapsed, "finish", finish)
    assert not js.sweep.calibrate("panel-two-way", replications=8).table["passed"].any()
