"""Writes one file, of the kind that its name says."""

import os
from pathlib import Path
from typing import Any

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl.io.instrument_file import check_name, write_instrument
from lidar_ppl.io.writing import SUFFIXES, write_scan
from lidar_ppl.measurement.calibrated import Instrument
from lidar_ppl.measurement.geometry import Geometry, Length
from lidar_ppl.measurement.scan import Scan

CLOUDS = ".ply", ".las"


def write(
    source: Any,
    path: str | os.PathLike[str],
    *,
    pixel_pitch: Length = None,
    field_of_view: Length = None,
    range_offset: Length = None,
    mesh: bool = False,
) -> Path:
    """Write a scan as .npz, .nc or .zarr, an instrument as .nc, or a result's points as .las or .ply. Returns the path.

    Args:
        source: A scan, an `Instrument`, or a result.
        path: Its ending says what to write.
        pixel_pitch, field_of_view, range_offset: For a result, as in `save`. Those that it was saved with are not used.
        mesh: Join the points of a .ply into triangles.
    """
    path, geometry = Path(path), Geometry.of(pixel_pitch, field_of_view, range_offset)
    is_scan = isinstance(source, Scan)
    if mesh and path.suffix != ".ply":
        raise InputError(f"cannot write {path.name} as a mesh; end its name in .ply")
    if isinstance(source, Instrument):
        check_name(path)
    check_target(path, is_scan or isinstance(source, Instrument), geometry)
    with whole_files(path.parent, path.name) as (unfinished,):
        if is_scan:
            write_scan(source, unfinished)
        elif isinstance(source, Instrument):
            write_instrument(source, unfinished)
        else:
            _write_points(source, unfinished, geometry, mesh)
    return path


def check_target(path: Path, is_scan: bool, geometry: Geometry) -> None:
    """Refuse an ending or a geometry that does not suit what is to be written."""
    if path.suffix not in (SUFFIXES if is_scan else CLOUDS):
        cause = f"the ending {path.suffix}" if path.suffix else "a name with no ending"
        known = path.suffix in (*SUFFIXES, *CLOUDS)
        fault = (
            f"is not for a {'scan' if is_scan else 'result'}"
            if known
            else "names no format that can be written"
        )
        raise InputError(
            f"cannot write {path.name}: {cause} {fault}; a scan goes into {', '.join(SUFFIXES)}, and a result's "
            f"points go into {', '.join(CLOUDS)}"
        )
    if is_scan and any(geometry):
        raise InputError(
            f"cannot write {path.name} with {geometry.flags}: a scan has no geometry; give that to `fit`"
        )


def _write_points(result: Any, path: Path, geometry: Geometry, mesh: bool) -> None:
    # Imported late, since a scan needs neither xarray nor Matplotlib.
    from lidar_ppl.io.las import write_las
    from lidar_ppl.io.point_cloud import write_ply
    from lidar_ppl.results.arviz_adapter import to_tree
    from lidar_ppl.results.distances import with_range_offset

    tree = with_range_offset(to_tree(result), geometry.range_offset or 0.0)
    if path.suffix == ".las":
        write_las(tree, path, geometry)
    else:
        write_ply(tree, path, geometry, mesh=mesh)
