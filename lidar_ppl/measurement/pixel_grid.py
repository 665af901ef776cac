"""Where the pixels of a cropped or binned scan lie in the input's image."""

import json
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError


class PixelAxis(NamedTuple):
    """Of the input's `length` rows or columns, `size` are left: pixel i has its centre at `first + step * i`."""

    length: int
    size: int
    first: float = 0
    step: float = 1

    def centres(self, index: Float[np.ndarray, "*pixel"]) -> Float[np.ndarray, "*pixel"]:
        return self.first + self.step * index

    def cropped(self, kept: range) -> Self:
        return self._replace(
            size=len(kept), first=self.first + self.step * kept[0], step=self.step * kept.step
        )

    def binned(self, factor: int) -> Self:
        first = self.first + self.step * (factor - 1) / 2
        return self._replace(size=self.size // factor, first=first, step=self.step * factor)

    def split(self, factor: int) -> Self:
        first = self.first - self.step * (factor - 1) / (2 * factor)
        return self._replace(size=self.size * factor, first=first, step=self.step / factor)


class PixelGrid(NamedTuple):
    """`merged` says whether a pixel is the sum of several of the input's."""

    rows: PixelAxis
    cols: PixelAxis
    merged: bool = False

    @classmethod
    def whole(cls, rows: int, cols: int) -> Self:
        return cls(PixelAxis(rows, rows), PixelAxis(cols, cols))

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        return cls(PixelAxis(**stored["rows"]), PixelAxis(**stored["cols"]), stored["merged"])

    def to_json(self) -> str:
        return json.dumps({"rows": self.rows._asdict(), "cols": self.cols._asdict(), "merged": self.merged})

    @property
    def size(self) -> tuple[int, int]:
        return self.rows.size, self.cols.size

    @property
    def input_size(self) -> tuple[int, int]:
        return self.rows.length, self.cols.length

    def cropped(self, rows: range, cols: range) -> tuple[Self, str]:
        """The new grid, and a note that says so."""
        spans = [f"{x.start}:{x[-1] + 1}" + f":{x.step}" * (x.step > 1) for x in (rows, cols)]
        note = (
            f"cropped to rows {spans[0]} and columns {spans[1]} of {self.rows.size} x {self.cols.size} pixels"
        )
        return self._replace(rows=self.rows.cropped(rows), cols=self.cols.cropped(cols)), note

    def binned(self, block: tuple[int, int]) -> tuple[Self, list[str]]:
        """The new grid, and a note on any pixels that are left over."""
        (rows, cols), (down, across) = self.size, block
        if down > rows or across > cols:
            raise InputError(
                f"cannot bin {rows} x {cols} pixels in blocks of {down} x {across}; choose a smaller block, as in "
                f"--bin-pixels {min(down, rows)}x{min(across, cols)}"
            )
        ends = {"row": rows % down, "column": cols % across}
        left = " and ".join(f"{number} {name}{'s' * (number > 1)}" for name, number in ends.items() if number)
        grid = self._replace(rows=self.rows.binned(down), cols=self.cols.binned(across), merged=True)
        return grid, [f"dropped {left} at the end, too few for a block of pixels"] * bool(left)


def cut_maps(grid: PixelGrid | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that are maps of the input's whole image, cut to the pixels that are left."""
    if grid is None or grid.size == grid.input_size:
        return {}
    maps = {name: x for name, x in options.items() if getattr(x, "shape", None) == grid.input_size}
    if maps and grid.merged:
        raise InputError(
            f"{next(iter(maps))} is a map of the input's pixels, which --bin-pixels cannot merge; give one number, "
            f"or a map of the {grid.rows.size} x {grid.cols.size} binned pixels"
        )
    index = np.ix_(*(axis.centres(np.arange(axis.size)).astype(int) for axis in (grid.rows, grid.cols)))
    return {name: np.asarray(value)[index] for name, value in maps.items()}


def indexed(index: Any, size: tuple[int, int]) -> tuple[range, range]:
    """The rows and columns of `scan[index]`, by NumPy's rules."""
    parts = index if isinstance(index, tuple) else (index,)
    if len(parts) > 2:
        raise InputError(
            "a scan takes two indices, as in scan[10:50, :]; choose bins with gate(), and bands with band()"
        )
    rows, cols, *_ = *parts, slice(None), slice(None)
    return _kept(rows, size[0], "rows"), _kept(cols, size[1], "columns")


def _kept(index: Any, length: int, name: str) -> range:
    whole = isinstance(index, numbers.Integral) and not isinstance(index, bool)
    try:
        kept = range(length)[slice(index, index + 1 or None) if whole else index]
    except (TypeError, ValueError, IndexError):
        kept = None
    if not isinstance(kept, range) or kept.step < 0:
        raise InputError(
            f"a scan's {name} are chosen by a whole number or a rising slice, as in scan[10:50, 3]; for any other "
            "pixels use take()"
        )
    if not kept:
        raise InputError(f"the index {index} keeps none of the scan's {name}; choose some within 0:{length}")
    return kept
