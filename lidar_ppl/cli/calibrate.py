"""lidar-ppl calibrate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import option, reads_scan
from lidar_ppl.cli.overwriting import Overwrite

# Reading flags that give what a calibration learns, or that it has no use for.
_UNUSED = (
    *(
        "irf",
        "irf_fwhm",
        "irf_fit",
        "irf_bin_width",
        "keep_irf",
        "instrument",
        "time_offsets",
        "dark_counts",
        "bin_widths",
    ),
    *("time_zero", "background_shape", "wavelengths", "endmembers", "classes", "guide"),
)


@reads_scan
def calibrate(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="A recording of a flat wall, or a dark one; or several walls.",
            readable=False,
        ),
    ],
    out: Annotated[Path, option("--out", "FILE", "Such as instrument.nc; a picture goes beside it.", "-o")],
    dark: Annotated[Path | None, option("--dark", "FILE", "A dark recording, to go with the wall's.")] = None,
    distance: Annotated[
        str | None,
        option("--distance", "A,B,...", "Each wall's, as in 1.5m. One fixes time zero, and more the scale."),
    ] = None,
    overwrite: Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Learn the response, delays, bad pixels, dark counts, uneven bins and range errors, for --instrument."""
    from lidar_ppl import calibrating
    from lidar_ppl.io.export.inputs import permission_for
    from lidar_ppl.io.export.instrument import check_name, write_instrument
    from lidar_ppl.io.reading import read
    from lidar_ppl.plotting.instrument import draw

    if unused := [name for name in _UNUSED if name in reading]:
        raise InputError(f"calibrate has no use for --{unused[0].replace('_', '-')}; drop it")
    check_name(out := out.expanduser())
    picture = out.with_suffix(".png")
    sources = [*paths, dark] if dark else paths
    permission = permission_for(overwrite, sources, reading)
    permission.check(out.parent, out.name, picture.name)
    scans = [read(source, **reading) for source in sources]
    for scan, source in zip(scans, sources, strict=True):
        describe(scan, str(source))
    instrument = calibrating.calibrate(
        scans[: len(paths)],
        dark=scans[-1] if dark else None,
        distance=distance,
        reversed=reading.get("reversed", False),
    )
    with whole_files(out.parent, out.name, picture.name, permission=permission) as (file, image):
        write_instrument(instrument, file)
        draw(instrument).savefig(image, dpi=110)
    for note in instrument.notes:
        say("Found", note)
    for warning in dict.fromkeys(x for scan in scans for x in scan.warnings):
        say("Warning", warning)
    say("Wrote", f"{out} and {picture}")
