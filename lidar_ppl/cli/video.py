"""lidar-ppl fit, for a sequence."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl._util.errors import FitWarning
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import option
from lidar_ppl.cli.running import with_report

if TYPE_CHECKING:
    import xarray as xr

    from lidar_ppl.io.export.result_folder import ResultFolder
    from lidar_ppl.models.request import FitRequest

FramesPerStep = Annotated[
    int | None, option("--frames-per-step", "N", "For video: sum so many of the input's frames into each.")
]
FramePeriod = Annotated[
    str | None, option("--frame-period", "TIME", "For video: of the input's frames, as in 20ms. Gives m/s.")
]
Clouds = Annotated[bool, typer.Option("--clouds", help="For video: write a point cloud of each frame.")]

_SUMMARISED, _MOST_PIXELS = 100, 2**22  # frames and pixels, at most, from which the summary is taken


def takes(model: "FitRequest", for_video: dict[str, Any], for_others: dict[str, Any]) -> bool:
    """Whether the model fits sequences. Flags that do not suit it are refused."""
    from lidar_ppl.fitting import is_video
    from lidar_ppl.tiling.video import refuse_flags

    refuse_flags(model, for_video, for_others)
    return is_video(model)


def fit_and_report(
    path: Path, folder: "ResultFolder", model: "FitRequest", verbose: bool, **keywords: Any
) -> None:
    """The keywords are those of `fit_large`."""
    from lidar_ppl.io.export.frame_pieces import stored_batches
    from lidar_ppl.io.export.pieces import UNFINISHED
    from lidar_ppl.io.export.result_folder import ANIMATION, CLOUDS, PICTURE, REPORT
    from lidar_ppl.io.result_file import RESULT, open_result
    from lidar_ppl.plotting.frames import MOST_ANIMATED
    from lidar_ppl.results.frames import evenly_spaced
    from lidar_ppl.tiling.fitting import fit_large

    out = folder.path
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # they are printed below
            fit_large(path, with_report(folder, str(path)), model, **keywords)
    except KeyboardInterrupt:
        if stored_batches(out / UNFINISHED):
            say("Stopped", f"the frames so far are in {out / UNFINISHED}, which lp.load and convert open")
        raise
    with open_result(out / RESULT) as tree:
        length, pixels = tree["maps"].sizes["frame"], tree["constant_data"]["dwell"].size
        each = f"{tree.attrs['photons'] / length / pixels:,.2f} a pixel a frame"
        say("Read", f"{path}: {length:,} frame{'s' * (length > 1)} of {tree.attrs['scan']} in all ({each})")
        for note in json.loads(tree.attrs["notes"]):
            say("Assumed", note)
        for label, text in _findings(tree, verbose):
            say(label, text)
        step = evenly_spaced(tree, MOST_ANIMATED).step
    written = [out / RESULT, out / PICTURE, f"{out / ANIMATION}{f' (one frame in {step})' * (step > 1)}"]
    written.append(out / REPORT)
    clouds = (keywords.get("clouds") or keywords.get("mesh")) and (out / CLOUDS).is_dir()
    say("Wrote", ", ".join(map(str, [*written, *[f"each frame's points in {out / CLOUDS}"] * bool(clouds)])))


def _findings(tree: "xr.DataTree", verbose: bool) -> list[tuple[str, str]]:
    import numpy as np

    from lidar_ppl.plotting.account import findings
    from lidar_ppl.results.frames import SPEED, evenly_spaced

    most = int(np.clip(_MOST_PIXELS // tree["constant_data"]["dwell"].size, 1, _SUMMARISED))
    chosen, some = evenly_spaced(tree, most), tree.copy()
    some["maps"] = maps = tree["maps"].to_dataset().isel(frame=chosen)
    scope = {
        "Learned": "by the last frame, ",
        "Found": f"in one frame of each {chosen.step}, " if chosen.step > 1 else "over all frames, ",
    }
    lines = [(label, scope.get(label, "") + text) for label, text in findings(some, verbose)]
    name, unit = (
        (SPEED, "m/s") if SPEED in maps else ("radial_speed_bin", "bins a frame (--frame-period gives m/s)")
    )
    speeds = maps[name].values[maps["detected"].values] if name in maps else np.zeros(0)
    if (known := np.isfinite(speeds)).any():
        low, high = np.percentile(speeds[known], [1, 99])
        text = f"determined for {known.mean():.0%} of these; all but 2% move away at {low:.2g} to {high:.2g} {unit}"
        lines.insert(sum(label in ("Learned", "Found", "Trust") for label, _ in lines), ("Speed", text))
    return lines
