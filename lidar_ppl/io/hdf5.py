"""HDF5 and NetCDF files. A variable within a group is named as in `scan/counts`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl.io.stores import Array, gather
from lidar_ppl.io.variables import Contents


def open_hdf5(path: Path) -> Contents:
    import h5py

    arrays = {}

    def load(name: str, index: Any = ()) -> np.ndarray:
        with h5py.File(path) as file:
            return np.asarray(
                (file[name].asstr() if h5py.check_string_dtype(file[name].dtype) else file[name])[index]
            )

    def note(name: str, node: Any) -> None:
        # NetCDF stores a bare dimension as an array too.
        if (
            isinstance(node, h5py.Dataset)
            and node.shape is not None
            and "not a netCDF" not in str(node.attrs.get("NAME"))
        ):
            names = tuple(axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in node.dims)
            dtype = np.dtype(str) if h5py.check_string_dtype(node.dtype) else node.dtype
            own = (name.rpartition("/")[2],) if node.is_scale else names
            arrays[name] = Array(node.shape, dtype, own, dict(node.attrs), partial(load, name))

    with h5py.File(path) as file:
        file.visititems(note)
        return gather(path, arrays, dict(file.attrs))


def open_classic_netcdf(path: Path) -> Contents:
    from scipy.io import netcdf_file

    with path.open("rb") as handle, netcdf_file(handle, mmap=False) as file:
        arrays = {
            name: Array(x.shape, x.data.dtype, x.dimensions, x._attributes, x.data.copy, by_part=False)
            for name, x in file.variables.items()
        }
        return gather(path, arrays, file._attributes)
