"""What is written beside a result.nc with frames: its picture, its animation, and each frame's points."""

from contextlib import suppress
from pathlib import Path

import xarray as xr

from lidar_ppl._util.files import begins_with, claimed, whole_files, writing
from lidar_ppl.io.export.folder import remove_report
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.io.result_file import open_result
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.results.frames import frame_at

RESULT, PICTURE, ANIMATION, CLOUDS = "result.nc", "overview.png", "animation.gif", "points"
_STEMS = "frame_", "mesh_"


def save_frames(tree: xr.DataTree, folder: Path, geometry: Geometry, mesh: bool) -> list[Path]:
    """A result that is whole in memory. The earlier one stays until the new result.nc is finished."""
    with claimed(folder):
        with whole_files(folder, RESULT) as (path,):
            write_netcdf(tree, path)
        remove_stale(folder)
        return write_beside(folder, geometry, False, mesh)


def write_beside(folder: Path, geometry: Geometry, clouds: bool, mesh: bool) -> list[Path]:
    """From the folder's result.nc, a frame at a time. Returns all the paths, with that one first."""
    from lidar_ppl.io.export.point_cloud import is_image, write_ply
    from lidar_ppl.plotting.frames import animate, draw

    with open_result(folder / RESULT) as tree:
        with whole_files(folder, PICTURE, ANIMATION) as (picture, animation):
            draw(tree).savefig(picture, dpi=110)
            animate(tree, animation)
        wanted = clouds, mesh and is_image(tree)
        numbers = tree["frames"].to_dataset()["frame"].values
        for place, number in enumerate(numbers if any(wanted) else ()):
            frame, ending = frame_at(tree, place), f"{number:0{len(str(numbers[-1]))}}.ply"
            with whole_files(folder / CLOUDS, *(stem + ending for stem in _STEMS)) as paths:
                for path, is_wanted, meshed in zip(paths, wanted, (False, True), strict=True):
                    if is_wanted:
                        write_ply(frame, path, geometry, mesh=meshed)
    return [folder / name for name in (RESULT, PICTURE, ANIMATION, *[CLOUDS] * any(wanted))]


def remove_stale(folder: Path) -> None:
    """What belonged to the result that was just replaced."""
    from lidar_ppl.io.export.point_cloud import LOOKING

    clouds = [
        folder / "points.ply",
        folder / "mesh.ply",
        *(x for y in _STEMS for x in folder.glob(f"{CLOUDS}/{y}*.ply")),
    ]
    with writing(folder):
        for name in (PICTURE, ANIMATION):
            (folder / name).unlink(missing_ok=True)
        remove_report(folder)
        for path in clouds:
            if begins_with(path, LOOKING):
                path.unlink()
    with suppress(OSError):  # there is none, or it holds something else too
        (folder / CLOUDS).rmdir()
