"""The `Weights` class."""

import os
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxspatial._errors import InputError, check_choice, check_count, listing
from jaxspatial._files import PathLike
from jaxspatial._sharing import Memo, kept
from jaxspatial._tables import as_pandas
from jaxspatial.weights import builders, files, objects
from jaxspatial.weights.contiguity import contiguity
from jaxspatial.weights.ids import as_ids, locate
from jaxspatial.weights.points import as_points

_CANCELLED = 1e-13  # a row's sum, over the sum of its absolute values


class Weights:
    """Who neighbours whom, and how strongly: a sparse matrix with an id for each unit.

    Row i holds the weights that unit i gives to its neighbours. Instances are immutable;
    every transform returns a new one. `Weights(matrix, ids)` is `Weights.from_sparse`.
    """

    # Whether the ids could be mere row numbers, counted from 0 or 1, because nobody named them.
    _positional = False

    def __init__(self, matrix: Any, ids: Iterable[Any] | None = None) -> None:
        if isinstance(matrix := as_pandas(matrix), pd.DataFrame):
            matrix, ids, _ = objects.from_frame(matrix, ids)
        try:
            source = matrix if sp.issparse(matrix) else np.asarray(matrix, dtype=float)
            csr = sp.csr_array(source, dtype=float, copy=True)
        except (TypeError, ValueError):
            raise InputError(
                "Weights must be a Weights, a libpysal W or Graph, a path, or a square sparse or "
                f"dense matrix of numbers; this {type(matrix).__name__} is none of them."
            ) from None
        if csr.ndim != 2 or csr.shape[0] != csr.shape[1] or csr.shape[0] == 0:
            raise InputError(f"A weights matrix must be square and not empty, not {csr.shape}.")
        self._has_ids = ids is not None
        self._positional = ids is None
        self._ids = pd.RangeIndex(csr.shape[0]) if ids is None else as_ids(ids, "The weights")
        if len(self._ids) != csr.shape[0]:
            raise InputError(f"There are {len(self._ids):,} ids for {csr.shape[0]:,} units.")
        csr.sum_duplicates()
        csr.eliminate_zeros()
        if not np.isfinite(csr.data).all():
            rows = np.unique(csr.tocoo().row[~np.isfinite(csr.data)])
            raise InputError(f"Units {listing(self._ids[rows])} have missing or infinite weights.")
        self._matrix = csr

    # Constructors

    @classmethod
    def _of(cls, matrix: Any, ids: Iterable[Any] | None, positional: bool) -> "Weights":
        weights = cls(matrix, ids)
        weights._positional |= positional
        return weights

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        values: bool | None = None,
        ids: Iterable[Any] | str | None = None,
        encoding: str | None = None,
        header: bool | None = None,
        columns: Sequence[str | int] | None = None,
        decimal: str | None = None,
        layout: str | None = None,
        name: str | None = None,
        kind: str | None = None,
        snap: float | None = None,
    ) -> "Weights":
        """Read a neighbour file, an edge list, a square matrix, or a map of polygons.

        The extension gives the format: .gal, .gwt, .kwt, .swm; .csv, .tsv, .txt, .dat, .xlsx,
        .xls, .dta, .dbf, .parquet; .mat, .mtx, .npz, .npy; .shp, .gpkg, .geojson, .zip.

        Args:
            values: Whether the file's numbers are weights; if not, each link has weight 1. By
                default they are, except in a .gwt and in a column named as a distance.
            ids: For a map, the name of the column of ids. For a matrix without labels, the id of
                each row. Otherwise every unit, in the order wanted; those that the file omits
                become islands.
            encoding: The code page of a file that is not Unicode.
            header: Whether a table starts with column names, if that cannot be told.
            columns: An edge list's source, target and perhaps weight, by name or number from 0.
            decimal: The decimal mark, "." or ",", if the numbers do not show it.
            layout: "edges" or "matrix", if a table could be either.
            name: The sheet, layer or variable, if the file has several.
            kind: For a map, "queen" (the default) or "rook".
            snap: For a map, as in `contiguity`.
        """
        options = files.Options(
            values, ids, encoding, header, columns, decimal, layout, name, kind, snap
        )
        return cls._of(*files.read(path, options))

    @classmethod
    def from_sparse(cls, matrix: Any, ids: Iterable[Any] | None = None) -> "Weights":
        """Wrap a sparse or dense matrix. Without `ids`, it meets a table by row position."""
        return cls(matrix, ids)

    @classmethod
    def from_libpysal(cls, w_or_graph: Any, ids: Iterable[Any] | None = None) -> "Weights":
        """Convert a libpysal `W` or `Graph`, with its ids and its current transformation.

        libpysal numbers units 0..n-1 by row unless told otherwise. `ids` replaces its ids, in
        its own order: pass the id column of the table that it was built from.
        """
        weights = cls._of(*objects.from_libpysal(w_or_graph))
        return weights if ids is None else weights.with_ids(ids)

    @classmethod
    def lattice(cls, rows: int, cols: int, kind: str = "rook") -> "Weights":
        """A "rook" or "queen" grid with ids 0..n-1, row by row."""
        matrix = builders.lattice(rows, cols, kind)
        return cls(matrix, pd.RangeIndex(matrix.shape[0]))

    @classmethod
    def knn(
        cls,
        coords: Any,
        k: int,
        *,
        ids: Iterable[Any] | str | None = None,
        lonlat: bool | None = None,
        columns: Sequence[Hashable] | None = None,
    ) -> "Weights":
        """Link each unit to its k nearest. The result is usually asymmetric.

        Args:
            coords: An array or table with a row a unit, or a GeoDataFrame (its centroids).
            ids: The ids, or the name of their column. Defaults to a table's index, unless that
                is just the row numbers.
            lonlat: Whether coordinates are longitude and latitude in degrees, for great-circle
                distances. Defaults to what a GeoDataFrame's CRS says, and otherwise to planar.
            columns: A table's coordinate columns, longitude first. Defaults to those named like
                x and y or longitude and latitude, and otherwise to all but `ids`.
        """
        return cls._of(*builders.knn(as_points(coords, ids, lonlat, columns), k))

    @classmethod
    def distance_band(
        cls,
        coords: Any,
        lower: float,
        upper: float,
        *,
        quantiles: bool = False,
        power: float = 0.0,
        ids: Iterable[Any] | str | None = None,
        lonlat: bool | None = None,
        columns: Sequence[Hashable] | None = None,
    ) -> "Weights":
        """Link units whose distance d has lower <= d <= upper, with weight d^-power.

        With `quantiles=True` the limits are quantiles of the distances between all pairs, so that
        0.25 and 0.75 link the middle half of them.

        The other arguments are as in `knn`. Great-circle distances are in kilometres.
        """
        places = as_points(coords, ids, lonlat, columns)
        return cls._of(*builders.distance_band(places, lower, upper, power, quantiles))

    @classmethod
    def contiguity(
        cls,
        gdf: Any,
        kind: str = "queen",
        *,
        ids: Iterable[Any] | str | None = None,
        snap: float | None = None,
    ) -> "Weights":
        """Link polygons that share a point ("queen") or a stretch of border ("rook").

        Borders no more than `snap` apart, in the map's units, count as touching. The default is
        10 mm, or rounding error if the map has no CRS; 0 asks for exact contact.
        """
        return cls._of(*contiguity(gdf, kind, ids, snap))

    def write(self, path: PathLike) -> None:
        """Write a .gal, .gwt, .kwt or edge-list .csv file, atomically."""
        files.write(path, self._matrix, self._ids, self._positional)

    # Structure

    @property
    def ids(self) -> pd.Index:
        """The units in matrix order: integers or text. Positions, if `has_ids` is false."""
        return self._ids.copy()

    @property
    def has_ids(self) -> bool:
        """Whether the units have ids, or only positions."""
        return self._has_ids

    @property
    def sparse(self) -> sp.csr_array:
        """A copy of the matrix."""
        return self._matrix.copy()

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self._ids)

    @property
    def n_links(self) -> int:
        """The number of non-zero weights, so a mutual pair counts twice."""
        return int(self._matrix.nnz)

    @property
    def cardinalities(self) -> pd.Series:
        """Each unit's number of neighbours, itself not counted."""
        counts = np.diff(self._matrix.indptr) - (self._matrix.diagonal() != 0)
        return pd.Series(counts, index=self.ids, name="neighbors")

    @property
    def islands(self) -> list[Any]:
        """The ids of units that have no neighbour but themselves."""
        return list(
            kept(self, "islands", lambda: self._ids[self.cardinalities.to_numpy() == 0].tolist())
        )

    @cached_property
    def _components(self) -> tuple[int, np.ndarray]:
        return connected_components(self._matrix, directed=False)

    @property
    def n_components(self) -> int:
        """The number of connected groups, islands included, ignoring the links' direction."""
        return int(self._components[0])

    @property
    def components(self) -> pd.Series:
        """Each unit's component, numbered from 0."""
        return pd.Series(self._components[1].copy(), index=self.ids, name="component")

    @property
    def is_symmetric(self) -> bool:
        """Whether every weight equals its reverse, up to rounding."""
        return not self.asymmetries()

    def asymmetries(self) -> list[tuple[Any, Any]]:
        """The pairs of ids whose weights differ by direction, each pair once."""
        matrix = self._matrix
        excess = sp.triu(abs(matrix - matrix.T) - 1e-10 * abs(matrix + matrix.T)).tocoo()
        ends = (self._ids[side[excess.data > 0]].tolist() for side in (excess.row, excess.col))
        return list(zip(*ends, strict=True))

    def neighbors(self, unit: Any) -> pd.Series:
        """The weights that one unit gives, indexed by its neighbours' ids."""
        row = self._matrix[self._positions([unit])]
        return pd.Series(row.data, index=self._ids[row.indices], name="weight")

    # Transforms

    def row_standardized(self) -> "Weights":
        """Scale each row to sum to one. Islands keep a row of zeros."""
        return self._with(self._standardized()[0])

    def _standardized(self) -> tuple[sp.csr_array, np.ndarray]:
        """The row-standardised matrix, and the sums that it was divided by."""
        sums = self._matrix.sum(axis=1)
        sizes = abs(self._matrix).sum(axis=1) if (self._matrix.data < 0).any() else sums
        counts = np.diff(self._matrix.indptr)
        cancelled = (np.abs(sums) <= _CANCELLED * sizes) & (counts > 0)
        if cancelled.any():
            raise InputError(
                f"The weights of units {listing(self._ids[cancelled])} sum to zero, so they "
                "cannot be row-standardised."
            )
        matrix = self.sparse
        matrix.data /= np.repeat(sums, counts)
        return matrix, sums

    def binary(self) -> "Weights":
        """Set every link's weight to one."""
        return self._with(self._matrix != 0)

    def symmetrized(self, how: str = "union") -> "Weights":
        """Give both directions the larger weight ("union"), the smaller, or their "mean".

        The smaller is `how="intersection"`, which keeps mutual links only.
        """
        check_choice("how", how, ("union", "intersection", "mean"))
        matrix = self._matrix
        if how == "mean":
            return self._with((matrix + matrix.T) / 2)
        if (matrix.data < 0).any():
            raise InputError(f"how={how!r} is not defined for negative weights. Use how='mean'.")
        return self._with(matrix.maximum(matrix.T) if how == "union" else matrix.minimum(matrix.T))

    def without_self_links(self) -> "Weights":
        """Zero the diagonal."""
        return self._with(self._matrix - sp.diags_array(self._matrix.diagonal()))

    def higher_order(self, order: int, *, cumulative: bool = False) -> "Weights":
        """Link units whose shortest path has exactly `order` steps, or at most that many."""
        step = self._matrix != 0
        itself = sp.eye_array(self.n, dtype=bool, format="csr")
        reached = frontier = itself
        for _ in range(check_count("order", order)):
            frontier = (frontier @ step) > reached
            if frontier.nnz == 0:
                break
            reached = reached + frontier
        return self._with(reached > itself if cumulative else frontier)

    def subset(self, ids: Iterable[Any]) -> "Weights":
        """Keep these units, in this order, and the links among them. Nothing is rescaled."""
        keep = self._positions(ids)
        if np.array_equal(keep, np.arange(self.n)):
            return self

        def build() -> Weights:
            labels = self._ids[keep] if self._has_ids else None
            return Weights._of(self._matrix[keep][:, keep], labels, self._positional)

        # Formulas that drop the same rows then meet the same object, and the work kept with it.
        return kept(self, "last subset", lambda: Memo(1)).get(keep.tobytes(), build)

    def with_ids(self, ids: Iterable[Any]) -> "Weights":
        """Label the units anew, in matrix order. The labels count as ids, never as row numbers."""
        return Weights(self._matrix, ids)

    def _with(self, matrix: Any) -> "Weights":
        return Weights._of(matrix, self._ids if self._has_ids else None, self._positional)

    def _positions(self, ids: Iterable[Any]) -> np.ndarray:
        labels = as_ids(ids, "ids")
        positions = locate(labels, self._ids)
        if (positions < 0).any():
            raise InputError(f"These ids are not in the weights: {listing(labels[positions < 0])}.")
        return positions

    def __getstate__(self) -> dict[str, Any]:
        """Without the work that models have kept with it."""
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def __len__(self) -> int:
        return self.n

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Weights):
            return NotImplemented
        return self._ids.equals(other._ids) and (self._matrix != other._matrix).nnz == 0

    def __repr__(self) -> str:
        return (
            f"Weights(n={self.n}, links={self.n_links}, components={self.n_components}, "
            f"islands={len(self.islands)}, symmetric={self.is_symmetric})"
        )


def as_weights(weights: Any) -> Weights:
    """Whatever `weights=` accepts, as a `Weights`."""
    if isinstance(weights, Weights):
        return weights
    if isinstance(weights, str | os.PathLike):
        return Weights.read(weights)
    if objects.is_libpysal(weights):
        return Weights.from_libpysal(weights)
    return Weights(weights)
