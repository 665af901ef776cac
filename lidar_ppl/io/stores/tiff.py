"""TIFF stacks, with one page a bin unless the file or its shape says otherwise."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import Contents, damaged
from lidar_ppl.io.stores import orientation
from lidar_ppl.io.stores.named_axes import LONGEST_BIN, Array, gather
from lidar_ppl.measurement.units import seconds_in

_DIMENSIONS = {"Y": "y", "X": "x", "H": "bin", "C": "channel", "E": "band"}  # tifffile's letters
_LOST_PAGES = re.compile(
    r"corrupt|invalid (page )?offset|missing|failed to (read|reshape)|truncat", re.IGNORECASE
)
JPEG = 6, 7
_GDAL_NODATA = 42113


def open_tiff(path: Path) -> Contents:
    with opened(path) as file:
        series = image_series(path, file)
        first = series[0]
        # Pages that were written one by one are a series each.
        if len(series) > 1 and all((x.shape, x.dtype) == (first.shape[-2:], first.dtype) for x in series):
            shape, load = (len(series), *_shape(first)), partial(_load, path, None)
            stacks = [
                Array(shape, first.dtype, ("", "y", "x"), attributes_of(file, first), load, by_part=False)
            ]
        else:
            stacks = [
                Array(
                    _shape(x),
                    x.dtype,
                    _dimensions(x),
                    attributes_of(file, x),
                    partial(_load, path, at),
                    False,
                )
                for at, x in enumerate(series)
            ]
    return gather(path, {f"stack{at if len(stacks) > 1 else ''}": x for at, x in enumerate(stacks)}, {})


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """tifffile only logs that pages are lost, and goes on with fewer or with zeros."""
    import tifffile

    logger, log = logging.getLogger("tifffile"), BufferingHandler(2**31)
    logger.addHandler(log)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(log)
    if lost := [text for record in log.buffer if _LOST_PAGES.search(text := record.getMessage())]:
        raise damaged(path, lost[0].rpartition("> ")[2])


def image_series(path: Path, file: Any) -> list[Any]:
    """Return the series of pages, without thumbnails and masks if there are others."""
    if not file.series:
        raise damaged(path, "it has no pages")
    return [x for x in file.series if not (x.keyframe.is_reduced or x.keyframe.is_mask)] or file.series


def _upright(series: Any, values: np.ndarray) -> np.ndarray:
    turn = series.keyframe.tags.valueof(orientation.TAG, 1)
    if not {"Y", "X"} <= set(series.axes):
        return values
    return orientation.upright(values, turn, series.axes.index("Y"), series.axes.index("X"))


def _shape(series: Any) -> tuple[int, ...]:
    return _upright(series, np.broadcast_to(0, series.shape)).shape


def _dimensions(series: Any) -> tuple[str, ...]:
    """An array that was saved with its shape alone has its last two axes called Y and X, whatever they are."""
    shape = _shape(series)
    bare = series.kind == "shaped" and "Q" in series.axes
    if bare and not (
        len(shape) == 3 and (shape[0] == max(shape) > shape[2] or shape[0] != shape[1] == shape[2])
    ):
        return ()
    return tuple(_DIMENSIONS.get(letter, "") for letter in series.axes)


def attributes_of(file: Any, series: Any) -> dict[str, Any]:
    """The tags that change what the values mean, under the names that CF gives them."""
    found, imagej = {}, file.imagej_metadata or {}
    if (blank := series.keyframe.tags.valueof(_GDAL_NODATA)) is not None:
        found["_FillValue"] = blank
    if imagej.get("cf") == 0:  # a straight line, which is also how ImageJ stores signed integers
        found |= {"add_offset": imagej.get("c0", 0), "scale_factor": imagej.get("c1", 1)}
    unit = seconds_in(str(imagej.get("tunit", "")))
    if unit and 0 < imagej.get("finterval", 0) * unit < LONGEST_BIN:
        found["bin_width"] = imagej["finterval"] * unit
    return found


def _load(path: Path, number: int | None) -> np.ndarray:
    """One series, or all of them stacked."""
    with opened(path) as file:
        series = image_series(path, file)
        chosen = series if number is None else [series[number]]
        compression = chosen[0].keyframe.compression
        if compression in JPEG:
            raise InputError(f"{path} is compressed with JPEG, which alters counts; save it without loss")
        arrays = [_upright(x, x.asarray()) for x in chosen]
    return np.stack(arrays) if number is None else arrays[0]
