"""A saved fit opens as its own class, and every method gives what it gave before."""

import datetime
import json
import pickle
from functools import cache

import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stored_fits import FITS, answers, cost_system

import jaxspatial as js
from jaxspatial.results.packing import Packer, Unpacker


@cache
def fitted(name):
    return FITS[name]()


def assert_same(one, other):
    if isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other, check_freq=False, rtol=1e-10)
    elif isinstance(one, pd.Series):
        pd.testing.assert_series_equal(one, other, check_freq=False, rtol=1e-10)
    else:
        assert one == other


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_the_same_after_saving_twice_or_pickling(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "first.nc")
    js.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    expected = answers(fit)
    for copy in (js.load(tmp_path / "second.nc"), pickle.loads(pickle.dumps(fit))):
        assert type(copy) is type(fit)
        for one, other in zip(answers(copy), expected, strict=True):
            assert_same(one, other)


def test_every_class_of_fit_has_a_name_for_files():
    public = [getattr(js, name) for name in js.__all__]
    classes = [x for x in public if isinstance(x, type) and issubclass(x, js.Fit)]
    assert len({cls._kind for cls in classes}) == len(classes) >= 5


def test_loaded_fits_can_be_compared_and_plotted(tmp_path):
    def reopened(fit):
        fit.save(tmp_path / "fit.nc")
        return js.load(tmp_path / "fit.nc")

    data, w = js.datasets.columbus()
    small = js.SpatialRegression("CRIME ~ INC", data, weights=w, unit="POLYID", lag=False).fit()
    large = fitted("regression")
    panel, lattice = js.SpatialFrontier.simulate(36, 4)
    place = {"weights": lattice, "unit": "firm", "time": "year"}
    pair = [
        js.SpatialRegression("y ~ x", panel, **place, effects=kind).fit()
        for kind in ("fixed", "random")
    ]
    for test, fits in ((js.stats.likelihood_ratio, (small, large)), (js.stats.hausman, pair)):
        assert_same(test(*map(reopened, fits)), test(*fits))
    for test in (js.stats.lm_tests, js.stats.moran_residuals):
        assert_same(test(reopened(small)), test(small))
    plots = {"distance": js.plots.coefficient_paths}
    plots["load"] = lambda fit: js.plots.load_shape(fit.effects())
    for name, plot in plots.items():
        before, after = (plot(fit).axes[0].lines for fit in (fitted(name), reopened(fitted(name))))
        assert len(before) > 0
        for one, other in zip(before, after, strict=True):
            np.testing.assert_array_equal(one.get_xydata(), other.get_xydata())


def test_a_fit_of_ones_own_cost_function_asks_for_it(tmp_path):
    form = js.CostFunction(lambda beta, p, output, time: beta @ p + jnp.sqrt(p[0] * p[1]), START)
    model = cost_system(form=form, region=None)
    (fit := model.fit()).save(tmp_path / "own.nc")
    js.load(tmp_path / "own.nc").save(tmp_path / "own.nc")
    loaded = js.load(tmp_path / "own.nc")
    assert_same(loaded.sigma, fit.sigma)
    with pytest.raises(js.InputError, match=r"holds no code.*model.attach\(fit\)"):
        loaded.elasticities()
    assert_same(model.attach(loaded).elasticities(), fit.elasticities())
    with pytest.raises(js.InputError, match="these parameters"):
        model.attach(fitted("cost"))


START = {"a": 1.0, "b": 1.0, "c": 1.0}
DAYS = pd.DatetimeIndex(["2020-03-28", "2020-03-29", "2020-04-02"], name="day")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a/b", "01", "é"], name=0),
        pd.Index([1, "1", 2.5]),
        pd.Index([1, 2, None], dtype="Int64"),
        pd.Index([0.5, np.nan, np.inf]),
        pd.Index([datetime.time(k) for k in range(3)]),
        pd.Index(DAYS.date),
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.to_period("Q"),
        DAYS - DAYS[0],
        pd.CategoricalIndex(["low", "high", "low"], ["low", "high"], ordered=True),
        pd.interval_range(0, 3),
        pd.MultiIndex.from_arrays([list("aab"), DAYS.to_period("D")], names=["unit", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_keep_their_types(index):
    packer = Packer()
    text = json.dumps(packer.pack(index, "labels"), allow_nan=False)
    back = Unpacker(xr.Dataset(packer.variables)).unpack(json.loads(text))
    pd.testing.assert_index_equal(back, index, exact=True, check_order=True)


def test_a_fit_in_a_newer_format_is_refused(tmp_path):
    fitted("plain").save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["info"] = json.dumps({"version": 2})
    with pytest.raises(js.InputError, match="Upgrade"):
        js.load(path)
