"""lidar-ppl info"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import Permission, whole_files
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import Input, reads_scan
from lidar_ppl.cli.overwriting import Overwrite

if TYPE_CHECKING:
    from lidar_ppl.io.frames.folders import FrameFiles
    from lidar_ppl.measurement.scan import Scan

_PICTURES = ".png", ".pdf", ".svg"
_SHOWN_AT_EACH_END = 10  # frames


@reads_scan
def info(
    path: Input,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print shape, photons, bin_width and peak_bin.")
    ] = False,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw the pooled histogram and the count image into PICTURE.")
    ] = False,
    picture: Annotated[
        Path | None,
        typer.Argument(metavar="PICTURE", help="For --plot; by default NAME.info.png, in this folder."),
    ] = None,
    overwrite: Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Say what a file holds, as `fit` would read it. Of a folder, show the order of its frames, and the first."""
    from lidar_ppl.io.export.inputs import permission_for
    from lidar_ppl.io.frames.folders import is_folder_of_frames
    from lidar_ppl.io.reading import read
    from lidar_ppl.io.tracks.beams import is_group

    permission = permission_for(overwrite, path, reading)
    frames = None
    if is_folder_of_frames(path.expanduser()):
        from lidar_ppl.tiling.sources import frame_files  # This imports JAX, which one file does not need.

        frames = frame_files(path.expanduser().resolve(), reading)
        frames, reading = _chosen(frames, reading.get("frames")), {**reading, "frames": None}
        path = frames.files[0]
        if not as_json:
            _show_order(frames)
    if plot:
        picture = picture or Path(f"{path.resolve().stem}.info.png")
        _check_picture(picture, permission)
    elif picture:
        raise InputError(f"info takes one input; drop {picture}, or add --plot to draw into it")
    if is_group(reading.get("beam")) and not (picture or as_json):
        _show_beams(path, reading)
        return
    scan = read(path, **reading)
    if picture:
        _draw(scan, path.name, picture, permission)
    if as_json:
        peak = _peak(scan)
        facts = {"shape": scan.shape, "photons": scan.photons, "bin_width": scan.bin_width, "peak_bin": peak}
        print(json.dumps(facts | ({"frames": [file.name for file in frames.files]} if frames else {})))
        return
    _show(scan, str(path))
    if picture:
        say("Wrote", str(picture))


def _peak(scan: "Scan") -> int | None:
    return scan.start + scan.stride * int(scan.pooled().argmax()) if scan.photons else None


def _show_beams(path: Path, reading: dict[str, Any]) -> None:
    from lidar_ppl.io.arrays.recordings import OutsideError
    from lidar_ppl.io.reading import beams_in, read

    for beam, has_photons in beams_in(path, reading).items():
        try:
            if has_photons:
                _show(read(path, **{**reading, "beam": beam}), f"{path} {beam}")
            else:
                say("Skipped", f"{path} {beam}: the beam has no photons")
        except OutsideError as error:
            say("Skipped", f"{path} {beam}: {error}")


def _show(scan: "Scan", source: str) -> None:
    from lidar_ppl.measurement.units import METRES_PER_SECOND, format_time

    describe(scan, source)
    peak = _peak(scan)
    if scan.profile:
        if (track := scan.profile.track).along.size:
            ground = scan.profile.top[scan.profile.column] - (peak or 0) * scan.metres_per_bin
            datum = f" above the {scan.profile.datum}" if scan.profile.datum else ""
            say(
                "Track",
                f"from {track.along.min():,.0f} to {track.along.max():,.0f} m, with its strongest surface at heights "
                f"of about {ground.min():,.0f} to {ground.max():,.0f} m{datum}",
            )
    elif peak is not None:
        say("Peak", f"bin {peak} holds the most photons")
    if delay := scan.acquisition_offset:
        metres = delay * METRES_PER_SECOND / scan.refractive_index
        say(
            "Offset",
            f"bin 0 begins {format_time(abs(delay))} {'after' if delay > 0 else 'before'} the sync, at {metres:.3f} m",
        )
    for warning in scan.warnings:
        say("Warning", warning)
    if scan.response is None:
        say("Missing", "a response; `fit` needs --irf FILE[:VAR] or --irf-fwhm")
    else:
        say("Response", f"{scan.response.fwhm:.3g} bins wide at half its height")
    if scan.bin_width is None:
        say("Missing", "a bin width; `fit` needs --bin-width")


def _chosen(frames: "FrameFiles", span: Any) -> "FrameFiles":
    from lidar_ppl.io.frames.stack import chosen_frames

    kept = slice(*chosen_frames(frames.numbers, span))
    return frames._replace(files=frames.files[kept], numbers=frames.numbers[kept])


def _show_order(frames: "FrameFiles") -> None:
    names = [f"{number}: {file.name}" for number, file in zip(frames.numbers, frames.files, strict=True)]
    if len(names) > 2 * _SHOWN_AT_EACH_END:
        names[_SHOWN_AT_EACH_END:-_SHOWN_AT_EACH_END] = ["... (--json lists all)"]
    say("Frames", f"{len(frames.files):,}, in this order:")
    for name in names:
        say("", name)
    for note in frames.notes:
        say("Assumed", note)
    if dropped := frames.numbers[-1] - frames.numbers[0] + 1 - len(frames.files):
        say("Assumed", f"the gaps in the numbers are {dropped:,} dropped frames")
    if not frames.counted and len(frames.files) > 1:
        say("Assumed", "the files' names do not count up by one, so they are taken as evenly spaced")
    if frames.series:
        say(
            "Warning",
            f"there are several series ({', '.join(frames.series)}); give one of these patterns to video",
        )


def _check_picture(picture: Path, permission: Permission) -> None:
    if picture.suffix not in _PICTURES:
        raise InputError(f"cannot draw into {picture.name}; end its name in one of {', '.join(_PICTURES)}")
    permission.check(picture.parent, picture.name)


def _draw(scan: "Scan", source: str, picture: Path, permission: Permission) -> None:
    from lidar_ppl.plotting import profile, raw_counts

    draw = profile.draw_photons if scan.profile else raw_counts.draw
    with whole_files(picture.parent, picture.name, permission=permission) as (unfinished,):
        draw(scan, source).savefig(unfinished, dpi=110)
