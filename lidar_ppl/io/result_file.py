"""Opens result.nc."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import existing, reading
from lidar_ppl.results.arviz_adapter import to_arviz
from lidar_ppl.results.tree import FORMAT_VERSION


def load(path: str | os.PathLike[str]) -> Any:
    """A result as `fit` returned it, from its result.nc or the folder that holds that.

    Args:
        path: That file or folder.
    """
    with open_result(path) as tree, reading(Path(path)):
        loaded = tree.load()
    return to_arviz(loaded)


@contextmanager
def open_result(source: str | os.PathLike[str], whole: bool = True) -> Iterator[xr.DataTree]:
    """Arrays are read when they are used, and not kept. One that is not `whole` may lack its maps."""
    path = existing(Path(source, "result.nc") if os.path.isdir(source) else source, "a result.nc")
    with reading(path):
        with path.open("rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        tree = xr.open_datatree(path, engine="h5netcdf", cache=False) if is_hdf5 else xr.DataTree()
    with tree:
        if (version := tree.attrs.get("format_version", 0)) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer release than this one, which reads up to "
                f"{FORMAT_VERSION}; upgrade lidar-ppl"
            )
        if not version or (whole and "maps" not in tree.children):
            raise InputError(f"{path} is not a result; give the result.nc that a fit has written")
        yield tree
