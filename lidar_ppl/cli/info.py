"""lidar-ppl info"""

import json
from typing import Annotated, Any

import typer

from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import Input, reads_scan


@reads_scan
def info(
    path: Input,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print shape, photons, bin_width and peak_bin.")
    ] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Say what a file holds, as `fit` would read it."""
    from lidar_ppl.io.reading import read

    scan = read(path, **reading)
    peak = scan.start + scan.stride * int(scan.pooled().argmax()) if scan.photons else None
    if as_json:
        facts = {"shape": scan.shape, "photons": scan.photons, "bin_width": scan.bin_width, "peak_bin": peak}
        print(json.dumps(facts))
        return
    describe(scan, str(path))
    if peak is not None:
        say("Peak", f"bin {peak} holds the most photons")
    for warning in scan.warnings:
        say("Warning", warning)
    if scan.response is None:
        say("Missing", "a response; `fit` needs --irf FILE[:VAR] or --irf-fwhm")
    else:
        say("Response", f"{scan.response.fwhm:.3g} bins wide at half its height")
    if scan.bin_width is None:
        say("Missing", "a bin width; `fit` needs --bin-width")
