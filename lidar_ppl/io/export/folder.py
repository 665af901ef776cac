"""Writes a result into a folder."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from lidar_ppl._util.files import begins_with, claimed, whole_files
from lidar_ppl.io.auxiliary.geometry_files import read_geometry, require_stored
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.io.export.profile_csv import (
    is_our_table,
    refuse_geometry,
    write_photons_csv,
    write_profile_csv,
)
from lidar_ppl.io.result_file import open_result
from lidar_ppl.measurement.geometry import Geometry, Length
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.distances import with_distances, with_range_offset
from lidar_ppl.results.heights import is_profile
from lidar_ppl.results.points import check_geometry, has_points
from lidar_ppl.results.stored_geometry import with_geometry

FILES = ("result.nc", "overview.png", "points.ply", "mesh.ply")
REPORT = "report.html"  # which the command line adds
TABLES = ("profile_surfaces.csv", "profile_photons.csv")  # of a profile, in place of its points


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
) -> list[Path]:
    """Write result.nc, overview.png and points.ply, and mesh.ply for an image from `multi-return` or `layers`.

    A program with no site `depth_bin` has no points. A profile has two CSV tables in their place, and a
    result with frames has animation.gif.
    Earlier ones are replaced only once all are finished. Returns the files' paths.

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
    """
    given = read_geometry(
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose, geometry=geometry
    )
    tree = to_tree(result)
    given = require_stored(tree) if geometry else given
    if is_profile(tree):
        refuse_geometry(given)
    check_geometry(tree, given)
    tree = with_distances(with_geometry(tree, given) if given.given else with_range_offset(tree, None))
    if "frame" in tree["maps"].dims:
        from lidar_ppl.io.export.frame_files import save_frames

        return save_frames(tree, Path(folder), given, mesh)
    return write_folder(Path(folder), lambda path: write_netcdf(tree, path), given, mesh)


def write_folder(
    folder: Path, write_result: Callable[[Path], object], geometry: Geometry, meshed: bool = False
) -> list[Path]:
    """The other files are made from the result's, which need not fit in memory."""
    from lidar_ppl.io.export.point_cloud import LOOKING, is_image, write_ply
    from lidar_ppl.plotting.overview import overview

    with claimed(folder), whole_files(folder, *FILES, *TABLES) as (netcdf, picture, cloud, mesh, *tables):
        write_result(netcdf)
        with open_result(netcdf) as tree:
            overview(tree).savefig(picture, dpi=110)
            if is_profile(tree):
                write_profile_csv(tree, tables[0])
                if "photons" in tree.children:
                    write_photons_csv(tree, tables[1])
            elif has_points(tree):
                write_ply(tree, cloud, geometry)
                if (meshed or "return_range_m" in tree["maps"]) and is_image(tree):
                    write_ply(tree, mesh, geometry, mesh=True)
        written = [path.name for path in (netcdf, picture, cloud, mesh, *tables) if path.exists()]
    for stale in (folder / name for name in (*FILES, *TABLES) if name not in written):
        if is_our_table(stale) if stale.name in TABLES else begins_with(stale, LOOKING):
            stale.unlink()  # it belongs to the result that was just replaced
    remove_report(folder)
    return [folder / name for name in written]


def remove_report(folder: Path) -> None:
    """That of the result that was just replaced."""
    from lidar_ppl.plotting.report.page import MARK

    if begins_with(folder / REPORT, MARK):
        (folder / REPORT).unlink()


def import_writers() -> None:
    """They take over a second, which is why this module imports them late."""
    for name in ("io.export.point_cloud", "plotting.overview", "plotting.report.page"):
        import_module(f"lidar_ppl.{name}")
    for name in ("h5netcdf", "matplotlib.backends.backend_agg"):
        import_module(name)
