"""From an array of cells, each with the arrival times of one pixel, to a scan."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.layout import arrange
from lidar_ppl.io.arrays.recordings import Gate
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.response import MOST_BINS
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole

# So small a share of the photons may not make the window so many times longer.
_STRAYS, _STRETCH = 1e-3, 100


class Ticks(NamedTuple):
    """Each arrival's histogram and tick, in a scan of (rows, cols, bands); and what was assumed."""

    owner: stacks.Indices
    time: np.ndarray
    size: Sequence[int]
    notes: tuple[str, ...]


def from_cells(
    cells: np.ndarray,
    axes: str | Sequence[str] | None,
    pixels: str | Sequence[int] | None,
    order: Literal["C", "F"],
    window: Gate,
) -> Scan:
    """A tick is a bin, and counts from zero however late the recording starts.

    Args:
        axes: The cells' own, which have no "bin".
        window: The ticks that were recorded. An end that is None is taken from the photons.
    """
    owner, time, size, notes = cell_ticks(cells, axes, pixels, order)
    scan = from_ticks(owner, time, None, size, window)
    return scan.replace(notes=(*notes, *scan.notes))


def cell_ticks(
    cells: np.ndarray,
    axes: str | Sequence[str] | None,
    pixels: str | Sequence[int] | None,
    order: Literal["C", "F"],
) -> Ticks:
    if axes is None:
        listed = pixels is not None and cells.size == max(cells.shape)
        cells, axes = (cells.ravel(), "pixel") if listed else (cells, ["row", "col", "band"][: cells.ndim])
    names = [*(axes.split(",") if isinstance(axes, str) else axes), "bin"]
    cells, notes = arrange(cells[..., None], names, pixels, order, trusted=True)
    lists = [_times(cell) for cell in cells.ravel()]
    _refuse_histograms(lists)
    owner = np.repeat(np.arange(cells.size), [len(times) for times in lists])
    return Ticks(owner, np.concatenate(lists), cells.shape[:3], ("cells taken as arrival times", *notes))


def from_ticks(
    owner: stacks.Indices,
    time: np.ndarray,
    photons: stacks.Indices | None,
    size: Sequence[int],
    window: Gate,
) -> Scan:
    """From each arrival's histogram and tick, in a scan of (rows, cols, bands)."""
    (start, stop, *_), notes = tick_window(time, window)
    assert start is not None
    assert stop is not None
    time = time.astype(np.int64)
    inside = (time >= start) & (time < stop)
    cell, weights = (
        (owner * (stop - start) + time - start)[inside],
        None if photons is None else photons[inside],
    )
    if not inside.all():
        notes.append(
            f"left out {np.sum(~inside if photons is None else photons[~inside]):,} photons outside the gate"
        )
    histograms = stacks.from_flat(cell, weights, math.prod(size), stop - start)
    return Scan(histograms, size[0], size[1], start=start, notes=tuple(notes), settled=("window",))


def tick_window(time: np.ndarray, window: Gate) -> tuple[Gate, list[str]]:
    """Return the ticks to read, with a note if an end that is None had to be taken from the photons."""
    check_whole(time, "the arrival times", "give them as whole ticks, whose length is --bin-width")
    if window.reversed and window.stop is None:
        raise InputError(
            "--reversed counts depths back from the timer's last tick, which a file of arrival times does not state; "
            "give the ticks of the timer's range or of the laser's period, as in --gate 0:1024"
        )
    time = time.astype(np.int64)
    start, stop = _window(time, window.start, window.stop)
    note = f"recorded from tick {start} to {stop - 1}, going by the photons (--gate changes that)"
    if window.piled_up and time.size:
        start, stop = _widened(time, start, stop)
    return Gate(start, stop), [note] if None in (window.start, window.stop) else []


def _widened(time: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    """Extend the window to the photons outside it, on each side that has more than a few strays."""
    low, high = np.quantile(time, [_STRAYS, 1 - _STRAYS], method="nearest")
    reach, room = _STRETCH * (high - low + 1), (MOST_BINS - (stop - start)) // 2
    earliest = time.min(where=time >= max(low - reach, start - room), initial=start)
    latest = time.max(where=time < min(high + reach, stop + room), initial=stop - 1)
    return int(earliest) if low < start else start, int(latest) + 1 if high >= stop else stop


def _times(cell: object) -> np.ndarray:
    values = np.asarray(cell)
    if values.size and (values.dtype.kind not in "iuf" or values.size != max(values.shape, default=1)):
        raise InputError(
            f"a cell holds {values.dtype} of shape {values.shape}; give each cell one list of arrival times, or none"
        )
    return values.ravel() if values.size else np.zeros(0, np.uint8)


def _refuse_histograms(lists: list[np.ndarray]) -> None:
    """Counts by bin are equally long in every cell, and mostly near zero. A fixed number of photons is not both."""
    length = len(lists[0])
    if length >= 16 and all(len(times) == length for times in lists):
        sample = np.concatenate(lists[:: max(1, len(lists) // 1000)])
        if np.median(sample) < min(length / 8, sample.max(initial=0) / 4) or not sample.any():
            raise InputError(
                f"every cell holds {length} numbers, most of them small, which looks like histograms and not arrival "
                "times; save the counts as one array of rows x columns x bins"
            )


def _window(time: np.ndarray, start: int | None, stop: int | None) -> tuple[int, int]:
    if None in (start, stop):
        if not time.size:
            raise InputError("every cell is empty; give the ticks that were recorded, as in --gate 0:1000")
        low, high = np.quantile(time, [_STRAYS, 1 - _STRAYS], method="nearest")
        margins = (low - time.min()) * (start is None), (time.max() - high) * (stop is None)
        if max(margins) > _STRETCH * (high - low + 1):
            raise InputError(
                f"nearly all arrival times lie from {low:.0f} to {high:.0f}, but a few from {time.min()} to "
                f"{time.max()}; give the ticks that were recorded with --gate A:B"
            )
    start, stop = int(time.min()) if start is None else start, int(time.max()) + 1 if stop is None else stop
    if not 0 <= start < stop <= start + MOST_BINS:
        raise InputError(
            f"the window would be ticks {start}:{stop}; choose 1 to {MOST_BINS:,} of them with --gate A:B"
        )
    return start, stop
