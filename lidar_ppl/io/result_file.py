"""Opens result.nc."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import existing, reading
from lidar_ppl.results.tree import FORMAT_VERSION

RESULT = "result.nc"


@contextmanager
def open_result(source: str | os.PathLike[str], whole: bool = True) -> Iterator[xr.DataTree]:
    """Arrays are read when they are used, and not kept. One that is not `whole` may lack its maps."""
    path = existing(Path(source, RESULT) if os.path.isdir(source) else source, "a result.nc")
    with reading(path):
        with path.open("rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        tree = xr.open_datatree(path, engine="h5netcdf", cache=False) if is_hdf5 else xr.DataTree()
    with tree:
        version = tree.attrs.get("format_version")
        version = int(version) if isinstance(version, Integral) else 0  # another program's may be text
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer release than this one, which reads up to "
                f"{FORMAT_VERSION}; upgrade lidar-ppl"
            )
        if not version or (whole and "maps" not in tree.children):
            raise InputError(f"{path} is not a result; give the result.nc that a fit has written")
        yield tree
