import tracemalloc

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from support import archipelago

import jaxspatial as js
from jaxspatial.weights.core import as_weights


def dense(w):
    return w.sparse.toarray()


def haversine(points):
    lon, lat = np.radians(points).T
    h = np.sin((lat[:, None] - lat) / 2) ** 2
    h += np.cos(lat[:, None]) * np.cos(lat) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(h))


@pytest.fixture(params=[False, True], ids=["planar", "lonlat"])
def cloud(request):
    """Points on both sides of the date line, and their distances."""
    points = np.random.default_rng(1).uniform((170, 55), (190, 75), (60, 2))
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    return points, haversine(points) if request.param else cdist(points, points), request.param


@pytest.mark.parametrize("kind", ["rook", "queen"])
def test_lattice_and_contiguity_match_libpysal(kind):
    w = js.Weights.lattice(3, 5, kind)
    assert list(w.ids) == list(range(15))
    np.testing.assert_array_equal(dense(w), libpysal.weights.lat2W(3, 5, kind == "rook").full()[0])
    cells = [shapely.box(c, -r, c + 1, 1 - r) for r in range(3) for c in range(5)]
    gdf = geopandas.GeoDataFrame({"name": list("abcdefghijklmno")}, geometry=cells)
    assert js.Weights.contiguity(gdf, kind, ids="name") == w.with_ids(gdf["name"])


def test_contiguity_sees_a_border_without_shared_vertices():
    gdf = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 3), shapely.box(1, 1, 2, 2)])
    assert js.Weights.contiguity(gdf, "rook").n_links == 2


def test_knn_matches_brute_force(cloud):
    points, distance, lonlat = cloud
    ranks = distance.argsort(axis=1).argsort(axis=1)
    w = js.Weights.knn(points, 4, lonlat=lonlat)
    np.testing.assert_array_equal(dense(w), (ranks >= 1) & (ranks <= 4))
    assert not w.has_ids
    assert not w.is_symmetric


def test_distance_band_matches_brute_force(cloud):
    points, distance, lonlat = cloud
    lower, upper = np.quantile(distance, [0.1, 0.3])
    inside = (distance >= lower) & (distance <= upper)
    w = js.Weights.distance_band(points, lower, upper, power=1, lonlat=lonlat)
    np.testing.assert_allclose(dense(w), inside / np.where(inside, distance, 1), rtol=1e-9)


@pytest.mark.parametrize("shares", [(0.25, 0.75), (0, 0.01), (0.9, 1), (0, 0)])
def test_a_quantile_band_matches_brute_force(cloud, shares):
    points, distance, lonlat = cloud
    pairs = np.triu_indices(len(points), 1)
    lower, upper = np.quantile(distance[pairs], shares)
    w = js.Weights.distance_band(points, *shares, quantiles=True, lonlat=lonlat)
    assert w.is_symmetric and not dense(w).diagonal().any()
    inside = (distance[pairs] >= lower) & (distance[pairs] <= upper)
    np.testing.assert_array_equal(dense(w)[pairs], inside)


def test_a_quantile_band_keeps_ties_and_copes_with_shared_locations():
    grid = 0.1 * np.indices((6, 6)).reshape(2, -1).T
    assert js.Weights.distance_band(grid, 0.01, 0.02, quantiles=True) == js.Weights.lattice(6, 6)
    twins = js.Weights.distance_band(np.repeat(grid, 2, axis=0), 0, 0.01, quantiles=True)
    assert (twins.cardinalities == 1).all()
    assert js.Weights.distance_band(grid[:2], 0.25, 0.75, quantiles=True).n_links == 2


def test_a_quantile_band_on_a_large_map_holds_only_the_near_pairs():
    n, rng = 20_000, np.random.default_rng(0)
    points = rng.standard_normal((n, 2)) * rng.choice([0.05, 1], (n, 1))
    tracemalloc.start()
    w = js.Weights.distance_band(points, 1e-4, 4e-4, quantiles=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert w.n_links == pytest.approx(3e-4 * n * (n - 1), abs=2)
    assert peak < n * n / 8
    with pytest.raises(js.InputError, match="Lower `upper`"):
        js.Weights.distance_band(rng.random((500_000, 2)), 0.25, 0.75, quantiles=True)
    with pytest.raises(js.InputError, match="Quantiles lie from 0 to 1"):
        js.Weights.distance_band(points, 25, 75, quantiles=True)


def test_band_keeps_pairs_on_its_edge():
    grid = 0.1 * np.indices((4, 4)).reshape(2, -1).T
    assert js.Weights.distance_band(grid, 0.1, 0.1) == js.Weights.lattice(4, 4)


def test_knn_ties_do_not_depend_on_row_order_and_never_link_a_unit_to_itself():
    table = pd.DataFrame({"x": [0] * 6 + [1, 2, 3], "y": 0, "name": list("abcdefghi")})
    w = js.Weights.knn(table, 2, ids="name")
    shuffled = js.Weights.knn(table.sample(frac=1, random_state=0), 2, ids="name")
    assert shuffled.subset(w.ids) == w
    assert (w.cardinalities == 2).all()


def test_a_geographic_crs_means_great_circles():
    points = np.array([[179.5, 0], [-179.5, 0], [175, 0]])
    gdf = geopandas.GeoDataFrame(geometry=shapely.points(points), crs="EPSG:4326")
    assert list(js.Weights.knn(gdf, 1).neighbors(0).index) == [1]


def test_structure():
    w = archipelago()
    assert w.islands == ["u0", "u43", "u44"]
    assert w.n_components == 6
    assert w.components["u41"] == w.components["u42"] != w.components["u40"]
    assert w.neighbors("u41").to_dict() == {"u42": 1.0}
    assert w.is_symmetric
    assert "islands=3" in repr(w)


def test_transforms():
    w = js.Weights.from_sparse([[1, 2, 0], [4, 0, 4], [0, 0, 0]], ids=["a", "b", "c"])
    np.testing.assert_allclose(
        dense(w.row_standardized()), [[1 / 3, 2 / 3, 0], [0.5, 0, 0.5], [0] * 3]
    )
    np.testing.assert_array_equal(dense(w.binary()), dense(w) > 0)
    np.testing.assert_array_equal(dense(w.symmetrized()), np.maximum(dense(w), dense(w).T))
    np.testing.assert_array_equal(
        dense(w.symmetrized("intersection")), np.minimum(dense(w), dense(w).T)
    )
    np.testing.assert_array_equal(dense(w.symmetrized("mean")), (dense(w) + dense(w).T) / 2)
    np.testing.assert_array_equal(dense(w.subset(["b", "a"])), [[0, 4], [2, 1]])
    assert w.without_self_links().n_links == 3
    assert w.asymmetries() == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize("order", [1, 2, 3, 50])
def test_higher_order_is_shortest_path_length(order):
    w = js.Weights.knn(np.random.default_rng(0).random((40, 2)), 2)
    steps = shortest_path(w.sparse, unweighted=True)
    np.testing.assert_array_equal(dense(w.higher_order(order)), steps == order)
    np.testing.assert_array_equal(
        dense(w.higher_order(order, cumulative=True)), (steps > 0) & (steps <= order)
    )


def test_weights_cannot_be_changed_from_outside():
    matrix = js.Weights.lattice(2, 2).sparse
    w = js.Weights.from_sparse(matrix)
    matrix.data[:] = 5
    w.sparse.data[:] = 7
    assert dense(w).max() == 1


def test_everything_that_weights_accepts(tmp_path):
    w = js.Weights.from_sparse([[0, 2, 0], [1, 0, 0], [0, 0, 0]], ids=["z", "a", "m"])
    w.write(tmp_path / "w.kwt")
    legacy = libpysal.weights.W(
        {"a": ["z"], "m": [], "z": ["a"]},
        {"a": [1], "m": [], "z": [2]},
        id_order=["z", "a", "m"],
        silence_warnings=True,
    )
    frame = pd.DataFrame(dense(w), index=w.ids, columns=w.ids)[["a", "m", "z"]]
    graph = libpysal.graph.Graph.from_W(legacy)
    for form in (w, tmp_path / "w.kwt", str(tmp_path / "w.kwt"), legacy, graph, frame):
        assert as_weights(form).subset(w.ids) == w
    for form in (w.sparse, sparse.coo_matrix(w.sparse), dense(w)):
        assert as_weights(form).with_ids(w.ids) == w


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Weights.from_sparse(np.ones((2, 3))), "square"),
        (lambda: js.Weights.from_sparse([[0, np.nan], [1, 0]], ["a", "b"]), "'a' have missing"),
        (lambda: js.Weights.from_sparse(np.eye(2), [7, 7]), "duplicate ids: 7"),
        (lambda: js.Weights.from_sparse(np.eye(2), [1, 2, 3]), "3 ids for 2"),
        (lambda: js.Weights.from_sparse({"a": 1}), "dict is none"),
        (lambda: js.Weights.lattice(2, 2, "bishop"), "'rook', 'queen'"),
        (lambda: js.Weights.lattice(10**6, 10**6), "would take"),
        (lambda: js.Weights.knn(np.eye(3), 3), "more than 3 units"),
        (lambda: js.Weights.knn([[0, 0], [1, np.nan]], 1), "units 1"),
        (lambda: js.Weights.knn([[40, -100], [41, -99]], 1, lonlat=True), "longitude first"),
        (lambda: js.Weights.distance_band(np.eye(2), 2, 1), "lower <= upper"),
        (lambda: js.Weights.distance_band(np.zeros((2, 2)), 0, 1, power=1), "share a location"),
        (lambda: js.Weights.contiguity(pd.DataFrame()), "GeoDataFrame"),
        (lambda: js.Weights.lattice(2, 2).subset([1, 9]), "not in the weights: 9"),
        (lambda: js.Weights.from_sparse([[1, -1], [0, 1]]).row_standardized(), "sum to zero"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(js.InputError, match=message):
        build()
