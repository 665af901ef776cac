"""A result.nc to which frames are added. It is closed between additions, so that a killed run leaves it whole."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl._util.files import whole_files, writing
from lidar_ppl.io.export.netcdf import appending, write_netcdf
from lidar_ppl.results.frames import BY_FRAME

_CHUNK_BYTES = 2**14  # at least, since HDF5 indexes each chunk
_BYTES_A_CHUNK = 256  # in that index, at most


def begin_file(batch: xr.DataTree, path: Path) -> None:
    """It replaces an earlier file only once it holds this batch."""
    encoding = {
        f"/{x}": {name: {"chunksizes": _chunks(v)} for name, v in _growing(batch, x).items()}
        for x in BY_FRAME
    }
    with whole_files(path.parent, path.name) as (unfinished,):
        write_netcdf(
            batch, unfinished, encoding=encoding, unlimited_dims={f"/{x}": ["frame"] for x in BY_FRAME}
        )


def extend_file(batch: xr.DataTree, path: Path) -> None:
    """The root takes the batch's attributes."""
    groups = {name: _growing(batch, name) for name in BY_FRAME}
    room = sum(
        x.nbytes + 2 * _CHUNK_BYTES + _BYTES_A_CHUNK * len(x)
        for group in groups.values()
        for x in group.values()
    )
    # With locking, a user who looks at the frames so far would end the run.
    with writing(path.parent), appending(path, room, locking=False) as file:
        for name, variables in groups.items():
            _extend_group(file[name], variables)
        file.attrs.update({name: x for name, x in batch.attrs.items() if file.attrs.get(name) != x})


def _growing(batch: xr.DataTree, group: str) -> dict[Any, xr.Variable]:
    return {name: x for name, x in batch[group].to_dataset().variables.items() if "frame" in x.dims}


def _chunks(variable: xr.Variable) -> tuple[int, ...]:
    each = math.prod(variable.shape[1:]) * variable.dtype.itemsize
    return max(_CHUNK_BYTES // each, 1), *variable.shape[1:]


def _extend_group(group: Any, variables: dict[Any, xr.Variable]) -> None:
    first = group.dimensions["frame"].size
    stop = first + len(variables["frame"])
    group.resize_dimension("frame", stop)
    for name, variable in variables.items():
        values = variable.values.astype(np.int8) if variable.dtype == bool else variable.values
        if name not in group.variables:
            blank = np.nan if values.dtype.kind == "f" else None
            made = group.create_variable(
                name, variable.dims, values.dtype, fillvalue=blank, chunks=_chunks(variable)
            )
            made.attrs.update({**variable.attrs, **({"dtype": "bool"} if variable.dtype == bool else {})})
        group.variables[name][first:stop] = values
