"""The reading flags that keep part of an image or of its photons: --crop, --bin-pixels and --thin."""

import numbers
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.calibrated import PixelMaps
from lidar_ppl.measurement.calibration.preparing import screened
from lidar_ppl.measurement.pixel_binning import Block, parse_block
from lidar_ppl.measurement.pixel_grid import PixelGrid
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import parse_span
from lidar_ppl.measurement.window import Window

Span = tuple[int, int | None]
_ROUGH_WIDTH = (
    0.01  # of the window: stands in for an unknown response, to tell a return from a flat background
)


class Selection(NamedTuple):
    """The flags, checked as far as they can be before the file is read."""

    crop: tuple[Span, Span] | None
    block: Block
    share: float
    seed: int

    @classmethod
    def of(cls, crop: Any, bin_pixels: Any, thin: Any, thin_seed: Any) -> Self:
        if thin is None and thin_seed is not None:
            raise InputError(
                "--thin-seed chooses the photons that --thin keeps; add --thin SHARE, or drop it"
            )
        return cls(
            None if crop is None else _parse_crop(crop),
            parse_block(1 if bin_pixels is None else bin_pixels),
            1.0 if thin is None else checks.number(0, 1, above=True)("the share for --thin", thin),
            0 if thin_seed is None else checks.whole(0)("the seed for --thin", thin_seed),
        )

    @classmethod
    def among(cls, flags: Mapping[str, Any]) -> Self:
        """From keywords of `read`."""
        return cls.of(*map(flags.get, ("crop", "bin_pixels", "thin", "thin_seed")))

    def kept(self, size: tuple[int, int]) -> tuple[range, range]:
        """The rows and columns of the crop."""
        spans = zip(self.crop or ((0, None), (0, None)), size, strict=True)
        rows, cols = (range(low, length if high is None else high) for (low, high), length in spans)
        if not all(0 <= x.start < x.stop <= length for x, length in zip((rows, cols), size, strict=True)):
            raise InputError(
                f"the crop {rows.start}:{rows.stop},{cols.start}:{cols.stop} is not a part of the image; choose rows "
                f"and columns within 0:{size[0]},0:{size[1]}"
            )
        return rows, cols

    def grid(self, size: tuple[int, int]) -> tuple[PixelGrid, list[str]]:
        """What is left of an image of this size, with notes on the pixels that are lost."""
        grid, notes = PixelGrid.whole(*size), []
        if self.crop:
            grid, note = grid.cropped(*self.kept(size))
            notes.append(note)
        grid, left_over = (grid, []) if self.block == (1, 1) else grid.binned(self.block)
        return grid, notes + left_over

    def source(self, window: Window, size: tuple[int, int]) -> Window:
        """The input's pixels that make up a window of what is left."""
        rows, cols = (
            tuple(slice(kept.start + side * x.start, kept.start + side * x.stop) for x in runs)
            for runs, kept, side in zip(window, self.kept(size), self.block, strict=True)
        )
        return Window(rows, cols)

    def cropped(self, scan: Scan, maps: PixelMaps) -> tuple[Scan, PixelMaps]:
        """The scan and its maps, which are of the whole image."""
        if self.crop is None:
            return scan, maps
        size = scan.rows, scan.cols
        return scan[self._index(size)], self.cropped_maps(maps, size)

    def cropped_maps(self, maps: PixelMaps, size: tuple[int, int]) -> PixelMaps:
        rows, cols = self._index(size)
        maps = maps.within(Window((rows,), (cols,)))
        if isinstance(maps.mask, np.ndarray) and maps.mask.all():
            raise InputError(
                "the mask leaves out every pixel of the crop; choose another crop, or --mask none"
            )
        return maps

    def reduced(self, scan: Scan) -> Scan:
        """Binned and thinned. Pile-up is undone first, since it acts on each pixel's own photons."""
        if self.block != (1, 1) or self.share != 1:
            scan = scan.without_pile_up()
        if self.block != (1, 1):
            # A hot or dead pixel could no longer be found within its block.
            response = scan.response or Response.gaussian(max(1.0, _ROUGH_WIDTH * scan.bins))
            scan = screened(scan.replace(response=response)).replace(response=scan.response)
            scan = scan.bin_pixels(self.block)
        if self.share == 1:
            return scan
        # Each frame and tile needs random numbers of its own, and so does a later split of these photons.
        seed = zlib.crc32(scan.pixel_photons().astype("<i8").tobytes(), self.seed)
        return scan.thin(self.share, seed).replace(dwell=self.share * scan.exposure())

    def _index(self, size: tuple[int, int]) -> tuple[slice, slice]:
        rows, cols = self.kept(size)
        return slice(rows.start, rows.stop), slice(cols.start, cols.stop)


def _parse_crop(crop: Any) -> tuple[Span, Span]:
    refusal = InputError(
        f"the crop is {crop!r}; give a run of rows and one of columns, in whole pixels, as in --crop 10:50,0:64"
    )
    parts = crop.split(",") if isinstance(crop, str) else crop
    if not isinstance(parts, tuple | list | np.ndarray) or len(parts) != 2:
        raise refusal
    spans: list[Any] = []
    for part in parts:
        ends = (part.start, part.stop) if isinstance(part, slice) and part.step in (None, 1) else part
        try:
            low, high = parse_span(ends, "the crop")
        except ValueError:
            raise refusal from None
        if not all(isinstance(end, numbers.Integral | None) for end in (low, high)):
            raise refusal
        spans.append((int(low or 0), None if high is None else int(high)))
    return spans[0], spans[1]
