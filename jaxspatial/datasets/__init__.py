"""Real data that ships with the package. All of it comes from the R package spData (CC0).

A data set is a DataFrame and the `Weights` of its rows.
"""

from importlib import resources as _resources

import pandas as _pd

from jaxspatial._errors import check_choice as _check_choice
from jaxspatial._optional import require as _require
from jaxspatial.weights.core import Weights as _Weights

__all__ = ["boston", "columbus", "elect80", "nc_sids", "us_states"]


def _read(table: str, neighbours: str) -> tuple[_pd.DataFrame, _Weights]:
    folder = _resources.files(__name__) / "files"
    with _resources.as_file(folder / table) as csv, _resources.as_file(folder / neighbours) as gal:
        return _pd.read_csv(csv, dtype={"FIPS": str}), _Weights.read(gal)


def columbus() -> tuple[_pd.DataFrame, _Weights]:
    """Crime, income and house values in 49 neighbourhoods of Columbus, Ohio (Anselin, 1988).

    The unit is POLYID. The weights are contiguity.
    """
    return _read("columbus.csv", "columbus.gal")


def boston() -> tuple[_pd.DataFrame, _Weights]:
    """House values and air pollution in 506 Boston tracts (Harrison and Rubinfeld, 1978).

    With Gilley and Pace's (1996) corrections and coordinates. The unit is TRACT. The weights
    are sphere-of-influence neighbours. Values are censored at $50,000. Column B is a widely
    criticised transform of the Black population share, and is best left out of models.
    """
    return _read("boston.csv", "boston_soi.gal")


def elect80(kind: str = "queen") -> tuple[_pd.DataFrame, _Weights]:
    """Turnout in the 1980 presidential election in 3,107 US counties (Pace and Barry, 1997).

    The unit is FIPS. The weights are "queen" contiguity, which has four islands, or "k4", the
    four nearest neighbours, which is asymmetric.
    """
    _check_choice("kind", kind, ("queen", "k4"))
    return _read("elect80.csv", f"elect80_{kind}.gal")


def nc_sids(polygons: bool = False) -> tuple[_pd.DataFrame, _Weights]:
    """Sudden infant deaths in North Carolina's 100 counties (Cressie and Read, 1985).

    BIR, NWBIR and SID count births, non-white births and deaths in 1974–78 and 1979–84. EXP74 is
    the deaths expected at the state's rate, and NWPROP74 the non-white share of births. The unit
    is FIPS. The weights are queen contiguity. `polygons` gives a GeoDataFrame (extra `geo`).
    """
    data, weights = _read("nc_sids.csv", "nc_sids.gal")
    outlines = data.pop("outline")
    if polygons:
        geopandas = _require("geopandas", "geo")
        shapes = geopandas.GeoSeries.from_wkt(outlines, crs="EPSG:4267")
        data = geopandas.GeoDataFrame(data, geometry=shapes)
    return data, weights


def us_states() -> _Weights:
    """Queen contiguity of the 48 contiguous US states, by postal code. There is no table."""
    with _resources.as_file(_resources.files(__name__) / "files" / "us_states.gal") as gal:
        return _Weights.read(gal)
