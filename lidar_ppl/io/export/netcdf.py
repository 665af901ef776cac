"""Writes NetCDF files so that a full disk raises an error. HDF5 crashes the process if one of its own writes fails."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

_METADATA = 2**18  # bytes that HDF5 may add to what it is given
_ZEROS = 2**22  # bytes at once


def write_netcdf(content: xr.Dataset | xr.DataTree, path: Path, **keywords: Any) -> None:
    """The file is built in memory. The keywords are those of `to_netcdf`."""
    # Beside a Dask client, xarray would take a lock from its scheduler, and lose it if a worker dies.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        path.write_bytes(content.to_netcdf(engine="h5netcdf", **keywords))


@contextmanager
def appending(path: Path, size: int) -> Iterator[Any]:
    """An existing file as an `h5netcdf.File`, with room on the disk for so many more bytes.

    HDF5 ignores what lies beyond the end that it recorded, and cuts that off when it closes the file.
    """
    import h5netcdf

    with path.open("r+b", buffering=0) as file:
        end, size = file.seek(0, os.SEEK_END), size + _METADATA
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), end, size)
            else:
                while file.tell() < end + size:
                    file.write(bytes(_ZEROS))
        except OSError:
            file.truncate(end)
            raise
    with h5netcdf.File(path, "a") as opened:
        yield opened
