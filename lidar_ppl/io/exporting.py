"""Writes one file, of the kind that its name says."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from lidar_ppl.errors import InputError
from lidar_ppl.files import whole_files
from lidar_ppl.io.las import write_las
from lidar_ppl.io.variables import existing, reading
from lidar_ppl.io.writing import SUFFIXES, write_scan
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.geometry import Geometry, Length
from lidar_ppl.results.point_cloud import write_ply
from lidar_ppl.results.tree import FORMAT_VERSION

CLOUDS = {".ply": write_ply, ".las": write_las}


def write(
    source: Any,
    path: str | os.PathLike[str],
    *,
    pixel_pitch: Length = None,
    field_of_view: Length = None,
    range_offset: Length = None,
) -> Path:
    """Write a scan as .npz, .nc or .zarr, or a result's points as .las or .ply. The keywords are those of `save`."""
    path, geometry = Path(path), Geometry.of(pixel_pitch, field_of_view, range_offset)
    is_scan = isinstance(source, Scan)
    if path.suffix not in (SUFFIXES if is_scan else CLOUDS) or (is_scan and geometry != Geometry()):
        raise InputError(
            f"cannot write {path.name}; a scan goes into {', '.join(SUFFIXES)} and has no geometry, and a result's "
            f"points go into {', '.join(CLOUDS)}"
        )
    with whole_files(path.parent, path.name) as (unfinished,):
        if is_scan:
            write_scan(source, unfinished)
        else:
            CLOUDS[path.suffix](to_tree(source), unfinished, geometry)
    return path


def open_result(source: str | os.PathLike[str]) -> xr.DataTree:
    """From result.nc, or its folder."""
    path = existing(Path(source, "result.nc") if os.path.isdir(source) else source, "a result.nc")
    with path.open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
    with reading(path):
        tree = xr.open_datatree(path, engine="h5netcdf") if is_hdf5 else xr.DataTree()
        with tree:
            if "maps" not in tree.children or "format_version" not in tree.attrs:
                raise InputError(
                    f"{path} is not a result; fit it first, and convert the result.nc that is written"
                )
            if (version := tree.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a later release; upgrade lidar-ppl"
                )
            return tree.load()
