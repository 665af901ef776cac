"""Learns the return of the sensor's own window. It has one depth in all pixels, and a scene far behind it."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lidar_ppl.measurement.calibration.amounts import smoothed
from lidar_ppl.measurement.calibration.blocks import (
    SIGMAS,
    WIDEST_RETURN,
    Blocks,
    Image,
    by_pixel,
    exceeds,
    in_blocks,
)
from lidar_ppl.measurement.stray_light import WINDOW, StrayLight

ByBin = Float[np.ndarray, "bin"]
Pixels = Bool[np.ndarray, "row col"]

SENSOR_WINDOW = "sensor window"  # A piece has this among its settled choices if the whole has a window.
_NEAR = 0.25  # A window's range is at most this share of the scene's. A flat sheet further out is a surface.
_REGIONS = (
    6  # The return must be in each of so many parts along each side of the image, unless a part is dark.
)
_DIMMEST = 0.1  # In each part it has at least this share of its median brightness.
_UNEVEN = 0.25  # Its depth in the parts has at most this standard deviation, in widths of the response.
# Its shape is cut at these lags, in the same unit, so that each pixel may have its own delay.
_PIECES = -0.5, 0.0, 0.5
_OWN = 0.25  # Light behind its peak is the window's own as far as all but this share of the parts have it.
_CROWDED = 2.0  # A pixel with so many times that light has a surface close behind the window.
_FILLED = 4.0  # Such a pixel takes the window's light from the others under a Gaussian of so many pixels.


def learn_window(blocks: Blocks) -> StrayLight | None:
    """Return the window's return, or None if there is none."""
    scan, cells = blocks.scan, np.arange(blocks.shape.size)
    counts, background = (x * blocks.piles for x in (blocks.counts, blocks.background()))
    fwhm, returned = max(scan.require_response().fwhm, 1), (counts - background).sum((0, 1))
    lit = exceeds(counts.sum(-1), background.sum(-1) + 1e-3, 1.0, SIGMAS)
    ranges = _ranges(blocks, (cells + 0.5) * blocks.step)
    near = returned * (ranges < _NEAR * ranges.max()) * (blocks.piles.sum((0, 1)) > lit.sum() / 2)
    if not np.any(near > 0):
        return None

    excess = blocks.excess(scan.exposure() > 0)
    peak = np.argmax(excess * (abs(np.arange(scan.bins) // blocks.step - near.argmax()) <= 1))
    lag = (np.arange(scan.bins) - peak) / fwhm
    crowded = _crowded(blocks, lag)
    if not _is_everywhere_alike(blocks, lag, by_pixel(lit, scan) & ~crowded):
        return None
    if SENSOR_WINDOW not in scan.settled:  # A tile of a scan that has a window may see nothing behind it.
        own = ranges[near.argmax()]
        behind = (ranges > own) & (abs(cells * blocks.step - peak) > WIDEST_RETURN * fwhm)
        # Each block that sees a surface counts once, however bright that is.
        seen = np.repeat(ranges, blocks.piles.sum((0, 1)) * behind)
        if not seen.size or own > _NEAR * np.median(seen):
            return None
        if not blocks.view_through(blocks.light(abs(lag) <= 1), behind).is_open:
            return None
    tailed = np.bincount(np.arange(scan.bins) // blocks.step, _tail(blocks, lag)) > 0
    return _terms(blocks.levelled(blocks.clear & ~tailed), lag, crowded)


def _ranges(blocks: Blocks, time: np.ndarray) -> np.ndarray:
    """Return the scan's bins from the laser's sync to these times."""
    scan = blocks.scan
    since_start = time + scan.start / scan.stride
    within = since_start % (scan.period / scan.stride) if scan.period else since_start
    return within + scan.acquisition_offset / (scan.bin_width or np.inf)


def _terms(blocks: Blocks, lag: ByBin, crowded: Pixels) -> StrayLight:
    """Return the pieces of the window's return, and its tail. Crowded pixels have no say in their shapes."""
    scan, response = blocks.scan, blocks.scan.require_response()
    usual, level, excess = scan.relative_background(), blocks.pixel_background(), blocks.excess(~crowded)
    core, measured, fwhm = abs(lag) <= 1, abs(lag) <= WIDEST_RETURN, max(response.fwhm, 1)
    given = np.interp(
        lag * fwhm + response.peak, np.arange(response.values.shape[1]), response.values[0], 0, 0
    )
    beyond = np.maximum(given / (given @ core), _tail(blocks, lag)) * (excess @ core)
    shape, piece = np.where(measured, excess.clip(0), beyond) * (usual > 0), np.searchsorted(_PIECES, lag)
    amounts, shapes = [], []
    for number in np.unique(piece[measured & (shape > 0)]):
        own = (piece == number) & measured
        shapes.append(shape * own / (shape @ own))
        # Each bin counts by the share of its photons that are the window's.
        weight = shape / (shape + level.sum() * usual + 1e-9) * own
        exposure = scan.exposure() * (weight @ shapes[-1])
        found = smoothed(blocks.sums(weight), level * (weight @ usual), exposure)
        around, others = (
            ndimage.gaussian_filter(x * ~crowded, _FILLED) for x in (found, np.ones(found.shape))
        )
        filled = (around + 1e-6 * found[~crowded].mean()) / (others + 1e-6)
        amounts.append(np.where(crowded, np.minimum(found, filled), found))
    if (outer := shape @ ~measured) > 0:
        amounts.append(np.sum(amounts, 0) * outer / (shape @ measured))
        shapes.append(shape * ~measured / outer)
    return StrayLight(np.stack(amounts, -1), np.array(shapes), (WINDOW,) * len(shapes))


def _crowded(blocks: Blocks, lag: ByBin) -> Pixels:
    """Return the pixels that have much more light just behind the window's peak than its own shape gives."""
    late = (lag > 0.75) & (lag <= 1 + WIDEST_RETURN)
    front, behind = blocks.light((lag > -1.5) & (lag <= 0)).clip(0), blocks.light(late)
    counts = blocks.sums(1.0 * late)
    due = counts - behind + _common_ratio(_in_regions(behind), _in_regions(front)) * front
    counts, due = (9 * ndimage.uniform_filter(x, 3, mode="constant").clip(1e-3) for x in (counts, due))
    crowded = ndimage.maximum_filter(exceeds(counts, due, _CROWDED), 3)
    return crowded & ~crowded.all()


def _tail(blocks: Blocks, lag: ByBin) -> ByBin:
    """Return the light that falls steadily away behind the window in all parts, for each photon of its core."""
    cell = np.arange(lag.size) // blocks.step
    core, first = blocks.light(abs(lag) <= 1), cell[lag <= WIDEST_RETURN].max()
    excess = _in_regions((blocks.counts - blocks.background())[..., first:])
    window = _in_regions(in_blocks(core))[:, None]
    ratios = np.minimum(excess.sum(0) / window.sum(), _CROWDED * _common_ratio(excess, window)).clip(0)
    heights = np.r_[np.zeros(first), np.minimum.accumulate(ratios)] / blocks.step
    return np.interp(np.arange(lag.size), (np.arange(heights.size) + 0.5) * blocks.step - 0.5, heights) * (
        lag > 0
    )


def _common_ratio(light: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the ratio of this light to the window's that most of the bright parts of the image reach."""
    bright = np.ravel(window >= np.median(window))
    return np.quantile((light / window.clip(1))[bright], _OWN, 0).clip(0)


def _is_everywhere_alike(blocks: Blocks, lag: ByBin, counted: Pixels) -> bool:
    """Return whether the `counted` pixels hold the return in all parts of the image, and at the same depth."""
    dwell, core = _in_regions(blocks.scan.exposure() * counted), abs(lag) <= 1

    def summed(image: Image) -> Float[np.ndarray, "region"]:
        return _in_regions(image * counted)[dwell > dwell.max() / 2]

    counts, signal = summed(blocks.sums(1.0 * core)), summed(blocks.light(core))
    brightness = signal / summed(blocks.scan.exposure())
    if not signal.size or not exceeds(counts, counts - signal, 1.0, SIGMAS).all():
        return False
    depth, noise = summed(blocks.light(core * lag)) / signal, summed(blocks.sums(core * lag**2)) / signal**2
    return brightness.min() >= _DIMMEST * np.median(brightness) and depth.var() - noise.mean() < _UNEVEN**2


def _in_regions(image: Float[np.ndarray, "row col *more"]) -> Float[np.ndarray, "region *more"]:
    for axis, size in enumerate(image.shape[:2]):
        image = np.add.reduceat(image, np.unique(np.arange(_REGIONS) * size // _REGIONS), axis)
    return image.reshape(-1, *image.shape[2:])
