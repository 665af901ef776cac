"""lidar-ppl convert"""

from pathlib import Path
from typing import Annotated, Any

from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.fit import Input
from lidar_ppl.cli.options import FieldOfView, PixelPitch, RangeOffset, option, reads_scan
from lidar_ppl.errors import InputError
from lidar_ppl.files import check_writable


@reads_scan
def convert(
    path: Input,
    out: Annotated[Path, option("--out", "FILE", "Its ending says what to write.", "-o")],
    pixel_pitch: PixelPitch = None,
    field_of_view: FieldOfView = None,
    range_offset: RangeOffset = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a scan as .npz, .nc or .zarr; or the points of a result.nc as .las or .ply."""
    from lidar_ppl.io.exporting import CLOUDS, open_result, write
    from lidar_ppl.io.reading import read

    check_writable(out.parent, out.name)
    if out.resolve() == path.resolve():
        raise InputError(f"{out} is the input, which would be lost; choose another name")
    if out.suffix not in CLOUDS:
        describe(source := read(path, **reading), str(path))
    elif reading:
        raise InputError(f"--{next(iter(reading)).replace('_', '-')} is for scans, not for results; drop it")
    write(
        open_result(path) if out.suffix in CLOUDS else source,
        out,
        pixel_pitch=pixel_pitch,
        field_of_view=field_of_view,
        range_offset=range_offset,
    )
    say("Wrote", str(out))
