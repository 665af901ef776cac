"""Fits one bank of fog, amounts[pixel] · shape[bin], by turns. The returns of surfaces inside it are masked."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from lidar_ppl.measurement.calibration.amounts import smoothed
from lidar_ppl.measurement.calibration.blocks import (
    WIDEST_RETURN,
    Blocks,
    Image,
    Mask,
    by_pixel,
    exceeds,
    in_blocks,
    later,
    reached,
    with_neighbours,
)

Table = Float[np.ndarray, "row col cell"]
Free = Bool[np.ndarray, "row col cell"]
Curve = Float[np.ndarray, "bin"]

RAISED = 1.2  # An excess of a smaller factor may be a ripple of the timer, or an error in a shape.
# If nothing is seen through it, a peak of up to so many widths of the response is a surface.
_WIDEST_TARGET = 6.0
_WALL = 1.5  # A narrow peak of more than this many times the fog is a wall inside it.
_LEFT = 0.1  # A bank may leave this share of the deviance that it explains.
_MARGIN = 2  # A bank's thin edge is followed for so many blocks beyond those in which it shows.
_ROUNDS = 3


class _Place(NamedTuple):
    """The photons around a bank. The tables have the cells of its `span` alone.

    Attributes:
        covered: The blocks and cells to which the bank may reach.
        core: The pixels of the blocks in which it shows.
        pixel, time, photons, entry: The entries that are covered, and their flat index in the tables.
    """

    blocks: Blocks
    span: slice
    covered: Mask
    core: Bool[np.ndarray, "row col"]
    pixel: Int[np.ndarray, "entry"]
    time: Int[np.ndarray, "entry"]
    photons: Int[np.ndarray, "entry"]
    entry: Int[np.ndarray, "entry"]
    counts: Table
    background: Table

    @classmethod
    def around(cls, blocks: Blocks, shown: Mask) -> Self:
        cells, core = np.flatnonzero(shown.any((0, 1))), by_pixel(shown.max(-1), blocks.scan)
        margin = 2 + cells.size // 4
        span = slice(max(cells[0] - margin, 0), min(cells[-1] + margin + 1, blocks.shape.size))
        covered = np.zeros(shown.shape, bool)
        covered[ndimage.maximum_filter(shown.any(-1), 2 * _MARGIN + 1), span] = True
        pixel, time, photons = (
            x[covered.ravel()[blocks.place]] for x in (blocks.pixel, blocks.time, blocks.photons)
        )
        background = (blocks.pixel_background()[..., None] * blocks.shape[span]).astype(np.float32)
        entry = pixel * background.shape[-1] + time // blocks.step - span.start
        counts = np.bincount(entry, photons, background.size).reshape(background.shape).astype(np.float32)
        return cls(blocks, span, covered, core, pixel, time, photons, entry, counts, background)

    @property
    def bins(self) -> slice:
        return slice(self.span.start * self.blocks.step, self.span.stop * self.blocks.step)

    def table(self, mask: Mask) -> Free:
        return by_pixel(mask[..., self.span], self.blocks.scan)

    def in_cells(self, shape: Curve) -> Float[np.ndarray, "cell"]:
        return np.bincount(np.arange(shape.size) // self.blocks.step, shape)[self.span].astype(np.float32)

    def over_time(self, amounts: Image, weight: Image, free: Free) -> tuple[Curve, Curve]:
        """Return the weighted sums, in the span's bins, of the photons above the background and of the amounts."""
        scan, step = self.blocks.scan, self.blocks.step
        usual, cell = (
            scan.relative_background()[self.bins],
            np.arange(scan.bins)[self.bins] // step - self.span.start,
        )
        pooled = np.bincount(
            self.time, self.photons * weight.ravel()[self.pixel] * free.ravel()[self.entry], scan.bins
        )
        level, watched = (
            np.tensordot(weight * x, free, 2)[cell]
            for x in (self.blocks.pixel_background(), amounts * scan.exposure())
        )
        return pooled[self.bins] - level * usual, watched * (usual > 0)


class FogBank(NamedTuple):
    """`amounts` are photons at unit dwell, and `shape` sums to one. The `free` cells hold no surface."""

    place: _Place
    amounts: Image
    shape: Curve
    free: Free

    @classmethod
    def fitted(cls, blocks: Blocks, shown: Mask, taken: Mask) -> Self | None:
        """Return the bank that is `shown` in these cells, or None if the excess there has the form of a surface.

        The cells that are `taken` hold other things.
        """
        place = _Place.around(blocks, shown)
        allowed = place.table(place.covered & ~taken & (blocks.shape > 0))
        bank = cls(place, 1.0 * place.core, np.zeros(blocks.scan.bins), allowed & place.table(blocks.clear))
        for _ in range(_ROUNDS):
            bank = bank._replace(shape=bank._new_shape())
            if not bank.shape.any():
                return None
            bank = bank._replace(amounts=bank._new_amounts())
            bank = bank._replace(free=allowed & ~bank._returns())
        return bank if bank._explains(shown) and not bank._has_sharp_front() and bank._is_broad() else None

    @property
    def _fwhm(self) -> float:
        return max(self.place.blocks.scan.require_response().fwhm, 1)

    def _expected(self) -> Table:
        photons = (self.amounts * self.place.blocks.scan.exposure()).astype(np.float32)
        return self.place.background + photons[..., None] * self.place.in_cells(self.shape)

    def _new_shape(self) -> Curve:
        """Each pixel counts by the share of its photons that are the fog's, at the peak."""
        place, scan = self.place, self.place.blocks.scan
        level = by_pixel(place.blocks.level[..., 0], scan)
        weight = (
            self.amounts / (level + self.amounts * self.shape.max() + 1e-12)
            if self.shape.any()
            else self.amounts
        )
        shape = np.zeros(scan.bins)
        shape[place.bins] = _smooth_ratio(*place.over_time(self.amounts, weight, self.free), self._fwhm)
        shape *= scan.relative_background() > 0
        return shape / shape.sum().clip(1e-300)

    def _shares(self) -> Float[np.ndarray, "cell"]:
        """Return the share of each cell's photons that are the fog's, in a typical pixel and at any scale."""
        place = self.place
        fog = (place.counts - place.background)[place.core].sum(-1).mean().clip(1e-3) * place.in_cells(
            self.shape
        )
        shares = fog / (fog + place.background.mean((0, 1)) + 1e-12)
        return shares / shares.max()

    def _new_amounts(self) -> Image:
        place, shares = self.place, self._shares()
        exposure = place.blocks.scan.exposure() * (self.free @ (shares * place.in_cells(self.shape)))
        amounts = smoothed(
            (place.counts * self.free) @ shares, (place.background * self.free) @ shares, exposure
        )
        return amounts * place.table(place.covered)[..., 0]

    def _returns(self) -> Free:
        """Return the cells that a narrow pile above the fog reaches, in a pixel or in one or several blocks."""
        blocks = self.place.blocks

        def masked(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
            piles = exceeds(counts + later(counts, 1), expected + later(expected, 1), RAISED)
            return reached(piles | later(piles, -1), counts - expected, expected, blocks.pulse)

        single = self.place.counts, self._expected()
        pooled = [in_blocks(x) for x in single]
        return masked(*single) | by_pixel(
            masked(*pooled) | masked(*map(with_neighbours, pooled)), blocks.scan
        )

    def _explains(self, shown: Mask) -> bool:
        """The blocks of a slope each have a broad return too, but not the same one."""
        place = self.place
        found, due, without = (
            in_blocks(x * self.free)[shown[..., place.span]]
            for x in (place.counts, self._expected(), place.background)
        )
        # By chance alone, each block and cell has a deviance of a little more than a half.
        misfit, gain = (np.sum(special.kl_div(found, x + 1e-9) - 0.6 * (without > 0)) for x in (due, without))
        return misfit < _LEFT * gain and 2 * found.sum() > place.blocks.counts[shown].sum()

    def _has_sharp_front(self) -> bool:
        """Return whether it rises from a tenth to a half within a width of the response, as a surface's tail does.

        If it is never so low, it is the end of such a tail, unless the start of the window cuts it.
        """
        place, shape = self.place, self.shape[self.place.bins]
        excess, watched = place.over_time(self.amounts, 1.0 * place.core, np.ones_like(self.free))
        height = ndimage.gaussian_filter1d(
            excess / (watched.max() * shape.max() + 1e-9), self._fwhm / 4, mode="nearest"
        )
        if not (low := np.flatnonzero(height[: shape.argmax()] < 0.1)).size:
            return place.span.start > 0
        return bool(np.argmax(height[low[-1] + 1 :] > 0.5) < self._fwhm)

    def _is_broad(self) -> bool:
        """A thick target is as broad as thin fog, but hides what is behind it."""
        place, half = self.place, np.flatnonzero(self.shape > self.shape.max() / 2)
        light = ((place.counts - place.background) * self.free) @ self._shares()
        view = place.blocks.view_through(
            light, np.arange(place.blocks.shape.size) > half[-1] // place.blocks.step
        )
        return half.size >= self._fwhm * (WIDEST_RETURN if view.is_open else _WIDEST_TARGET)


def _smooth_ratio(excess: Curve, watched: Curve, fwhm: float) -> Curve:
    """Return their smoothed ratio. It is bridged where little was watched, and under narrow peaks, which are walls."""
    seen, width = watched > 0.05 * watched.max(), max(fwhm / 3, excess.size / 128)
    for _ in range(2):
        if not seen.any():
            return 0 * excess
        top, bottom = (ndimage.gaussian_filter1d(x * seen, width, mode="constant") for x in (excess, watched))
        ratio = np.interp(np.arange(seen.size), np.flatnonzero(seen), top[seen] / bottom[seen]).clip(0)
        base = ndimage.grey_opening(ratio, round(WIDEST_RETURN * fwhm) | 1, mode="nearest")
        seen &= ~ndimage.maximum_filter1d(ratio > _WALL * base + 0.1 * base.max(), 2 * round(fwhm) + 1)
    return ratio
