"""PicoQuant's .bin: an image of histograms, as SymPhoTime exports it."""

import math
from pathlib import Path

import numpy as np

from lidar_ppl.io.arrays.recordings import Choice, Curve, choose_curve
from lidar_ppl.io.arrays.variables import check_memory, damaged
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import full_shape

_HEADER = np.dtype(
    [("cols", "<u4"), ("rows", "<u4"), ("pixel_um", "<f4"), ("bins", "<u4"), ("bin_ns", "<f4")]
)
_COUNT = np.dtype("<u4")
_LONGEST_AXIS = 2**16
_BIN_NS = 1e-4, 1e5


def is_bin(path: Path) -> bool:
    """The format has no signature: its header must account for its size, or be plausible in a file named .bin."""
    if path.stat().st_size < _HEADER.itemsize:
        return False
    shape, bin_ns = _header(path)
    if min(shape) < 1:
        return False
    plausible = max(shape) <= _LONGEST_AXIS and _BIN_NS[0] <= bin_ns <= _BIN_NS[1]
    return path.stat().st_size == _size(shape) or (plausible and path.suffix.lower() == ".bin")


def read_bin(path: Path, choice: Choice) -> Scan:
    choice.refuse(path, "var", "frames", "axes", "pixels")
    if (size := path.stat().st_size) < _HEADER.itemsize:
        raise damaged(path, f"it has {size} bytes")
    shape, bin_ns = _header(path)
    if size != _size(shape):
        claim = " x ".join(map(str, shape))
        raise damaged(path, f"it has {size:,} bytes, where a PicoQuant .bin of {claim} has {_size(shape):,}")
    full_shape(shape)
    check_memory(path, size)
    counts = np.fromfile(path, _COUNT, offset=_HEADER.itemsize).reshape(shape)
    width = bin_ns / 1e9 if _BIN_NS[0] <= bin_ns <= _BIN_NS[1] else None
    return choose_curve(path, [Curve(counts, width)], choice).as_scan()


def _header(path: Path) -> tuple[tuple[int, int, int], float]:
    fields = np.fromfile(path, _HEADER, 1)[0]
    # By way of its shortest decimal, a single-precision 0.1 stays 0.1.
    return (int(fields["rows"]), int(fields["cols"]), int(fields["bins"])), float(str(fields["bin_ns"]))


def _size(shape: tuple[int, ...]) -> int:
    return _HEADER.itemsize + _COUNT.itemsize * math.prod(shape)
