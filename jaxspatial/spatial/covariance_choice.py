"""Reading `cov=` and the arguments that go with it."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError, as_list, check_choice, check_count, listing
from jaxspatial.data.align import Layout
from jaxspatial.data.columns import get_column
from jaxspatial.spatial.conley import KERNELS, Conley, DistanceKernel
from jaxspatial.spatial.sandwich import Clustered, Sandwich, is_constant_within
from jaxspatial.weights.core import as_weights
from jaxspatial.weights.points import as_points

_BELONGS_TO = {"cluster": "cluster"} | dict.fromkeys(
    ("coords", "cutoff", "lonlat", "kernel", "lags"), "conley"
)


@dataclass(frozen=True)
class CovarianceChoice:
    """The user's arguments, as `SpatialRegression.fit` describes them."""

    cov: str | None = None
    cluster: Hashable | None = None
    coords: Any = None
    cutoff: float | None = None
    lonlat: bool | None = None
    kernel: Any = None
    lags: int | None = None

    def __post_init__(self) -> None:
        check_choice("cov", self.cov, (None, "classical", "robust", "cluster", "conley"))
        for name, kind in _BELONGS_TO.items():
            if getattr(self, name) is not None and self.cov != kind:
                raise InputError(f"{name}= would have no effect without cov={kind!r}.")

    @property
    def is_classical(self) -> bool:
        return self.cov in (None, "classical")

    def sandwich(self, table: pd.DataFrame | None, layout: Layout) -> Sandwich | None:
        """For the layout's rows of a table. None stands for independent errors of one variance."""
        if self.cov == "cluster":
            return self._clusters(table, layout)
        if self.cov == "conley":
            return self._conley(table, layout)
        return None if self.is_classical else Sandwich()

    def _clusters(self, table: pd.DataFrame | None, layout: Layout) -> Clustered:
        if self.cluster is None:
            if len(layout.ids) == len(layout.rows):
                raise InputError("cov='cluster' needs cluster=, the column of each row's cluster.")
            return Clustered(layout.units, "unit")
        labels = get_column(_present(table), self.cluster).iloc[layout.rows]
        if labels.hasnans:
            raise InputError(
                f"Column {self.cluster!r} has no cluster for ids "
                f"{listing(layout.index[labels.isna().to_numpy()])}. Fill them in, or remove them."
            )
        return Clustered(labels, repr(self.cluster))

    def _conley(self, table: pd.DataFrame | None, layout: Layout) -> Conley:
        if self.lags is not None:
            if layout.periods is None:
                raise InputError("lags= counts periods, so it needs a panel. Pass time=.")
            check_count("lags", self.lags, 0)
        if self.kernel is None or isinstance(self.kernel, str):
            kernel, sites, words = self._from_distances(_present(table), layout)
        elif any(value is not None for value in (self.coords, self.cutoff, self.lonlat)):
            raise InputError("Give either kernel weights, or coords= and cutoff=, but not both.")
        else:
            kernel, sites = _kernel_matrix(self.kernel, layout), layout.units
            words = "the given kernel weights"
        return Conley(kernel, sites, words, layout.periods, self.lags)

    def _from_distances(self, table: pd.DataFrame, layout: Layout) -> tuple[Any, np.ndarray, str]:
        shape, cutoff = self.kernel or "bartlett", self.cutoff
        check_choice("kernel", shape, KERNELS)
        check_choice("lonlat", self.lonlat, (None, True, False))
        if cutoff is None or (self.coords is None and not hasattr(table, "geom_type")):
            raise InputError(
                "cov='conley' needs coords=, such as ['x', 'y'], and a cutoff= distance; or else "
                "kernel= with kernel weights."
            )
        if not isinstance(cutoff, numbers.Real) or not 0 < float(cutoff) < np.inf:
            raise InputError(f"cutoff must be a positive distance, not {cutoff!r}.")
        places, names = self._places(table, layout)
        points, sites = as_points(places, None, self.lonlat, names), np.arange(len(layout.rows))
        if is_constant_within(points.coordinates, layout.units):
            sites, first = layout.units, np.unique(layout.units, return_index=True)[1]
            points = points._replace(coordinates=points.coordinates[first])
        elif self.lags is not None:
            raise InputError("With lags=, a unit must have the same coordinates in every period.")
        words = f"the {shape} kernel to a distance of {cutoff:g}{' km' * points.spherical}"
        return DistanceKernel(points, float(cutoff), shape), sites, words

    def _places(self, table: pd.DataFrame, layout: Layout) -> tuple[pd.DataFrame, list[Any] | None]:
        """The rows' shapes or coordinates, and the columns to take if their names say nothing."""
        if self.coords is None:
            return table.geometry.iloc[layout.rows].reset_index(drop=True), None
        if np.ndim(self.coords) > 1 or isinstance(self.coords, pd.Series):
            raise InputError("coords= takes names of columns in data, such as ['x', 'y'].")
        names = as_list(self.coords)
        columns = {name: get_column(table, name).to_numpy()[layout.rows] for name in names}
        places = pd.DataFrame({k: pd.to_numeric(v, errors="coerce") for k, v in columns.items()})
        if (gaps := ~np.isfinite(places.to_numpy(dtype=float)).all(axis=1)).any():
            raise InputError(
                f"A number in coords is missing for ids {listing(layout.index[gaps])}. Fill it in, "
                "or remove those rows."
            )
        return places, None if len(names) == 2 else names


def _present(table: pd.DataFrame | None) -> pd.DataFrame:
    if table is None:
        raise InputError("A pickled model has no table to read columns from. Build it again.")
    return table


def _kernel_matrix(weights: Any, layout: Layout) -> sparse.csr_array:
    """Kernel weights in the units' order, with ones on the diagonal."""
    matrix = layout.conform(as_weights(weights), "kernel").sparse
    own = matrix.diagonal()
    matrix = matrix / own[0] if own[0] else matrix + sparse.eye_array(len(own))
    if np.ptp(own) > 1e-6 * own.max() or abs(matrix).max() > 1 + 1e-6:
        raise InputError(
            "Kernel weights must give every unit the same weight on itself, and no pair more than "
            "that; without self-links it is 1. Do not row-standardise them."
        )
    return sparse.csr_array(matrix)
