"""Writes one file, of the kind that its name says."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl.io.auxiliary.geometry_files import read_geometry, require_stored
from lidar_ppl.io.export.inputs import permission_for
from lidar_ppl.io.export.instrument import check_name, write_instrument
from lidar_ppl.io.export.scans import SUFFIXES, write_scan
from lidar_ppl.measurement.calibrated import Instrument
from lidar_ppl.measurement.geometry import Geometry, Length
from lidar_ppl.measurement.scan import Scan

if TYPE_CHECKING:
    import xarray as xr

CLOUDS, MAP_FILES, PICTURES = (
    (".ply", ".las"),
    (".mat", ".tif", ".tiff", ".csv"),
    (".png", ".pdf", ".svg", ".html"),
)
GEOPACKAGE_SUFFIX = ".gpkg"
OF_RESULTS = (*CLOUDS, GEOPACKAGE_SUFFIX, *MAP_FILES, *PICTURES)
# The endings for which a keyword means something. The rest of a geometry is for clouds.
_TAKEN_BY = {
    "range_offset": OF_RESULTS,
    "geometry": OF_RESULTS,
    "sheets": OF_RESULTS,
    "drop_sheets": OF_RESULTS,
    "reflectivity": OF_RESULTS,
    "mesh": (".ply",),
    "min_confidence": (*CLOUDS, GEOPACKAGE_SUFFIX),
    "maps": MAP_FILES,
}


def write(
    source: Any,
    path: str | os.PathLike[str],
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
    min_confidence: float | None = None,
    maps: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a scan, an instrument, or a result's points, maps or picture. Returns the file's path.

    Args:
        source: A scan, for .npz, .nc or .zarr. An `Instrument`, for .nc. Or a result: its points for .ply or .las,
            its maps for .mat, .tif or .csv, and its picture for .png, .pdf or .svg, and its `report` for .html.
            A profile gives its segments and photons for .gpkg, its photons for .las, and its segments for .csv.
        path: Its ending says what to write.
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose: As in `save`. Any of
            them replaces all of the result's stored geometry. With none, a .ply is in pixels and bins, and the other
            formats use what is stored.
        geometry: "stored" uses that for a .ply too.
        mesh: Join the points of a .ply into triangles.
        min_confidence: Keep the points that are real and in the right place with at least this probability.
            Of a profile, keep the photons that are not noise and whose class has at least this probability.
        maps: The names of those to write. By default all.
        overwrite: Also replace a file that is not ours, or that holds photons.
    """
    given = read_geometry(
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose, geometry=geometry
    )
    path, is_result = Path(path).expanduser(), not isinstance(source, Scan | Instrument)
    if isinstance(source, Instrument):
        check_name(path)
    others = {"geometry": geometry, "mesh": mesh, "min_confidence": min_confidence, "maps": maps}
    check_target(path, not is_result, given.given | others)
    least = checks.number(0, 1)("--min-confidence", min_confidence or 0.0)
    permission = permission_for(overwrite, intrinsics, directions, scan_angles, pose)
    recordings = [path.name] if isinstance(source, Scan) else []
    with whole_files(path.parent, path.name, permission=permission, unrecorded=recordings) as (unfinished,):
        if is_result:
            tree, given = _placed(source, given, bool(geometry), path.suffix)
            _write_result(tree, unfinished, given, mesh, least, maps)
        elif isinstance(source, Scan):
            write_scan(source, unfinished)
        else:
            write_instrument(source, unfinished)
    return path


def check_target(path: Path, is_scan: bool, keywords: dict[str, Any]) -> None:
    """Refuse an ending that does not suit what is to be written, and keywords that would have no effect on it."""
    if path.suffix not in (SUFFIXES if is_scan else OF_RESULTS):
        cause = f"the ending {path.suffix}" if path.suffix else "a name with no ending"
        known = path.suffix in (*SUFFIXES, *OF_RESULTS)
        fault = (
            f"is not for a {'scan' if is_scan else 'result'}"
            if known
            else "names no format that can be written"
        )
        raise InputError(
            f"cannot write {path.name}: {cause} {fault}; a scan goes into {', '.join(SUFFIXES)}, and a result's "
            f"points go into {', '.join(CLOUDS)}, its maps into {', '.join(MAP_FILES)} and its picture into "
            f"{', '.join(PICTURES)}; a profile also goes into {GEOPACKAGE_SUFFIX}"
        )
    for name, value in keywords.items():
        if (
            value is not None
            and value is not False
            and path.suffix not in (fit := _TAKEN_BY.get(name, CLOUDS))
        ):
            reason = f"that is for {', '.join(fit)}; drop it"
            if is_scan and name in Geometry._fields:
                reason = "a scan has no geometry; give that to `fit`"
            raise InputError(f"cannot write {path.name} with --{name.replace('_', '-')}: {reason}")


def _placed(result: Any, given: Geometry, stored: bool, suffix: str) -> tuple["xr.DataTree", Geometry]:
    """The geometry to use, and the result with that."""
    from lidar_ppl.results.arviz_adapter import to_tree
    from lidar_ppl.results.points import check_geometry, refuse_frames
    from lidar_ppl.results.stored_geometry import stored_geometry, with_geometry

    tree = to_tree(result)
    if suffix not in PICTURES:
        refuse_frames(tree)
    if stored:
        given = require_stored(tree)
    elif not given.given and suffix != ".ply":
        given = stored_geometry(tree)
    check_geometry(tree, given)
    return with_geometry(tree, given), given


def _write_result(
    tree: "xr.DataTree", path: Path, geometry: Geometry, mesh: bool, least: float, names: Any
) -> None:
    # Imported late, since a scan needs neither xarray nor Matplotlib.
    from lidar_ppl.io.export import map_files
    from lidar_ppl.io.export.geopackage import write_geopackage
    from lidar_ppl.io.export.las import write_las
    from lidar_ppl.io.export.point_cloud import write_ply
    from lidar_ppl.io.export.profile_csv import write_profile_csv
    from lidar_ppl.io.export.profile_las import write_profile_las
    from lidar_ppl.io.export.profile_tables import refuse_geometry
    from lidar_ppl.plotting.overview import overview
    from lidar_ppl.plotting.report.page import report
    from lidar_ppl.results.heights import is_profile

    if is_profile(tree):
        refuse_geometry(geometry)
        if path.suffix == ".ply":
            raise InputError(
                "a .ply has no coordinate reference system; write a profile as .gpkg, .las or .csv"
            )
    elif path.suffix == GEOPACKAGE_SUFFIX:
        raise InputError("a .gpkg is for a profile along a track; write this result's points as .las or .ply")
    if path.suffix == ".ply":
        write_ply(tree, path, geometry, least, mesh)
    elif path.suffix == GEOPACKAGE_SUFFIX:
        write_geopackage(tree, path, least)
    elif path.suffix == ".las" and is_profile(tree):
        write_profile_las(tree, path, least)
    elif path.suffix == ".las":
        write_las(tree, path, geometry, least)
    elif path.suffix == ".csv" and is_profile(tree) and names is None:
        write_profile_csv(tree, path)
    elif path.suffix == ".html":
        path.write_text(report(tree).html, "utf-8", "replace")
    elif path.suffix in PICTURES:
        overview(tree).savefig(path, dpi=110)
    else:
        writers = {".mat": map_files.write_mat, ".csv": map_files.write_csv}
        writers.get(path.suffix, map_files.write_tiff)(map_files.chosen_maps(tree, names), path)
