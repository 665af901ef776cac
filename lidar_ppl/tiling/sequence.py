"""From a folder, or a file with frames, to a sequence of scans."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import some_of
from lidar_ppl.io.auxiliary.pixel_maps import instrument_from
from lidar_ppl.io.formats import open_stack
from lidar_ppl.io.frames.stack import Numbers, chosen_frames
from lidar_ppl.io.reading import named_within
from lidar_ppl.measurement.frames import Frames, check_alike, sum_of
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import parse_time
from lidar_ppl.tiling import sources
from lidar_ppl.tiling.sources import Flags, Settled

_SETTLED_AMONG = 16  # frames
# From the places of some of the input's frames, the share of a step that they are, and what is settled: their sum.
_Summed = Callable[[range, float, Settled | None], Scan]


def read_frames(
    path: str | os.PathLike[str],
    *,
    frames_per_step: int = 1,
    frame_period: str | float | None = None,
    **reading: Any,
) -> Frames:
    """Read a sequence, for the model `video`. Each frame is read when it is used; docs/video.md lists the formats.

    Args:
        path: A folder with a file for each frame, a pattern of such files as in "shots/frame_*.npy", or one file with
            frames. Any other file is a sequence of one.
        frames_per_step: Sum so many of the input's frames into each. Photon numbers and `pulses` refer to such a sum.
        frame_period: The time from one of the input's frames to the next, in seconds or as "20ms".
        reading: Keywords of `read`, for every frame. `axes` may name an axis "frame", `no_photon` reads timestamp
            frames, and `frames` keeps those numbered from A up to B.
    """
    path, step = Path(path).expanduser().resolve(), checks.whole(1)("--frames-per-step", frames_per_step)
    sources.check_keywords(reading)
    period = None if frame_period is None else step * _seconds(frame_period)
    flags = {**sources.anchored(reading), "frames": None}
    source = _in_folder if sources.is_folder_of_frames(path) else _in_file
    numbers, summed, name, notes = source(path, flags)
    first, stop = chosen_frames(numbers, reading.get("frames"))
    times, starts = np.unique((numbers[first:stop] - numbers[first]) // step, return_index=True)
    starts = first + np.r_[starts, stop - first]
    if dropped := int(numbers[stop - 1] - numbers[first]) + 1 - (stop - first):
        notes.append(f"the frames' numbers have gaps, which are taken as {dropped:,} dropped frames")
    if step > 1:
        short = int(np.sum(np.diff(starts) < step))
        notes.append(
            f"summed each {step:,} frames"
            + f"; {short:,} of the sums have fewer, and less dwell" * (short > 0)
        )

    def unchecked(place: int, settled: Settled | None) -> Scan:
        places = range(starts[place], starts[place + 1])
        scan = summed(places, len(places) / step, settled)
        return scan if len(places) == step else scan.replace(dwell=scan.exposure() * len(places) / step)

    @cache
    def model_frame() -> tuple[Scan, Settled | None]:
        settled = _settled(unchecked, times.size) if sources.is_learned(flags) else None
        return unchecked(0, settled), settled

    def load(place: int) -> Scan:
        like, settled = model_frame()
        scan = unchecked(place, settled) if place else like
        check_alike(scan, like, f"the frame {name(starts[place])}")
        return scan

    if sources.is_learned(flags):
        notes.append(
            f"what the reading flags take from the photons comes from the fullest of the first {_SETTLED_AMONG} frames"
        )
    return Frames(load, numbers[first] + step * times, times, period, tuple(notes))


def _seconds(period: str | float) -> float:
    seconds = parse_time(period, "--frame-period") if isinstance(period, str) else period
    return checks.number(0, above=True)("--frame-period", seconds)


def _settled(load: Callable[[int, Settled | None], Scan], length: int) -> Settled:
    """A frame may have too few photons to tell."""
    scans, errors = [], []
    for place in range(min(length, _SETTLED_AMONG)):
        try:
            scans.append(load(place, None))
        except InputError as error:
            errors.append(error)
    if not scans:
        raise errors[0]
    scan = max(scans, key=lambda scan: scan.photons)
    return Settled(scan.response, scan.start, scan.acquisition_offset)


def _own(flags: Flags, share: float) -> Flags:
    """For a read of this share of a step."""
    if flags.get("pulses") is None or share == 1:
        return flags
    return {
        **flags,
        "pulses": max(1, round(share * checks.whole(1)("the number of pulses", flags["pulses"]))),
    }


def _in_folder(folder: Path, flags: Flags) -> tuple[Numbers, _Summed, Callable[[int], str], list[str]]:
    files, numbers, counted, notes, series = sources.frame_files(folder, flags)
    if series:
        raise InputError(
            f"{folder} holds several series ({some_of(series)}); choose one with a pattern, as in "
            f"'{folder / series[0]}', or join them by their names with '{folder / '*'}'"
        )
    flags = _opened_once(flags)
    if not counted and len(files) > 1:
        notes.append("the files' names do not count up by one, so they are taken as evenly spaced")

    def summed(places: range, share: float, settled: Settled | None) -> Scan:
        own = _own(flags, share / len(places))
        scans = [sources.read_frame(files[place], files[place].name, own, settled) for place in places]
        for place, scan in zip(places[1:], scans[1:], strict=True):
            check_alike(scan, scans[0], f"the frame {files[place].name}")
        return sum_of(scans)

    return numbers, summed, lambda at: files[at].name, notes


def _in_file(path: Path, flags: Flags) -> tuple[Numbers, _Summed, Callable[[int], str], list[str]]:
    choice, addresses = Choice(*map(flags.get, Choice._fields)), list(map(flags.get, sources.FILE_FLAGS))
    stack = open_stack(path, choice, lambda contents: named_within(contents, *addresses))
    if stack is None:
        return np.arange(1), partial(_only_frame, path, flags), str, [_NO_FRAMES]
    flags = {**_opened_once(flags), **stack.flags}

    def name(place: int) -> str:
        return f"{stack.numbers[place]} of {path.name}"

    def summed(places: range, share: float, settled: Settled | None) -> Scan:
        contents = stack.summed(places.start, places.stop)
        return sources.read_frame(contents, name(places.start), _own(flags, share), settled)

    return stack.numbers, summed, name, list(stack.notes)


_NO_FRAMES = "the file has no axis or column of frames, and is taken as one frame"


def _only_frame(path: Path, flags: Flags, _: range, share: float, settled: Settled | None) -> Scan:
    scan = sources.read_frame(path, path.name, _own(flags, share), settled)
    if scan.bands > 1:
        raise InputError(
            f"{path} has {scan.bands} bands and no frames; if that axis is frames, name it, as in --axes "
            "frame,row,col,bin, and if not, choose a band with --channel N"
        )
    return scan


def _opened_once(flags: Flags) -> Flags:
    return {**flags, "instrument": instrument_from(flags.get("instrument"))}
