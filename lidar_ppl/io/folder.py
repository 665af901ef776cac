"""Writes a result into a folder."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import claimed, whole_files
from lidar_ppl.io.netcdf import write_netcdf
from lidar_ppl.io.result_file import open_result
from lidar_ppl.measurement.geometry import Geometry, Length
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.distances import with_distances, with_range_offset
from lidar_ppl.results.points import has_points

FILES = ("result.nc", "overview.png", "points.ply", "mesh.ply")


def save(
    result: Any,
    folder: str | os.PathLike[str],
    *,
    pixel_pitch: Length = None,
    field_of_view: Length = None,
    range_offset: Length = None,
) -> list[Path]:
    """Write result.nc, overview.png and points.ply, and mesh.ply for an image from `multi-return` or `layers`.

    A program with no site `depth_bin` has no points.
    Earlier ones are replaced only once all are finished. Returns the files' paths.

    Args:
        result: From `fit` or `load`. It is not changed.
        folder: It is made if it does not exist.
        pixel_pitch: Of parallel beams, such as "5mm". This or the next puts the points in metres.
        field_of_view: The full angle across the columns, such as "2deg". Both describe the input's pixels, before
            any crop or binning.
        range_offset: The range of the input's first bin, such as "20km", beyond the scan's acquisition offset. It
            goes into `distance_m` and the points, in place of any with which the result was saved before.
    """
    tree, geometry = to_tree(result), Geometry.of(pixel_pitch, field_of_view, range_offset)
    if any(geometry) and not has_points(tree):
        raise InputError(
            f"{tree.attrs['model']} has no site depth_bin with one value a pixel, and so no use for {geometry.flags}; "
            "save it with no geometry"
        )
    tree = with_distances(with_range_offset(tree, geometry.range_offset))
    return write_folder(Path(folder), lambda path: write_netcdf(tree, path), geometry)


def write_folder(folder: Path, write_result: Callable[[Path], object], geometry: Geometry) -> list[Path]:
    """The other files are made from the result's, which need not fit in memory."""
    from lidar_ppl.io.point_cloud import is_image, write_ply
    from lidar_ppl.plotting.overview import overview

    with claimed(folder), whole_files(folder, *FILES) as (netcdf, picture, cloud, mesh):
        write_result(netcdf)
        with open_result(netcdf) as tree:
            overview(tree).savefig(picture, dpi=110)
            if has_points(tree):
                write_ply(tree, cloud, geometry)
            if (summary := summary_of(tree)) and summary.layered and is_image(tree):
                write_ply(tree, mesh, geometry, mesh=True)
        written = [path.name for path in (netcdf, picture, cloud, mesh) if path.exists()]
    for stale in (folder / name for name in FILES if name not in written):
        if _is_ours(stale):
            stale.unlink()  # it belongs to the result that was just replaced
    return [folder / name for name in written]


def import_writers() -> None:
    """They take over a second, which is why this module imports them late."""
    for name in ("lidar_ppl.io.point_cloud", "lidar_ppl.plotting.overview", "h5netcdf"):
        import_module(name)


def _is_ours(ply: Path) -> bool:
    from lidar_ppl.io.point_cloud import LOOKING

    try:
        with ply.open("rb") as file:
            return LOOKING.encode() in file.read(200)
    except OSError:
        return False
