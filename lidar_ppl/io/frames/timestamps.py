"""Arrays whose values are arrival times: frames with at most one time in each pixel, or plain lists."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.arrival_times import from_ticks, tick_window
from lidar_ppl.io.arrays.containers import stored_width
from lidar_ppl.io.arrays.coordinates import own_width
from lidar_ppl.io.arrays.layout import arrange
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import Contents, Variable
from lidar_ppl.io.frames.stack import Stack, blocks_along, holding
from lidar_ppl.measurement.shapes import check_whole

_SAMPLED = 2**12  # times from each block of timestamp frames, from which the window is judged
_OFTEN = 0.05  # of the frames: in a pixel that fires so often, pile-up would show
# An axis so many times as long as the others holds the frames: where the format usually puts them, and elsewhere.
_LONG, _VERY_LONG = 3, 8


def with_own_width(contents: Contents, variable: str | Variable, choice: Choice) -> Choice:
    """With the file's bin width, in which a gate may be given."""
    variable = contents.variable(variable) if isinstance(variable, str) else variable
    return choice._replace(
        bin_width=choice.bin_width or stored_width(contents) or own_width(contents, variable)
    )


def listed_times(contents: Contents, variable: Variable, axes: list[str], choice: Choice) -> Stack:
    """Return an array with an axis "photon" as one frame. `--no-photon` may give the code that pads short lists."""
    if len(axes) == 1 and variable.axes == 1 < len(variable.shape):  # MATLAB's vectors have two axes.
        variable = holding(np.asanyarray(variable.load()).ravel(), variable)
    if {"frame", "bin"} & set(axes) or axes.count("photon") > 1 or len(axes) != len(variable.shape):
        raise InputError(
            f"the axes {','.join(axes)} do not fit arrival times of {' x '.join(map(str, variable.shape))}; name "
            "each axis once, from row, col (or pixel for both), band and photon"
        )
    each = timestamp_frames(contents, variable, ["frame" if x == "photon" else x for x in axes], choice, True)
    return each._replace(numbers=np.arange(1), summed=lambda *_: each.summed(0, each.numbers.size))


def timestamp_frames(
    contents: Contents, variable: Variable, axes: list[str], choice: Choice, listed: bool = False
) -> Stack:
    """`listed` says that the frames only number each pixel's photons, so that every place may hold a time."""
    path, code, notes = contents.path, math.nan if choice.code is None else _parse_code(choice.code), []
    if not any(axes):
        axes = _guess_timestamp_axes(variable.shape, contents.order, choice)
        notes.append(f"axes taken as {', '.join(axes)} (--axes changes that)")
    if "bin" in axes or len(axes) != len(variable.shape) or variable.kind != "numbers":
        raise InputError(
            f"--no-photon is for timestamp frames, which hold a time for each pixel and have no axis bin; drop it, "
            f"or name the {len(variable.shape)} axes of {path} as in --axes frame,row,col"
        )
    if "frame" not in axes:
        variable, axes = holding(np.asanyarray(variable.load())[None], variable), ["frame", *axes]
    at = axes.index("frame")
    length, parts = variable.shape[at], blocks_along(path, variable, at)
    # Each place in a frame, by the histogram that it belongs to.
    shape = variable.shape[:at] + variable.shape[at + 1 :]
    places, more = arrange(
        np.arange(math.prod(shape)).reshape(*shape, 1),
        [*axes[:at], *axes[at + 1 :], "bin"],
        choice.pixels,
        contents.order,
        trusted=True,
    )
    owners = np.argsort(places.ravel())

    def ticks(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.ma.getdata(part).reshape(len(part), -1)
        fired = (times != code) & ~np.isnan(times) & ~np.ma.getmaskarray(part).reshape(times.shape)
        return owners[np.nonzero(fired)[1]], times[fired]

    timed = with_own_width(contents, variable, choice)
    sample, share = _sampled((ticks(part)[1] for part in parts(0, length)), math.prod(variable.shape))
    if share == 1 and not listed:
        raise InputError(
            f"no pixel of {path} ever holds {choice.no_photon}; give --no-photon the code that stands for no photon, "
            "or if every value is an arrival time, name the axes as in --axes photon,row,col"
        )
    window, judged = tick_window(sample, timed.window)
    blank = "" if choice.code is None else f", and {choice.code} as no photon"
    notes += [*more, f"values taken as ticks{blank}", *judged]
    if share > _OFTEN and not listed and choice.pulses is None:
        notes.append(
            f"a pixel fires in {share:.0%} of the frames; if a frame is one laser pulse, undo the pile-up by giving "
            "the number of frames that are summed as --pulses"
        )

    def summed(first: int, stop: int) -> Contents:
        owner, time = map(np.concatenate, zip(*map(ticks, parts(first, stop)), strict=True))
        scan = from_ticks(owner, time, None, places.shape[:3], window)
        return contents._replace(photons=scan.with_instrument(bin_width=timed.bin_width))

    return Stack(np.arange(length), summed, {"no_photon": None}, tuple(notes))


def _guess_timestamp_axes(shape: tuple[int, ...], order: Literal["C", "F"], choice: Choice) -> list[str]:
    """Frames usually come first, but in MATLAB last. An image is told from them by being square, or much shorter."""
    if len(shape) == 1:
        return ["frame"]
    if len(shape) == 2:
        return ["row", "col"] if choice.pixels is None else ["frame", "pixel"]
    first, last = ["frame", "row", "col"], ["row", "col", "frame"]
    if len(shape) == 3:
        usual, other, (frames, *image) = (first, last, shape) if order == "C" else (last, first, shape[::-1])
        if image[0] == image[1] or frames >= _LONG * max(image):
            return usual
        if frames == image[0] and (order == "C" or image[1] >= _LONG * frames):
            return other
        if order == "F" and image[1] >= _VERY_LONG * max(frames, image[0]):
            return other
    raise InputError(
        f"the timestamps are {' x '.join(map(str, shape))}, and it is not clear which axis is the frames; name them, "
        "as in --axes frame,row,col or --axes row,col,frame"
    )


def _parse_code(code: Any) -> float:
    try:
        return float(int(code, 16) if str(code).lower().startswith("0x") else code)
    except (TypeError, ValueError):
        raise InputError(f"--no-photon is {code!r}; give a number, as in 0, 65535 or nan") from None


def _sampled(times: Iterable[np.ndarray], places: int) -> tuple[np.ndarray, float]:
    """The earliest, the latest and an even sample of the others; and the share of the places that hold a time."""
    sample, ends, photons = np.zeros(0), np.zeros(0), 0
    for part in filter(np.size, times):
        check_whole(part, "the timestamps", "give whole ticks, and the code for no photon with --no-photon")
        both = np.r_[sample, part[:: -(-part.size // _SAMPLED)]]
        sample, photons = both[:: -(-both.size // _SAMPLED**2)], photons + part.size
        ends = np.r_[ends, part.min(), part.max()]
    return np.r_[sample, ends[[ends.argmin(), ends.argmax()] if photons else []]], photons / places
