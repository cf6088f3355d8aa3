"""Results on disk: versioned netCDF-4 with one group for each dataset, and never a pickle."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxspatial._errors import InputError
from jaxspatial._files import PathLike, atomic, existing_file
from jaxspatial._version import __version__

FORMAT_VERSION = 1
_VERSION_KEY = "jaxspatial_format_version"


def write(path: PathLike, kind: str, groups: Mapping[str, xr.Dataset], info: Any) -> None:
    """Write atomically: a failure leaves whatever was at `path` as it was."""
    root = xr.Dataset(
        attrs={
            _VERSION_KEY: FORMAT_VERSION,
            "jaxspatial_version": __version__,
            "kind": kind,
            "info": json.dumps(info),
        }
    )
    with atomic(path) as scratch:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(scratch, engine="h5netcdf")


def read(path: PathLike) -> tuple[str, dict[str, xr.Dataset], Any]:
    """A file's kind, groups and information, wholly in memory."""
    path = existing_file(path)
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            tree.load()
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not a netCDF file, or it is damaged: {error}") from None
    version = tree.attrs.get(_VERSION_KEY)
    if version is None:
        raise InputError(f"{path} was not saved by jaxspatial: it has no format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxspatial."
        )
    groups = {name: node.to_dataset().drop_encoding() for name, node in tree.children.items()}
    return tree.attrs["kind"], groups, json.loads(tree.attrs["info"])
