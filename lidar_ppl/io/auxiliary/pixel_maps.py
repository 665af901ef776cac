"""Gathers what is known of single pixels: from the flags, else from the instrument file, else from the scan's own."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import Contents
from lidar_ppl.io.auxiliary.images import read_guide, read_map, read_mask
from lidar_ppl.io.auxiliary.instrument_file import read_instrument
from lidar_ppl.io.formats import read_array
from lidar_ppl.measurement.calibrated import Instrument, PixelMaps
from lidar_ppl.measurement.corrections import masked_pixels
from lidar_ppl.measurement.guide import guide_for
from lidar_ppl.measurement.shapes import amounts
from lidar_ppl.measurement.timing import Delays


def word_or_array(given: Any, name: str, axes: int, *words: str) -> Any:
    named = isinstance(given, str | os.PathLike) and given not in words
    return read_array(given, name, axes) if named else given


def instrument_from(given: Any) -> Instrument | None:
    """A tile is given the `PixelMaps` of its window in place of an instrument."""
    if isinstance(given, str | os.PathLike):
        return read_instrument(given)
    if not isinstance(given, Instrument | PixelMaps | None):
        raise InputError(
            f"the instrument is a {type(given).__name__}; give a file, or what lp.calibrate returns"
        )
    return given.instrument if isinstance(given, PixelMaps) else given


def pixel_maps(contents: Contents, size: tuple[int, int], flags: Mapping[str, Any]) -> PixelMaps:
    """`flags` are keywords of `read`."""
    if isinstance(given := flags.get("instrument"), PixelMaps):
        return given
    if instrument := instrument_from(given):
        instrument.check_size(size)

    def image(flag: str, key: str, calibrated: bool) -> Any:
        if flags.get(flag) is not None:
            return read_map(flags[flag], key, size)
        return None if calibrated else contents.get(key)

    mask = contents.get("mask") if flags.get("mask") is None else read_mask(flags["mask"], size)
    offsets = instrument.time_offsets if instrument else None
    own = image("time_offsets", "time_offset", offsets is not None)
    offsets = offsets if own is None else own
    dark = image("dark_counts", "dark_counts", bool(instrument and instrument.dark_rate is not None))
    guide = read_guide(flags.get("guide"))
    if flags.get("guide") is None and "guide" in contents.variables:
        guide = contents.load_masked("guide")
    if isinstance(mask, str) and instrument:
        instrument = instrument.replace(bad_pixels=np.zeros(size, bool))
    return PixelMaps(
        instrument,
        mask if isinstance(mask, str | None) else masked_pixels(mask, size),
        None if offsets is None else Delays.of(offsets, size),
        None if dark is None else amounts(dark, "the dark counts", size),
        None if guide is None else guide_for(size, guide),
        size,
    )
