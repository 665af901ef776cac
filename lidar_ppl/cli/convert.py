"""lidar-ppl convert"""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from lidar_ppl._util.errors import InputError
from lidar_ppl.cli import geometry as flags
from lidar_ppl.cli import reflectivity as shade
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import Input, option, reads_scan
from lidar_ppl.cli.overwriting import Overwrite


@reads_scan
def convert(
    path: Input,
    out: Annotated[Path, option("--out", "FILE", "Its ending says what to write.", "-o")],
    pixel_pitch: flags.PixelPitch = None,
    field_of_view: flags.FieldOfView = None,
    range_offset: flags.RangeOffset = None,
    intrinsics: flags.Intrinsics = None,
    directions: flags.Directions = None,
    scan_angles: flags.ScanAngles = None,
    pose: flags.Pose = None,
    geometry: Annotated[
        str | None, option("--geometry", "stored", "Use the fit's own for a .ply, as the other formats do.")
    ] = None,
    sheets: Annotated[
        str | None, option("--sheets", "N,N", "Keep these sheets of a result of layers.")
    ] = None,
    drop_sheets: Annotated[
        str | None, option("--drop-sheets", "N,N", "Leave these out, such as a net.")
    ] = None,
    mesh: Annotated[bool, typer.Option("--mesh", help="Join the points of a .ply into triangles.")] = False,
    min_confidence: Annotated[
        float | None, option("--min-confidence", "P", "Keep the points that are this likely to be right.")
    ] = None,
    maps: Annotated[str | None, option("--maps", "NAME,NAME", "Write only these maps.")] = None,
    reflectivity: shade.Wanted = False,
    panel: shade.Panel = None,
    panel_reflectivity: shade.Known = None,
    overwrite: Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a scan (.npz, .nc, .zarr), or a result as .ply, .las, .gpkg, .mat, .tif, .csv, .png or .html."""
    from lidar_ppl.io.auxiliary.geometry_files import read_geometry
    from lidar_ppl.io.export.inputs import permission_for
    from lidar_ppl.io.export.single_file import OF_RESULTS, check_target, write
    from lidar_ppl.io.reading import read

    given = read_geometry(
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose, geometry=geometry
    )
    keywords: dict[str, Any] = given.given | {
        "geometry": geometry,
        "mesh": mesh,
        "min_confidence": min_confidence,
        "maps": maps,
    }
    add = shade.addition(
        reflectivity, panel, panel_reflectivity, given.range_offset or (0.0 if given.given else None)
    )
    check_target(
        out,
        out.suffix not in OF_RESULTS,
        keywords | {"sheets": sheets, "drop_sheets": drop_sheets, "reflectivity": add},
    )
    source = path / "result.nc" if os.path.isfile(path / "result.nc") else path
    inputs = source, reading, intrinsics, directions, scan_angles, pose
    permission_for(overwrite, inputs).check(out.expanduser().parent, out.name)
    if out.suffix not in OF_RESULTS:
        describe(scan := read(path, **reading), str(path))
        write(scan, out, overwrite=overwrite)
        if scan.grid:
            say(
                "Note",
                f"{out} is an image of its own: --pixel-pitch and --field-of-view will describe its pixels",
            )
    elif others := [name for name in reading if name != "frames"]:
        raise InputError(f"--{others[0].replace('_', '-')} is for scans, not for results; drop it")
    else:
        from lidar_ppl.io.loading import open_stored
        from lidar_ppl.results.frames import numbered_frame
        from lidar_ppl.results.sheets import with_sheets
        from lidar_ppl.results.stored_geometry import stored_geometry

        with open_stored(path) as tree:
            chosen = numbered_frame(tree, reading["frames"]) if reading else tree
            chosen = chosen if sheets is drop_sheets is None else with_sheets(chosen, sheets, drop_sheets)
            write(add(chosen) if add else chosen, out, overwrite=overwrite, **keywords)
            unused = stored_geometry(tree)._replace(**dict.fromkeys(given.given)).flags
        if unused and given.given:
            say("Note", f"{given.flags} replaced all of the fit's geometry, its {unused} too")
        elif unused and out.suffix == ".ply" and not geometry:
            say("Note", f"the points are in pixels and bins; --geometry stored uses the fit's {unused}")
    say("Wrote", str(out))
