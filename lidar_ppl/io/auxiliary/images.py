"""Reads a guide, a mask or a map of numbers: from a picture, a table of text, or a file of arrays."""

import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import unmasked
from lidar_ppl.io.auxiliary.pictures import is_picture, read_picture
from lidar_ppl.io.formats import format_of, read_array, split_address
from lidar_ppl.io.text.headings import role_of
from lidar_ppl.io.text.table import Table, read_table

Size = tuple[int, int]


def read_guide(given: Any) -> Any:
    """Take a picture's file, FILE[:VAR], or the array itself. The word none gives None."""
    if not isinstance(given, str | os.PathLike):
        return given
    if given == "none":
        return None
    return read_picture(given, as_shown=True) if is_picture(given) else read_array(given, "guide", 2)


def read_map(given: Any, name: str, size: Size) -> Any:
    """Return a number for each pixel, with NaN where one is missing. `name` is the usual one of its variable."""
    if not isinstance(given, str | os.PathLike):
        return given
    if is_picture(given):
        if os.fspath(given).lower().endswith((".jpg", ".jpeg")):
            raise InputError(f"{given} is compressed with JPEG, which alters values; save it as PNG or TIFF")
        picture = unmasked(read_picture(given, as_shown=False))
        if (np.ptp(picture, axis=2) > 0).any():
            raise InputError(
                f"{given} is in colour, so it holds no values of {name}; save them as a grey image"
            )
        return picture[..., 0]
    return (
        _from_table(given, read_table(os.fspath(given)), size)
        if _is_text(given)
        else read_array(given, name, 2)
    )


def read_mask(given: Any, size: Size) -> Any:
    """As `read_map`. A picture may be in any one colour on black, and a table may list the pixels."""
    if not isinstance(given, str | os.PathLike) or given == "none":
        return given
    if is_picture(given):
        return _painted(given)
    if not _is_text(given):
        return read_array(given, "mask", 2)
    table = read_table(os.fspath(given))
    if sorted(map(role_of, table.headings)) == ["col", "row"]:
        table = Table([*table.headings, "mask"], np.c_[table.values, np.ones(len(table.values))], ())
    values = _from_table(given, table, size)
    return np.nan_to_num(values) if _lists_pixels(table) else values


def _is_text(address: str | os.PathLike[str]) -> bool:
    file, name = split_address(address)
    return not name and format_of(file) == "text"


def _painted(path: str | os.PathLike[str]) -> Bool[np.ndarray, "row col"]:
    """Return the pixels that are not black, and those that are transparent."""
    picture = read_picture(path, as_shown=False)
    values, unseen = np.ma.getdata(picture), np.ma.getmaskarray(picture).any(2)
    unseen |= np.isnan(values).any(2)
    painted = values.any(2) & ~unseen
    if len(np.unique(values[painted], axis=0)) > 1:
        raise InputError(
            f"the mask {path} has several shades or colours; save it as PNG or TIFF, in white for the pixels to "
            "leave out and in black for the rest"
        )
    if unseen.any() and (painted | unseen).all():
        raise InputError(
            f"the mask {path} has one colour on a transparent ground, and either may be the pixels to leave out; "
            "save those in white on black"
        )
    return painted | unseen


def _lists_pixels(table: Table) -> bool:
    return len(table.headings) == 3 and {"row", "col"} <= set(map(role_of, table.headings))


def _from_table(path: Any, table: Table, size: Size) -> Float[np.ndarray, "row col"]:
    """The table is the image, perhaps with its rows and columns numbered, or it has a line for each pixel."""
    values = table.values
    if _lists_pixels(table):
        roles = list(map(role_of, table.headings))
        places = [roles.index("row"), roles.index("col")]
        index = values[:, places]
        if not ((index % 1 == 0) & (index >= 0) & (index < size)).all():
            raise InputError(
                f"{path} lists pixels with no place, or outside the image of {size[0]} x {size[1]}; count rows and "
                "columns from 0"
            )
        image = np.full(size, np.nan)
        image[tuple(index.astype(np.intp).T)] = np.delete(values, places, 1)[:, 0]
        return image
    if len(values) == size[0] + 1 and _counts_up(values[0, -size[1] :]):
        values = values[1:]
    if values.shape[1] == size[1] + 1 and _counts_up(values[:, 0]):
        values = values[:, 1:]
    return values


def _counts_up(line: Shaped[np.ndarray, "place"]) -> bool:
    return line[0] in (0, 1) and bool((np.diff(line) == 1).all())
