"""Gives each time-tagged photon its pixel, from the scanner's line and frame markers."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Tags
from lidar_ppl.io.frames.stack import chosen_frames, summed_note

_LONGEST_LINE = 1.01  # of the time between two starts, for a header's rounded pixel time
_Lines = tuple[Float[np.ndarray, "line"], list[str], list[str]]  # lengths, notes and warnings


class Raster(NamedTuple):
    """The three markers are bit masks.

    Attributes:
        swing: The share of a resonant mirror's amplitude that a line spans.
        line_time: The syncs in a line without its flyback, or zero if the header does not say.
    """

    rows: int
    cols: int
    line_start: int
    line_stop: int
    frame: int
    both_ways: bool = False
    swing: float = 0.0
    line_time: float = 0.0


class Placed(NamedTuple):
    """
    Attributes:
        row, col, line: Those of the `kept` photons.
        pulses: The most that a pixel got.
        line_frame, line_row: Those of each line that was used, in the order of time.
        widths: Each column's share of a line's time.
    """

    kept: Bool[np.ndarray, "photon"]
    row: Tags
    col: Tags
    dwell: Float[np.ndarray, "row col"] | None
    pulses: float
    notes: list[str]
    warnings: list[str]
    line: Tags
    line_frame: Int[np.ndarray, "line"]
    line_row: Int[np.ndarray, "line"]
    widths: Float[np.ndarray, "col"]


def place_photons(
    path: Path,
    raster: Raster,
    time: Int[np.ndarray, "record"],
    marker: Int[np.ndarray, "record"],
    photons: Tags,
    frames: Any,
) -> Placed:
    """`photons` are records' numbers, `time` counts syncs, and some line must start. The chosen frames are summed."""
    masks = raster.line_start, raster.line_stop & ~raster.line_start, raster.frame & ~raster.line_start
    starts, stops, changes = (np.flatnonzero(marker & mask) for mask in masks)
    time = time.astype(np.int64)
    first = time[starts]
    length, timed, warnings = (
        _marked_lines(time, starts, stops) if stops.size else _timed_lines(raster, first)
    )
    frame, row, notes = _rows(raster, first, time[changes])
    notes += timed
    number, (low, high) = frame.max() + 1, chosen_frames(np.arange(frame.max() + 1), frames)
    wanted = (frame >= low) & (frame < high)
    used = wanted & (row < raster.rows) & (length > 0)
    if not used.any():
        raise InputError(f"{path} holds no whole line in these frames; choose others with --frames A:B")

    line = np.searchsorted(starts, photons) - 1
    along = (time[photons] - first[line]) / length[line].clip(1)
    kept = (line >= 0) & used[line] & (along < 1)
    surplus = wanted & (row >= raster.rows)
    stray = np.sum(~kept & ((wanted & ~surplus) | (frame < 0))[line.clip(0)])
    along, line = along[kept], line[kept]
    edges = np.linspace(0, 1, raster.cols + 1)
    if raster.swing:
        edges = (1 + np.arcsin(raster.swing * (2 * edges - 1)) / np.arcsin(raster.swing)) / 2
    col = np.searchsorted(edges, along + 1e-9, "right").clip(1, raster.cols) - 1
    backwards = raster.both_ways & ((row[line] if raster.rows > 1 else line) % 2 == 1)
    col = np.where(backwards, raster.cols - 1 - col, col)

    passes = np.bincount(row[used], minlength=raster.rows)[:, None] * np.diff(edges)
    even = np.ptp(passes) < 1e-6 * passes.max()
    notes += summed_note(low, high - 1, number)
    if surplus.any():
        notes.append(
            f"left out {surplus.sum():,} surplus lines, beyond the header's {raster.rows} in a frame"
        )
    notes += [f"left out {stray:,} photons that came between lines or frames"] * bool(stray)
    notes += ["the pixels were not scanned equally long, and each has its own dwell"] * (not even)
    pulses = passes.max() * float(np.median(length[used]))
    lines = np.cumsum(used)[line] - 1, frame[used], row[used], np.diff(edges)
    return Placed(
        kept, row[line], col, None if even else passes / passes.max(), pulses, notes, warnings, *lines
    )


def _marked_lines(time: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> _Lines:
    """A line whose stop marker was lost lasts as long as the others. One that was cut short has no length."""
    end = np.append(stops, len(time))[np.searchsorted(stops, starts, "right")]
    following = np.append(starts[1:], len(time) - 1)
    closed = end <= following
    length = np.where(closed, time[end.clip(max=len(time) - 1)] - time[starts], 0)
    usual = np.median(length[closed]) if closed.any() else 0
    mended = ~closed & (time[following] - time[starts] >= usual)
    # A stop that repeats within a line's time is a bouncing marker, and no line.
    unopened = (np.diff(np.searchsorted(starts, stops)) == 0) & (np.diff(time[stops]) >= usual)
    note = f"{mended.sum():,} lines have no stop marker, and were taken to last as long as the others"
    warning = (
        f"{unopened.sum():,} lines have no start marker, so the rest of their frames lies too high; check the "
        "scanner's marker cables, or choose other frames with --frames A:B"
    )
    return np.where(mended, usual, length), [note] * bool(mended.any()), [warning] * bool(unopened.any())


def _timed_lines(raster: Raster, first: np.ndarray) -> _Lines:
    """With no stop markers, only the header's pixel time tells a line from its flyback."""
    interval = float(np.median(np.diff(first))) if first.size > 1 else 0.0
    if raster.line_time > 0 and (not interval or raster.line_time <= _LONGEST_LINE * interval):
        note = "no line-stop markers, so the header's pixel time ends each line, and the flyback is left out"
        return np.full(first.size, raster.line_time), [note], []
    warning = (
        "there are no line-stop markers and no pixel time that fits them, so each line lasts until the next, and "
        "any flyback is in the last columns; record the line-stop marker, or leave those out with --mask"
    )
    return np.full(first.size, interval), [], [warning]


def _rows(
    raster: Raster, starts: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """From the markers' times: each line's frame, which is −1 for one that cannot be placed, and its row."""
    line, notes = np.arange(starts.size), []
    frame = np.unique(np.searchsorted(changes, starts, "right"), return_inverse=True)[1]
    if raster.rows == 1 or (not changes.size and starts.size > raster.rows):
        frame, row = np.divmod(line, raster.rows)
        return (
            frame,
            row,
            [f"no frame markers, so every {raster.rows} lines make a frame"] * (raster.rows > 1),
        )
    row = line - np.searchsorted(frame, frame)
    if frame.any() and changes[0] > starts[0] and np.sum(frame == 0) < min(raster.rows, np.sum(frame == 1)):
        frame, notes = frame - 1, ["left out the first frame, which the recording joined partway"]
    return frame, row, notes
