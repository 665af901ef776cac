"""A scan's photons in small blocks of pixels and coarse cells of time, in which stray light is sought."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy import ndimage, special

from lidar_ppl.measurement.scan import Scan

Cube = Float[np.ndarray, "block_row block_col cell"]
Mask = Bool[np.ndarray, "block_row block_col cell"]
Image = Float[np.ndarray, "row col"]

SIDE = 4  # A block has so many pixels along each side.
SIGMAS = 5.0  # A deviation of so many standard deviations is beyond chance.
PILE = SIGMAS**2 / 2  # This is the same limit, as a log-likelihood ratio.
WIDEST_RETURN = 2.5  # A peak that is up to so many times as wide as the response is a surface.
_MOST_CELLS = 256
_SPILL = 0.2  # A return is masked as far as its tail adds more than this share to the background.
_AROUND = 3.0  # What a pixel should see is judged from the others under a Gaussian of so many pixels.


class Blocks(NamedTuple):
    """
    Attributes:
        pixel, time, photons: The bins that hold photons, sorted by pixel and then by time.
        place: The flat index of each of those bins in `counts`.
        step: The bins in a cell, which is as wide as the response unless the window is very long.
        pulse: The response on the cells, with its peak in the middle.
        shape: The background's shape in time, summed over each cell.
        dwell: The sum over each block's pixels.
        level: Each block's background in one bin, at unit dwell.
        piles: The cells that hold the core of a narrow return.
        clear: The cells that were recorded, and that no such return reaches.
    """

    scan: Scan
    pixel: Int[np.ndarray, "entry"]
    time: Int[np.ndarray, "entry"]
    photons: Int[np.ndarray, "entry"]
    place: Int[np.ndarray, "entry"]
    step: int
    pulse: Float[np.ndarray, "lag"]
    shape: Float[np.ndarray, "cell"]
    counts: Cube
    dwell: Float[np.ndarray, "block_row block_col 1"]
    level: Float[np.ndarray, "block_row block_col 1"]
    piles: Mask
    clear: Mask

    @classmethod
    def of(cls, scan: Scan) -> Self:
        response = scan.require_response()
        step = max(1, round(response.fwhm), -(-scan.bins // _MOST_CELLS))
        shape = np.bincount(np.arange(scan.bins) // step, scan.relative_background()).astype(np.float32)
        dwell = in_blocks(scan.exposure())[..., None].astype(np.float32)
        pixel, time, photons = scan.histograms.entries(np.arange(scan.rows * scan.cols))
        block = by_pixel(np.arange(dwell.size).reshape(dwell.shape[:2]), scan).ravel()
        place = (block * shape.size)[pixel] + (np.arange(scan.bins) // step)[time]
        counts = np.bincount(place, photons, dwell.size * shape.size).astype(np.float32)
        counts, pulse = counts.reshape(*dwell.shape[:2], -1), centred_pulse(scan, step, shape.size)

        level = _level(counts, dwell * shape)
        for _ in range(2):  # The returns raise the first estimate.
            level = _level(counts, dwell * shape * (counts < 1 + 3 * level * dwell * shape))
        expected = level * dwell * shape
        piles = _narrow(counts, expected) | _narrow(with_neighbours(counts), with_neighbours(expected))
        clear = ~reached(piles, counts - expected, expected, pulse) & (shape > 0)
        found = cls(scan, pixel, time, photons, place, step, pulse, shape, counts, dwell, level, piles, clear)
        return found.levelled(clear)

    def levelled(self, free: Mask) -> Self:
        """Return the blocks with the background that these cells show, wherever there are any."""
        level = _level(self.counts, self.dwell * self.shape * free)
        return self._replace(level=np.where(free.any(-1, keepdims=True), level, self.level))

    def background(self) -> Cube:
        return self.level * self.dwell * self.shape

    def pixel_background(self) -> Image:
        """Return each pixel's background in one bin."""
        return by_pixel(self.level[..., 0], self.scan) * self.scan.exposure()

    def sums(self, weight: Float[np.ndarray, "bin"]) -> Image:
        """Return each pixel's photons, weighted by their times."""
        lit = np.flatnonzero((weight != 0)[self.time])
        return self.image(self.pixel[lit], self.photons[lit] * weight[self.time[lit]])

    def light(self, weight: Shaped[np.ndarray, "bin"]) -> Image:
        """As `sums`, without the background."""
        return self.sums(1.0 * weight) - self.pixel_background() * (weight @ self.scan.relative_background())

    def excess(self, pixels: Bool[np.ndarray, "row col"]) -> Float[np.ndarray, "bin"]:
        """Return these pixels' photons above their background, in each bin."""
        pooled = np.bincount(self.time, self.photons * pixels.ravel()[self.pixel], self.scan.bins)
        return pooled - self.pixel_background()[pixels].sum() * self.scan.relative_background()

    def image(self, pixel: Int[np.ndarray, "entry"], values: Shaped[np.ndarray, "entry"]) -> Image:
        """Return the sum of the values in each pixel."""
        rows, cols = self.scan.shape[:2]
        return np.bincount(pixel, values, rows * cols).reshape(rows, cols).astype(float)

    def view_through(self, light: Image, cells: Bool[np.ndarray, "cell"]) -> "View":
        """Return how far the pixels that hold this `light` also see the narrow returns in these other cells."""
        piles, dwell = self.piles & cells, self.scan.exposure()
        lit = piles.ravel()[self.place]
        counts = self.image(self.pixel[lit], self.photons[lit])
        returned = counts - self.pixel_background() * by_pixel(piles @ self.shape, self.scan)
        around, watched = (ndimage.gaussian_filter(x, _AROUND, mode="constant") for x in (returned, dwell))
        expected = around * dwell / watched.clip(1e-12)
        light = light / (1 + expected.clip(0))  # A few very bright returns would otherwise decide alone.
        return View(
            np.sum(light * returned),
            np.sum(light * expected),
            np.sqrt(np.sum(light**2 * (counts + expected.clip(0)))),
        )


class View(NamedTuple):
    """A surface hides what is behind it, and stray light does not.

    Attributes:
        seen, expected: The other returns' photons where the light is, and as many as the pixels around have.
    """

    seen: float
    expected: float
    deviation: float

    @property
    def is_open(self) -> bool:
        return self.seen > max(self.expected / 2, SIGMAS * self.deviation)

    @property
    def is_blocked(self) -> bool:
        return self.seen < min(self.expected / 2, self.expected - SIGMAS / 2 * self.deviation)


def in_blocks(image: Shaped[np.ndarray, "row col *more"]) -> Shaped[np.ndarray, "block_row block_col *more"]:
    """Return the sums over blocks. Those at the last rows and columns may be smaller."""
    for axis in (0, 1):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], SIDE), axis)
    return image


def by_pixel(values: Shaped[np.ndarray, "block_row block_col *more"], scan: Scan) -> np.ndarray:
    return values.repeat(SIDE, 0).repeat(SIDE, 1)[: scan.rows, : scan.cols]


def with_neighbours(values: Cube) -> Cube:
    """Return the sum over each block and the eight around it."""
    wide = np.pad(values, ((1, 1), (1, 1), (0, 0)))
    wide = wide[:-2] + wide[1:-1] + wide[2:]
    return wide[:, :-2] + wide[:, 1:-1] + wide[:, 2:]


def later(values: np.ndarray, cells: int) -> np.ndarray:
    """Return the values that lie so many cells later, which are zero beyond the ends."""
    moved, size = np.zeros_like(values), values.shape[-1]
    if abs(cells) < size:
        moved[..., max(-cells, 0) : size - max(cells, 0)] = values[..., max(cells, 0) : size - max(-cells, 0)]
    return moved


def centred_pulse(scan: Scan, step: int, cells: int) -> Float[np.ndarray, "lag"]:
    """Return the response on cells of `step` bins, with its peak in the middle."""
    coarse = scan.require_response().aligned()[0].rebin(step)
    used = np.flatnonzero(coarse.values[0] > 1e-4 * coarse.values.max()) - coarse.peak
    reach = min(abs(used).max(), cells)
    return np.pad(coarse.values[0], reach)[coarse.peak : coarse.peak + 2 * reach + 1].astype(np.float32)


def exceeds(counts: np.ndarray, expected: np.ndarray, factor: float, limit: float = PILE) -> np.ndarray:
    """Return where the counts are above `factor` times their mean, and above that mean beyond chance."""
    # The log-likelihood ratio is below its Gaussian form, which costs less and rules out most places.
    found = (counts > factor * expected) & ((counts - expected) ** 2 > 2 * limit * expected)
    found[found] = special.kl_div(counts[found], expected[found]) > limit
    return found


def reached(piles: np.ndarray, excess: np.ndarray, expected: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """Return the cells of the piles, those beside them, and those of their tails."""
    found, lit = piles | later(piles, 1) | later(piles, -1), piles.any(-1)
    spill = ndimage.convolve1d((excess * piles)[lit], pulse, mode="constant")
    found[lit] |= spill > _SPILL * expected[lit] + 0.01
    return found


def _level(counts: Cube, exposure: Cube) -> Float[np.ndarray, "block_row block_col 1"]:
    photons, watched = (np.einsum("...c->...", x)[..., None] for x in (counts * (exposure > 0), exposure))
    return (photons + 0.5) / watched.clip(1e-9) * (watched > 0)


def _narrow(counts: Cube, expected: Cube) -> Mask:
    """Return the pairs of cells that stand above the background, and far above the cells on either side."""
    excess, usual = counts - expected, expected + later(expected, 1)
    pair, beside = excess + later(excess, 1), later(excess, -1) + later(excess, 2)
    found = exceeds(pair + usual, usual, 1.0) & (pair > WIDEST_RETURN * beside)
    found[found] = (pair - beside)[found] ** 2 > 9 * abs(pair + beside + 2 * usual)[found]
    return found | later(found, -1)
