import matplotlib.pyplot as plt
import pytest

import jaxspatial as js
from jaxspatial.__main__ import main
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
