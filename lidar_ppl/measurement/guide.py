"""A camera image that is registered to a scan. Each of the scan's pixels spans a whole block of the camera's."""

from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.window import Window

Guide = Float[np.ndarray, "guide_row guide_col channel"]
Size = tuple[int, ...]


def guide_for(size: Size, image: Any) -> Guide:
    """With one channel or three. An alpha channel, and a mask, mark the pixels that were not seen."""
    given = np.ma.asanyarray(image)
    if given.dtype.kind not in "biuf":
        raise InputError(f"the guide holds {given.dtype}; give an image of real numbers")
    values = np.ma.filled(given.astype(np.float32), np.nan)
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim == 3 and values.shape[0] == 3 and values.shape[2] > 4:
        values = np.moveaxis(values, 0, -1)
    if values.ndim != 3 or not 1 <= values.shape[2] <= 4:
        raise InputError(
            f"the guide has shape {given.shape}; give a grey image, or one on (row, col, 3 colours)"
        )
    if not values.size or np.any(np.remainder(values.shape[:2], size[:2])):
        raise InputError(
            f"the guide has {values.shape[0]} x {values.shape[1]} pixels, which is no whole multiple of the scan's "
            f"{size[0]} x {size[1]}; crop or resample it to the scan's field of view, or leave it out with --guide none"
        )
    if values.shape[2] % 2 == 0:
        values = np.where(values[..., -1:] > 0, values[..., :-1], np.nan)
    if np.isinf(values).any():
        raise InputError(
            "the guide has infinite values; mark the pixels that the camera did not see with NaN"
        )
    return np.where(np.isnan(values).any(-1, keepdims=True), np.float32(np.nan), values)


def factors(guide: Guide, size: Size) -> tuple[int, int]:
    """The camera's pixels in one of the scan's, down and across."""
    return guide.shape[0] // size[0], guide.shape[1] // size[1]


def in_pixels(
    image: Shaped[Any, "fine_row fine_col ..."], size: Size
) -> Shaped[Any, "row col down across ..."]:
    down, across = factors(image, size)
    return image.reshape(size[0], down, size[1], across, *image.shape[2:]).swapaxes(1, 2)


def within(guide: Guide, size: Size, window: Window) -> Guide:
    blocks = window.of(in_pixels(guide, size)).swapaxes(1, 2)
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], -1, guide.shape[2])


def at_pixels(guide: Guide, size: Size) -> Float[np.ndarray, "row col channel"]:
    """The mean of what was seen in each block."""
    blocks = in_pixels(guide, size)
    seen = np.isfinite(blocks).sum((2, 3))
    return np.where(seen > 0, np.nansum(blocks, (2, 3)) / seen.clip(1), np.nan).astype(np.float32)


def shifted(guide: Guide, down: int, across: int) -> Guide:
    """Moved by so many of its pixels. Nothing is known of what comes in at the border."""
    moved = np.roll(guide, (down, across), (0, 1))
    row, col = (np.arange(length) - shift for length, shift in zip(guide.shape, (down, across), strict=False))
    moved[(row < 0) | (row >= row.size)] = moved[:, (col < 0) | (col >= col.size)] = np.nan
    return moved


def colours(guide: Guide) -> Float[np.ndarray, "row col 3"]:
    """From 0 to 1. An image that is neither that already nor of 8 bits is scaled by its brightest parts."""
    seen = guide[np.isfinite(guide)]
    most = seen.max(initial=0)
    eight_bits = 1 < most <= 255 and np.all(seen == np.round(seen))
    white = 1 if most <= 1 else 255 if eight_bits else np.percentile(seen, 99.5).clip(1e-30)
    return np.broadcast_to(guide / white, (*guide.shape[:2], 3)).clip(0, 1).astype(np.float32)
