import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import jaxspatial as js

PLACES = pd.DataFrame({"code": ["01", "02", "03"], "east": [0.0, 1, 2], "north": [5.0, 6, 7]})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def post():
    values = np.random.default_rng(0).normal([3, -1], [1, 2], (4, 5000, 2))
    draws = xr.Dataset({"beta": (("chain", "draw", "term"), values)}, {"term": ["$a_", "b$"]})
    return js.Posterior(draws)


def test_trace_has_a_line_for_each_chain(post):
    figure = js.plots.trace(post)
    figure.canvas.draw()
    assert [len(ax.lines) for ax in figure.axes] == [4, 4]
    np.testing.assert_array_equal(figure.axes[1].lines[2].get_ydata(), post["beta"][2, :, 1])


def test_density_is_the_density(post):
    (ax,) = js.plots.density(post, "beta[b$]").axes
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, np.exp(-((x + 1) ** 2) / 8) / np.sqrt(8 * np.pi), atol=0.012)


def test_a_map_joins_values_to_places_by_id():
    draws = xr.DataArray(
        [[[9, -1, 0], [11, -3, 2]]], {"unit": [3, 1, 2]}, ("chain", "draw", "unit")
    )
    dots = js.plots.map(draws, PLACES, unit="code", x="east", y="north").axes[0].collections[0]
    assert dict(zip(dots.get_offsets()[:, 0], dots.get_array(), strict=True)) == {
        0: -2,
        1: 1,
        2: 10,
    }
    assert dots.norm(0) == 0.5


def test_a_map_of_polygons():
    gdf = geopandas.GeoDataFrame(PLACES, geometry=[shapely.box(k, 0, k + 1, 1) for k in range(3)])
    values = pd.Series({"03": 3.0, "01": 1.0})
    shapes = js.plots.map(values, gdf, unit="code").axes[0].collections[0]
    lefts = [path.vertices[:, 0].min() for path in shapes.get_paths()]
    assert dict(zip(lefts, shapes.get_array(), strict=True)) == {2: 3, 0: 1}


def test_bad_maps():
    with pytest.raises(js.InputError, match="no place for ids 9"):
        js.plots.map(pd.Series({9: 1.0}), PLACES, unit="code", x="east", y="north")
    with pytest.raises(js.InputError, match="x= and y="):
        js.plots.map(pd.Series({1: 1.0}), PLACES, unit="code")
    with pytest.raises(js.InputError, match="indexed by id"):
        js.plots.map([1, 2, 3], PLACES)
