import matplotlib.pyplot as plt
import pytest

import jaxspatial as js
from jaxspatial.__main__ import main
from jaxspatial.models.regression.collapsed import Collapsed
from jaxspatial.sweep.calibration_cases import CASES


def test_a_correct_sampler_passes_and_a_broken_one_fails(tmp_path, capsys):
    options = ["--replications", "200", "--folder", str(tmp_path / "ranks")]
    assert main(["calibrate", "ivcar", "broken", *options]) == 0
    assert "wrong on purpose" in capsys.readouterr().out
    result = js.sweep.calibrate(["ivcar", "broken"], tmp_path / "ranks", replications=200)
    assert result.table["passed"].to_dict() == {"ivcar": True, "broken": False}
    assert len(result.plot().axes) == 2 * 9
    plt.close("all")


@pytest.mark.parametrize("sampler", ["panel-two-way", "frontier"])
def test_a_short_calibration(sampler):
    assert js.sweep.calibrate(sampler, replications=24, progress=False).table["passed"].all()


@pytest.mark.slow
def test_every_default_sampler():
    table = js.sweep.calibrate(progress=False).table
    assert table["passed"].to_dict() == {name: name != "broken" for name in CASES}


def test_a_sampler_that_never_enters_the_priors_box_fails(monkeypatch):
    def finish(self, records, right=Collapsed.finish):
        variables, statistics = right(self, records)
        return variables | {"sigma2": 1000 * variables["sigma2"]}, statistics

    monkeypatch.setattr(Collapsed, "finish", finish)
    assert not js.sweep.calibrate("panel-two-way", replications=8).table["passed"].any()
