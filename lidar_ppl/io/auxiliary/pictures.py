"""Reads PNG, JPEG and TIFF pictures with all their bits, turned as a viewer shows them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import check_memory, existing, reading
from lidar_ppl.io.formats import split_address
from lidar_ppl.io.stores import orientation, tiff
from lidar_ppl.io.stores.cf_coding import decode

Picture = Shaped[np.ma.MaskedArray, "row col channel"]

_ENDINGS = ".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff"
_PNG = b"\x89PNG"
_TIFF = b"II", b"MM"


def is_picture(address: str | os.PathLike[str]) -> bool:
    """Return whether FILE[:VAR] is named like a picture. With a variable, it is a part of a TIFF stack."""
    file, name = split_address(address)
    return not name and file.lower().endswith(_ENDINGS)


def read_picture(source: str | os.PathLike[str], as_shown: bool) -> Picture:
    """Return one channel or three. Pixels that are transparent, or marked as having no data, are masked.

    Args:
        as_shown: Whether to apply a TIFF's colour table, and to invert one in which zero is white. Without that its
            values are the stored ones, as a map of numbers needs.
    """
    path = existing(source, "a PNG, JPEG or TIFF file")
    with reading(path, "save it again as PNG or TIFF"):
        with path.open("rb") as file:
            start = file.read(len(_PNG))
        return _from_tiff(path, as_shown) if start.startswith(_TIFF) else _from_other(path, start == _PNG)


def _from_other(path: Path, is_png: bool) -> Picture:
    import imagecodecs
    from PIL import Image

    with Image.open(path, formats=["PNG", "JPEG", "BMP"]) as image:
        if is_png:  # Pillow would cut 16-bit colour to 8 bits.
            values = imagecodecs.png_decode(path.read_bytes())
        else:
            values = np.asarray(image.convert("L" if image.mode in ("1", "L") else "RGB"))
        turn = image.getexif().get(orientation.TAG, 1)
    values = np.atleast_3d(orientation.upright(values, turn))
    if values.shape[2] % 2:
        return _masked(values, False)
    return _masked(values[..., :-1], values[..., -1:] == 0)


def _from_tiff(path: Path, as_shown: bool) -> Picture:
    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    with tiff.opened(path) as file:
        series = tiff.image_series(path, file)[0]
        page, attributes = series.keyframe, tiff.attributes_of(file, series)
        check_memory(path, series.nbytes)
        stored = _on_image_axes(series.asarray(), series)
        # GDAL stores which pixels are valid as a further page.
        masks = [x.asarray() for x in file.pages if x.keyframe.is_mask and x.shape == stored.shape[:2]]
        turn, table = page.tags.valueof(orientation.TAG, 1), page.colormap

    extra = stored.shape[2] - len(page.extrasamples)
    if page.photometric == PHOTOMETRIC.MINISBLACK and not any(page.extrasamples):
        extra = stored.shape[2]  # GDAL and tifffile store the bands of an array in this way.
    values, unseen = stored[..., :extra], np.zeros((*stored.shape[:2], 1), bool)
    if (blank := attributes.pop("_FillValue", None)) is not None:
        blank = values.dtype.type(blank) if values.dtype.kind == "f" else float(blank)
        if as_shown or blank != 0:  # In a map of numbers, zero is an ordinary value.
            unseen |= (values == blank).all(2, keepdims=True)
    for valid in masks:
        unseen |= valid[..., None] == 0
    for at, meaning in enumerate(page.extrasamples if extra < stored.shape[2] else (), extra):
        alpha = stored[..., at, None]
        if meaning != EXTRASAMPLE.UNSPECIFIED:
            unseen |= alpha == 0
        if meaning == EXTRASAMPLE.ASSOCALPHA:  # The colours were multiplied by the opacity.
            values = values * (_white(page) / np.where(alpha == 0, 1, alpha))

    if page.photometric == PHOTOMETRIC.PALETTE and as_shown:
        values = table.T[values[..., 0].astype(np.intp)]
    elif page.photometric == PHOTOMETRIC.MINISWHITE and as_shown:
        values = _white(page) - values.astype(np.float32)
    elif page.photometric == PHOTOMETRIC.SEPARATED and extra == 4:
        paper = _white(page) - values.astype(np.float32)
        values = paper[..., :3] * paper[..., 3:] / _white(page)
    elif page.photometric <= PHOTOMETRIC.PALETTE or page.compression in tiff.JPEG:  # JPEG is decoded to RGB.
        values = decode(values, attributes, str(path))
    else:
        raise InputError(f"{path} has its colours in {page.photometric.name}; save it as grey or RGB")
    if values.shape[2] not in (1, 3):
        raise InputError(
            f"{path} has {values.shape[2]} pages or channels; save one grey or RGB image, or choose a page, as in "
            f"'{path}[0]'"
        )
    return _masked(orientation.upright(values, turn), orientation.upright(unseen, turn))


def _on_image_axes(values: np.ndarray, series: Any) -> Shaped[np.ndarray, "row col channel"]:
    """Planes and pages become channels."""
    row, col = series.axes.index("Y"), series.axes.index("X")
    if series.kind == "shaped" and series.axes == "QYX" and values.shape[2] <= 4 < values.shape[0]:
        row, col = 0, 1  # An array with its colours last was stored with a page for each row.
    values = np.moveaxis(values, (row, col), (0, 1))
    return values.reshape(*values.shape[:2], -1)


def _white(page: Any) -> float:
    return 1.0 if page.dtype.kind == "f" else 2.0**page.bitspersample - 1


def _masked(values: np.ndarray, unseen: np.ndarray | bool) -> Picture:
    return np.ma.masked_array(values, np.broadcast_to(unseen, values.shape))
