"""Puts the axes of an array of counts in the order (row, col, band, bin)."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from lidar_ppl._util.errors import InputError

_AXES = ("row", "col", "band", "bin")
_LONG, _FEWEST_BINS_FIRST = 4, 128  # a first axis so many times the others, and so long, is time


def arrange(
    counts: np.ndarray,
    axes: str | Sequence[str] | None,
    pixels: str | Sequence[int] | None,
    order: Literal["C", "F"],
    trusted: bool,
) -> tuple[np.ndarray, list[str]]:
    """The counts as `Scan.from_counts` takes them, and what was assumed.

    Args:
        axes: The array's axes by name. "pixel" is a flattened image, whose size `pixels` gives. In a sequence,
            an empty name is one to be inferred.
        order: How such an image was flattened.
        trusted: The file follows the documented layout, so a cube's axes need no guess.
    """
    shown = " x ".join(map(str, counts.shape))
    size = None if pixels is None else parse_pixels(pixels)
    if axes is None and counts.ndim == 2 and 1 in counts.shape and size is None:
        counts = counts.ravel()
    names, notes = name_axes(counts.shape, axes, size, trusted)

    if "pixel" in names:
        at = names.index("pixel")
        if size is None or size[0] * size[1] != counts.shape[at]:
            raise InputError(
                f"the counts have {counts.shape[at]} pixels; give an image size with that product, as in "
                f"--pixels 1x{counts.shape[at]}"
            )
        names[at : at + 1] = ["row", "col"] if order == "C" else ["col", "row"]
        counts = counts.reshape(
            *counts.shape[:at], *(size if order == "C" else size[::-1]), *counts.shape[at + 1 :]
        )
        notes.append(
            f"pixels taken {'row by row' if order == 'C' else 'column by column, as MATLAB stores them'}"
        )
    missing = [name for name in _AXES if name not in names]
    counts = counts[(..., *[None] * len(missing))].transpose(
        [[*names, *missing].index(name) for name in _AXES]
    )
    if size is not None and counts.shape[:2] != size:
        raise InputError(f"--pixels does not match counts of {shown}; drop it, or name the axes with --axes")
    return counts, notes


def name_axes(
    shape: tuple[int, ...], axes: str | Sequence[str] | None, size: tuple[int, int] | None, trusted: bool
) -> tuple[list[str], list[str]]:
    """The names as they were given or else guessed, and what was assumed."""
    shown = " x ".join(map(str, shape))
    if axes is None or (not isinstance(axes, str) and not any(axes)):
        names = _guess(shape, shown, size, trusted)
        return names, [_taken_as(names)] * (len(shape) > 1 and not trusted)
    names, notes = split_axes(axes), []
    if not isinstance(axes, str) and "" in names and len(names) == len(shape):
        names = _completed(names, shape, shown, size, trusted)
        notes.append(_taken_as(names))
    allowed = {"pixel", "band", "bin"} if "pixel" in names else set(_AXES)
    if len(set(names)) != len(names) or len(names) != len(shape) or not {"bin"} <= set(names) <= allowed:
        raise InputError(
            f"the axes {','.join(names)} do not fit counts of {shown}; name each of their {len(shape)} "
            "axes once, from row, col (or pixel for both), band and bin"
        )
    return names, notes


def _taken_as(names: list[str]) -> str:
    return f"axes taken as {', '.join(names)} (--axes changes that)"


def _completed(
    known: list[str], shape: tuple[int, ...], shown: str, size: tuple[int, int] | None, trusted: bool
) -> list[str]:
    """The axes with no known name take the places that the others leave."""
    unknown = known.count("")
    if "bin" in known or unknown == 1:
        flat = "pixel" in known or (unknown == 1 and not {"row", "col"} & set(known))
        places = ("bin", "pixel", "band") if flat else ("bin", "row", "col", "band")
        left = iter([name for name in places if name not in known])
        names = [name or next(left, "") for name in known]
    else:
        names = _guess(shape, shown, size, trusted)
    if not all(name and own in ("", name) for own, name in zip(known, names, strict=True)):
        raise InputError(
            f"the counts are {shown}, and the file's names tell only some axes ({', '.join(x or '?' for x in known)}); "
            "name them all, as in --axes bin,row,col, or choose one element of an axis, as in --var 'NAME[0]'"
        )
    return names


def matrix_axes(shape: tuple[int, ...], axes: str | Sequence[str] | None, pixels: Any) -> list[str]:
    """The names of a matrix's two axes, of which one is "bin"."""
    if axes is None:
        if pixels is None and 1 in shape:
            return ["col", "bin"] if shape[0] == 1 else ["bin", "col"]
        return _guess(
            shape, " x ".join(map(str, shape)), None if pixels is None else parse_pixels(pixels), False
        )
    names = split_axes(axes)
    if len(names) != 2 or names.count("bin") != 1:
        raise InputError(f"the axes {','.join(names)} do not fit a matrix; give pixel,bin or bin,pixel")
    return names


def parse_pixels(pixels: str | Sequence[int]) -> tuple[int, int]:
    """
    >>> parse_pixels("64x48")
    (64, 48)
    """
    parts = [str(part).strip() for part in (pixels.lower().split("x") if isinstance(pixels, str) else pixels)]
    if len(parts) != 2 or not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise InputError(f"the image size is {pixels!r}; give rows and columns, as in 256x256")
    return int(parts[0]), int(parts[1])


def split_axes(axes: str | Sequence[str]) -> list[str]:
    return [name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes)]


def _guess(shape: tuple[int, ...], shown: str, size: tuple[int, int] | None, trusted: bool) -> list[str]:
    if len(shape) == 2:
        fitting = [at for at in (0, 1) if size is not None and shape[at] == size[0] * size[1]]
        if len(fitting) != 1:
            raise InputError(
                f"the counts are a matrix of {shown}, and it is not clear which side is the pixels; give the "
                "image size, as in --pixels 64x64, and for a square matrix or a line --axes pixel,bin or col,bin"
            )
        return ["bin", "pixel"] if fitting[0] else ["pixel", "bin"]
    if len(shape) == 3 and not trusted:
        narrow, wide = sorted(shape[1:])
        if shape[0] >= max(_LONG * wide, _FEWEST_BINS_FIRST) and wide <= 2 * narrow:
            return ["bin", "row", "col"]
        if shape[0] != narrow == wide:
            raise InputError(
                f"the counts are {shown}, so time may be the first axis; say which it is with --axes bin,row,col "
                "or --axes row,col,bin"
            )
    usual = {1: ["bin"], 3: ["row", "col", "bin"], 4: list(_AXES)}
    if len(shape) not in usual:
        raise InputError(
            f"the counts have {len(shape)} axes; give (bins), (rows, cols, bins) or (rows, cols, bands, bins)"
        )
    return usual[len(shape)]
