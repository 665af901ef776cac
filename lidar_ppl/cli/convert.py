"""lidar-ppl convert"""

from pathlib import Path
from typing import Annotated, Any

import typer

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import check_writable
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import FieldOfView, Input, PixelPitch, RangeOffset, option, reads_scan


@reads_scan
def convert(
    path: Input,
    out: Annotated[Path, option("--out", "FILE", "Its ending says what to write.", "-o")],
    pixel_pitch: PixelPitch = None,
    field_of_view: FieldOfView = None,
    range_offset: RangeOffset = None,
    sheets: Annotated[
        str | None, option("--sheets", "N,N", "Keep these sheets of a result of layers.")
    ] = None,
    drop_sheets: Annotated[
        str | None, option("--drop-sheets", "N,N", "Leave these out, such as a net.")
    ] = None,
    mesh: Annotated[bool, typer.Option("--mesh", help="Join the points of a .ply into triangles.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a scan as .npz, .nc or .zarr; or the points of a result.nc as .las or .ply."""
    from lidar_ppl.io.exporting import CLOUDS, check_target, write
    from lidar_ppl.io.reading import read
    from lidar_ppl.measurement.geometry import Geometry

    geometry = Geometry.of(pixel_pitch, field_of_view, range_offset)
    check_target(out, out.suffix not in CLOUDS, geometry)
    check_writable(out.parent, out.name)
    if out.resolve() == path.resolve():
        raise InputError(f"{out} is the input, which would be lost; choose another name")
    if out.suffix not in CLOUDS:
        if sheets or drop_sheets or mesh:
            raise InputError("a scan has no sheets and no mesh; give a result.nc, and write a .ply")
        describe(scan := read(path, **reading), str(path))
        write(scan, out)
        if scan.grid:
            say(
                "Note",
                f"{out} is an image of its own: --pixel-pitch and --field-of-view will describe its pixels",
            )
    elif reading:
        raise InputError(f"--{next(iter(reading)).replace('_', '-')} is for scans, not for results; drop it")
    else:
        from lidar_ppl.io.result_file import open_result
        from lidar_ppl.results.sheets import with_sheets

        with open_result(path) as tree:
            chosen = tree if sheets is drop_sheets is None else with_sheets(tree, sheets, drop_sheets)
            write(chosen, out, mesh=mesh, **geometry._asdict())
    say("Wrote", str(out))
