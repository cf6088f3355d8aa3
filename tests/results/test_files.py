"""Written files keep their permissions, and damaged ones are refused."""

import errno
import os
import stat

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import small_models

import jaxspatial as js
from jaxspatial._files import atomic

posix = pytest.mark.skipif(os.name != "posix", reason="needs file modes")


@pytest.fixture(scope="module")
def model():
    return small_models()["ivcar"]


def posterior():
    draws = np.random.default_rng(0).normal(size=(2, 500))
    return js.Posterior(xr.Dataset({"mu": (("chain", "draw"), draws)}))


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("old", [0o600, 0o640, 0o666, 0o400], ids=oct)
def test_overwriting_keeps_a_files_mode(old, model, tmp_path):
    writers = {"a.nc": posterior().save, "b.nc": model.fit().save}
    writers["c.gal"] = js.Weights.lattice(2, 2).write
    (tmp_path / "plain").touch()
    for name, write in writers.items():
        write(path := tmp_path / name)
        assert mode(path) == mode(tmp_path / "plain")
        path.chmod(old)
        write(path)
        assert mode(path) == old
    with atomic(path) as scratch:
        assert mode(scratch) == 0o600


def test_damage_anywhere_in_a_file_is_refused(model, tmp_path):
    path = tmp_path / "result.nc"
    for result in (posterior(), model.fit()):
        result.save(path)
        whole = path.read_bytes()
        for at in [*range(0, len(whole), 197), *range(len(whole) - 30, len(whole))]:
            flipped = whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]
            zeroed = whole[:at] + bytes(len(whole) - at)
            for damaged in (flipped, zeroed):
                path.write_bytes(damaged)
                with pytest.raises(js.InputError, match="damaged"):
                    js.load(path)


def test_a_damaged_checkpoint_is_refused_and_left_alone(model, tmp_path):
    posterior().save(path := tmp_path / "run.nc")
    path.write_bytes(damaged := path.read_bytes().replace(b"posterior", b"posterioR"))
    with pytest.raises(js.InputError, match="checksum"):
        model.sample(checkpoint=path)
    assert path.read_bytes() == damaged


def test_an_unwritable_folder_is_refused_before_any_work(model, tmp_path, monkeypatch):
    def refuse(**options):
        raise PermissionError(errno.EACCES, "Permission denied")

    def design(seed):
        calls.append(seed)

    calls = []
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # modes do not bind root
    monkeypatch.setattr(model, "_sampler", lambda *args: calls.append(args))
    with pytest.raises(js.InputError, match=r"Cannot write in .*Permission denied"):
        model.sample(checkpoint=tmp_path / "run.nc")
    spec = {"designs": {"own": design}, "estimators": {"own": lambda sample, seed: {}}}
    with pytest.raises(js.InputError, match="Cannot write in"):
        js.sweep.run(spec, tmp_path / "new" / "study")
    assert calls == []


def test_latex_prints_names_that_count_as_false():
    table = pd.DataFrame([[1.5, 2.5]]).rename_axis(0)
    assert js.to_latex(table).splitlines()[2] == r"0 & 0 & 1 \\"
