"""The frames of one file, of which any run can be summed without loading the rest."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import Contents, Variable, check_memory, reading
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole
from lidar_ppl.measurement.units import parse_span

Numbers = Int[np.ndarray, "frame"]
SUMMED = "summed frames"
_BYTES_AT_ONCE = 2**23
# A frame with so many photons on average is never empty by chance.
_NEVER_EMPTY = 10


class Stack(NamedTuple):
    """
    Attributes:
        numbers: The frames' own, rising. A gap is of frames that were dropped.
        summed: The file as if it held only the sum of the frames from one place in `numbers` up to another.
        flags: Keywords of `read` that such a sum takes, in place of those that were given.
    """

    numbers: Numbers
    summed: Callable[[int, int], Contents]
    flags: Mapping[str, Any] = {}
    notes: tuple[str, ...] = ()

    def chosen(self, frames: Any) -> tuple[Contents, list[str]]:
        """The sum of those that --frames names, or of all; and what was assumed."""
        first, stop = chosen_frames(self.numbers, frames)
        note = summed_note(self.numbers[first], self.numbers[stop - 1], self.numbers.size)
        return self.summed(first, stop), [*self.notes, *note]


def chosen_frames(numbers: Numbers, frames: Any) -> tuple[int, int]:
    """The places of the one frame, or of those from A up to B, that --frames names by their numbers."""
    first, end = int(numbers[0]), int(numbers[-1]) + 1
    ends = (
        (int(frames), int(frames) + 1)
        if str(frames).isdecimal()
        else parse_span(":" if frames is None else frames, "--frames")
    )
    low, high = (default if x is None else x for x, default in zip(ends, (first, end), strict=True))
    if not isinstance(low, str) and not isinstance(high, str) and 0 <= low < high <= end:
        start, stop = np.searchsorted(numbers, (low, high)).tolist()
        if start < stop:
            return start, stop
    raise InputError(f"there are no frames {frames}; choose one, or a span within {first}:{end}")


def summed_note(first: int, last: int, number: int) -> list[str]:
    return [f"{SUMMED} {first} to {last} of {number} (--frames changes that)"] * int(number > 1)


def frame_numbers(path: Path, values: np.ndarray) -> Numbers:
    check_whole(values, f"the frames in {path}", "number the frames with whole numbers from 0")
    return np.asarray(values).astype(np.int64)


def with_empty_frames(path: Path, listed: Numbers, photons: int) -> tuple[Numbers, tuple[str, ...]]:
    """A list does not tell a frame that was dropped from an empty one; only the others' photons can."""
    if not listed.size:
        raise InputError(f"{path} lists no photons, and so no frames; give a recording that has some")
    span = int(listed[-1] - listed[0]) + 1
    if span == listed.size or photons >= _NEVER_EMPTY * listed.size:
        return listed, ()
    check_memory(path, 64 * span)
    note = f"{span - listed.size:,} frames with no photons taken as empty, since the others have few"
    return np.arange(listed[0], listed[-1] + 1), (note,)


def by_frame(
    path: Path, frame: np.ndarray, scan_of: Callable[[np.ndarray], Scan], photons: int | None = None
) -> Stack:
    """From the frame of each entry of a list in memory, and a function from some entries' places to their scan."""
    frame = frame_numbers(path, frame)
    order = np.argsort(frame, kind="stable")
    numbers, notes = with_empty_frames(path, np.unique(frame), frame.size if photons is None else photons)
    starts: Any = np.searchsorted(frame[order], np.r_[numbers, numbers[-1] + 1])

    def summed(first: int, stop: int) -> Contents:
        return Contents(path, {}, "C", photons=scan_of(order[starts[first] : starts[stop]]))

    return Stack(numbers, summed, {"channel": None, "pixels": None}, notes)


def holding(values: np.ndarray, like: Variable) -> Variable:
    return like._replace(shape=values.shape, load=lambda: values, part=None, run=None, itemsize=0)


def blocks_along(path: Path, variable: Variable, axis: int) -> Callable[[int, int], Iterator[np.ndarray]]:
    """A function that yields the array from one place on this axis up to another, in parts with that axis first.

    It reads a few megabytes at a time where the format allows, and keeps only the latest.
    """
    length = variable.shape[axis]
    mapped = not variable.itemsize
    by_run = variable.run if axis == 0 else None
    each = max(math.prod(variable.shape) // max(length, 1), 1) * (variable.itemsize or 8)
    size = max(_BYTES_AT_ONCE // each, 1) if mapped or variable.part or by_run else length

    @lru_cache(maxsize=1)
    def block(number: int) -> np.ndarray:
        first, stop = number * size, min((number + 1) * size, length)
        index = tuple(
            slice(first, stop) if at == axis else slice(0, n) for at, n in enumerate(variable.shape)
        )
        check_memory(path, each * size)
        with reading(path):
            if variable.part:
                values = variable.part(index)
            elif by_run:
                values = by_run(first, stop)
            else:
                values = variable.load().reshape(variable.shape)[index]
                values = np.array(values) if mapped else values  # lets go of the mapped pages
        return np.moveaxis(values, axis, 0)

    def parts(first: int, stop: int) -> Iterator[np.ndarray]:
        for number in range(first // size, -(-stop // size)):
            yield block(number)[max(first - number * size, 0) : stop - number * size]

    return parts
