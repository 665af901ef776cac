"""The pixels over which a quantity is measured."""

import re
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.io.auxiliary.images import read_mask
from lidar_ppl.measurement.units import parse_span
from lidar_ppl.results.maps import PIXEL

Mask = Bool[np.ndarray, "row col"]

FORMS = "all, box:ROW:ROW,COL:COL, polygon:ROW,COL/ROW,COL/…, line:ROW,COL/ROW,COL, mask:FILE, sheet:N or class:NAME"
_BETWEEN = re.compile(r"&(?=\s*(?:box|polygon|line|mask|sheet|class):)")  # A file's name may hold & too.


class Region(NamedTuple):
    """
    Attributes:
        name: What the user gave, for messages.
        sheet: The sheet of `layers` whose returns are measured. With None, they are each pixel's strongest.
        line: The two ends of a line, as row and column.
    """

    name: str
    mask: Mask
    sheet: int | None = None
    line: Float[np.ndarray, "2 2"] | None = None

    @classmethod
    def of(cls, given: Any, maps: xr.Dataset) -> Self:
        """From text, a mask, a pair of slices, or a list of those, for the pixels that all of them hold."""
        if isinstance(given, str):
            given = [x.strip() for x in _BETWEEN.split(given)]
        several = isinstance(given, list) and given and not any(isinstance(x, list) for x in given)
        parts = [_one(x, maps) for x in (given if several else [given])]
        if len({x.sheet for x in parts} - {None}) > 1:
            raise InputError(
                "a region holds the returns of one sheet; give each sheet as a region of its own"
            )
        region = cls(
            " & ".join(x.name for x in parts),
            np.all([x.mask for x in parts], 0),
            next((x.sheet for x in parts if x.sheet is not None), None),
            next((x.line for x in parts if x.line is not None), None),
        )
        if not region.mask.any():
            raise InputError(f"the region {region.name} holds no pixel; give a larger one")
        return region


def _one(given: Any, maps: xr.Dataset) -> Region:
    size = maps.sizes["row"], maps.sizes["col"]
    if (
        isinstance(given, tuple)
        and len(given) == 2
        and all(isinstance(x, slice) and not x.step for x in given)
    ):
        given = "box:" + ",".join(f"{x.start or 0}:{'' if x.stop is None else x.stop}" for x in given)
    if not isinstance(given, str):
        return Region("of the mask", _checked(given, size))
    form, _, text = given.partition(":")
    if given == "all":
        return Region(given, np.ones(size, bool))
    if form == "box":
        return Region(given, _box(text, size))
    if form == "polygon":
        from matplotlib.path import Path

        inside = Path(_corners(given, size, 3)).contains_points(np.indices(size).reshape(2, -1).T + 1e-6)
        return Region(given, inside.reshape(size))
    if form == "line":
        ends, mask = _corners(given, size, 2), np.zeros(size, bool)
        if len(ends) > 2:
            raise InputError(f"the region {given} has {len(ends)} points; give a line its two ends")
        along = np.linspace(ends[0], ends[1], 1 + int(np.ceil(np.ptp(ends, axis=0).max())))
        mask[*np.round(along).astype(int).clip(0, np.subtract(size, 1)).T] = True
        return Region(given, mask, line=ends)
    if form == "mask":
        return Region(given, _checked(read_mask(text, size), size))
    if form == "sheet":
        return _sheet(given, maps)
    if form == "class":
        return Region(given, _class(text, maps))
    raise InputError(f"the region is {given!r}; give {FORMS}")


def _checked(given: Any, size: tuple[int, int]) -> Mask:
    mask = np.asarray(given)
    if mask.shape != size or mask.dtype.kind not in "biuf":
        raise InputError(
            f"the region's mask has shape {mask.shape}, but the result has {size[0]} x {size[1]} pixels; give a "
            f"mask of that size, or {FORMS}"
        )
    return np.nan_to_num(mask) != 0


def _box(text: str, size: tuple[int, int]) -> Mask:
    spans = [parse_span(x, "a side of the box") for x in text.split(",")]
    if len(spans) != 2 or any(isinstance(end, str) for span in spans for end in span):
        raise InputError(f"the box is {text!r}; give its rows and its columns, as in box:10:20,30:50")
    ends: Any = [
        (low or 0, length if high is None else high) for (low, high), length in zip(spans, size, strict=True)
    ]
    if np.min(ends) < 0 or (np.max(ends, 1) > size).any():
        raise _outside(f"box:{text}", size)
    mask = np.zeros(size, bool)
    mask[slice(*ends[0]), slice(*ends[1])] = True
    return mask


def _corners(given: str, size: tuple[int, int], fewest: int) -> Float[np.ndarray, "corner 2"]:
    try:
        corners = np.array([x.split(",") for x in given.partition(":")[2].split("/")], float)
    except ValueError:
        corners = np.zeros((0, 0))
    if len(corners) < fewest or corners.shape[1] != 2 or not np.isfinite(corners).all():
        raise InputError(f"the region is {given!r}; give {fewest} points as ROW,COL, with / between them")
    if (corners < -0.5).any() or (corners > size).any():
        raise _outside(given, size)
    return corners


def _outside(given: str, size: tuple[int, int]) -> InputError:
    return InputError(
        f"the region {given} reaches outside the result's {size[0]} rows and {size[1]} columns; give rows first, and "
        "count from 0 in the result's own pixels"
    )


def _sheet(given: str, maps: xr.Dataset) -> Region:
    if "return_sheet" not in maps:
        raise InputError(f"the result has no sheets, and so no {given}; fit it with --model layers")
    sheets, number = maps["return_sheet"].values, given.partition(":")[2].strip()
    if not number.isdecimal() or int(number) not in sheets:
        raise InputError(f"the result has no {given}; lp.sheets and the line Sheets list its sheets")
    return Region(given, (sheets == int(number)).any(-1), int(number))


def _class(name: str, maps: xr.Dataset) -> Mask:
    if "label" not in maps or maps["label"].dims != PIXEL:
        raise InputError(
            f"the result has no classes, and so no class:{name}; fit it with --model classification"
        )
    if name not in (names := [str(x) for x in maps["class_name"].values]):
        raise unknown("class", name, names)
    return maps["label"].values == names.index(name)
