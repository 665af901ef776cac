"""Writes a result into a folder."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.auxiliary.geometry_files import read_geometry, require_stored
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.io.export.profile_tables import refuse_geometry
from lidar_ppl.io.export.result_folder import CHANGE, CLOUDS, MESH, REPORT, RUN, ResultFolder, companions
from lidar_ppl.io.result_file import open_result
from lidar_ppl.measurement.geometry import Length
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.distances import with_distances, with_range_offset
from lidar_ppl.results.heights import is_profile
from lidar_ppl.results.points import check_geometry
from lidar_ppl.results.stored_geometry import with_geometry

_OF_THE_FIT = "model", "family", "options", "learned", "seed", "scan"  # attributes that no later step changes


def save(
    result: Any,
    folder: str | os.PathLike[str],
    *,
    pixel_pitch: Any = None,
    field_of_view: Any = None,
    range_offset: Length = None,
    intrinsics: Any = None,
    directions: Any = None,
    scan_angles: Any = None,
    pose: Any = None,
    geometry: str | None = None,
    mesh: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write result.nc, overview.png and points.ply, and mesh.ply for an image from `multi-return` or `layers`.

    A program with no site `depth_bin` has no points. A profile has two CSV tables in their place, and
    profile.gpkg if it has latitudes and longitudes and the extra `gis` is installed. A result with frames has
    animation.gif.
    They replace all the files of an earlier result, once they are finished. A result that was loaded from this folder
    keeps its mesh and its frames' points, and if it is unchanged its report.html and run.toml. Returns the
    files' paths.

    The geometry is stored in result.nc, in place of all of an earlier one. It describes the input's pixels, before any
    crop or binning. A number is in metres or radians, and an array may be given as "FILE[:VAR]".

    Args:
        result: From `fit` or `load`. It is not changed.
        folder: It is made if it does not exist.
        pixel_pitch: Of parallel beams, such as "5mm", or a pair: across the columns and down the rows. This, the
            field of view, the intrinsics, the directions or the scan angles put the points in metres.
        field_of_view: The full angle across the columns, such as "2deg", or a pair.
        range_offset: The range of the input's first bin, such as "20km", beyond the scan's acquisition offset. It
            goes into `distance_m` and the points.
        intrinsics: A camera's fx, fy, cx, cy in pixels, and then perhaps k1, k2, p1, p2 and k3; or its matrix.
        directions: Each pixel's, on (row, col, 3).
        scan_angles: Each pixel's azimuth and elevation in degrees, on (row, col, 2).
        pose: The sensor's x, y and z, and its turns about those axes; or a 4 × 4 matrix from its frame to yours.
        geometry: "stored" places the points by the result's own. With no geometry they are in pixels and bins, and
            the result keeps its own.
        mesh: Write mesh.ply for an image from any model, or one mesh for each frame.
        overwrite: Also replace files that are not ours, or that hold photons.
    """
    target = ResultFolder.of(folder, overwrite, intrinsics, directions, scan_angles, pose)
    given = read_geometry(
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose, geometry=geometry
    )
    tree = to_tree(result)
    given = require_stored(tree) if geometry else given
    if is_profile(tree):
        refuse_geometry(given)
    check_geometry(tree, given)
    tree = with_distances(with_geometry(tree, given) if given.given else with_range_offset(tree, None))
    same_fit, unchanged = (False, False) if target.report else _compared(tree, target.path)
    mesh = mesh or (same_fit and (target.holds(MESH) or target.holds(f"{CLOUDS}/mesh_*.ply")))
    clouds = same_fit and target.holds(f"{CLOUDS}/frame_*.ply")
    target.check(*companions(tree, given, mesh, clouds))
    return target.write(
        partial(write_netcdf, tree), given, mesh, clouds, (REPORT, RUN, CHANGE) if unchanged else ()
    )


def _compared(tree: xr.DataTree, folder: Path) -> tuple[bool, bool]:
    """Return whether the folder holds a result of the same fit, and whether that equals this one in all else too."""
    with suppress(InputError), open_result(folder) as stored:  # there may be none
        same_fit = all(stored.attrs.get(name) == tree.attrs.get(name) for name in _OF_THE_FIT)
        return same_fit, same_fit and stored.identical(tree)
    return False, False
