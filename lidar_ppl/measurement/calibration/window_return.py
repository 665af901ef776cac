"""Learns the return of the sensor's own window. It has one depth in all pixels, and a scene far behind it."""

import numpy as np
from jaxtyping import Float

from lidar_ppl.measurement.calibration.amounts import smoothed
from lidar_ppl.measurement.calibration.blocks import SIGMAS, WIDEST_RETURN, Blocks, Image, exceeds
from lidar_ppl.measurement.stray_light import WINDOW, StrayLight

SENSOR_WINDOW = "sensor window"  # A piece has this among its settled choices if the whole has a window.
_NEAR = 0.25  # A window's range is at most this share of the scene's. A flat sheet further out is a surface.
_REGIONS = 6  # The return must be in each of so many parts along each side of the image.
_DIMMEST = 0.1  # In each part it has at least this share of its median brightness.
_UNEVEN = 0.25  # Its depth in the parts has at most this standard deviation, in widths of the response.
# Its shape is cut at these lags, in the same unit, so that each pixel may have its own delay.
_PIECES = -0.5, 0.0, 0.5


def learn_window(blocks: Blocks) -> StrayLight | None:
    """Return the window's return, or None if there is none."""
    scan, cells = blocks.scan, np.arange(blocks.shape.size)
    fwhm, background = max(scan.require_response().fwhm, 1), blocks.background()
    returned = ((blocks.counts - background) * blocks.piles).sum((0, 1))
    delay = scan.start / scan.stride + scan.acquisition_offset / (scan.bin_width or np.inf)
    ranges = (cells + 0.5) * blocks.step + delay
    near = returned * (ranges < _NEAR * ranges[-1]) * (blocks.piles.mean((0, 1)) > 0.5)
    if not np.any(near > 0):
        return None

    usual, level = scan.relative_background(), blocks.pixel_background()
    excess = np.bincount(blocks.time, blocks.photons, scan.bins) - level.sum() * usual
    peak = np.argmax(excess * (abs(np.arange(scan.bins) // blocks.step - near.argmax()) <= 1))
    lag = (np.arange(scan.bins) - peak) / fwhm
    behind = cells * blocks.step > peak + WIDEST_RETURN * fwhm
    core = 1.0 * (abs(lag) <= 1)
    if not _is_everywhere_alike(blocks, core, lag):
        return None
    if SENSOR_WINDOW not in scan.settled:  # A tile of a scan that has a window may see nothing behind it.
        # Each block that sees a surface counts once, however bright that is.
        seen = (blocks.piles.sum((0, 1)) * behind).cumsum()
        if not seen[-1] or peak + delay > _NEAR * ranges[np.searchsorted(seen, seen[-1] / 2)]:
            return None
        if not blocks.view_through(blocks.sums(core) - level * (core @ usual), behind).is_open:
            return None

    response = scan.require_response()
    tail = np.interp(
        lag * fwhm + response.peak, np.arange(response.values.shape[1]), response.values[0], 0, 0
    )
    measured = abs(lag) <= WIDEST_RETURN
    shape = np.where(measured, excess.clip(0), tail * (excess @ core) / (tail @ core)) * (usual > 0)
    amounts, shapes, piece = [], [], np.searchsorted(_PIECES, lag)
    for number in np.unique(piece[measured & (shape > 0)]):
        shapes.append(shape * (piece == number) / (shape @ (piece == number)))
        # Each bin counts by the share of its photons that are the window's.
        weight = shape / (shape + level.sum() * usual + 1e-9) * (piece == number) * measured
        exposure = scan.exposure() * (weight @ shapes[-1])
        amounts.append(smoothed(blocks.sums(weight), level * (weight @ usual), exposure))
    return StrayLight(np.stack(amounts, -1), np.array(shapes), (WINDOW,) * len(shapes))


def _is_everywhere_alike(
    blocks: Blocks, core: Float[np.ndarray, "bin"], lag: Float[np.ndarray, "bin"]
) -> bool:
    """Return whether all parts of the image hold the return, and at the same depth."""
    usual, level = blocks.scan.relative_background(), blocks.pixel_background()
    dwell = _in_regions(blocks.scan.exposure())
    counts, background = (_in_regions(x)[dwell > 0] for x in (blocks.sums(core), level))
    signal = counts - background * (core @ usual)
    brightness = signal / dwell[dwell > 0]
    if not exceeds(counts, counts - signal, 1.0, SIGMAS).all() or brightness.min() < _DIMMEST * np.median(
        brightness
    ):
        return False
    depth = (_in_regions(blocks.sums(core * lag))[dwell > 0] - background * (core * lag @ usual)) / signal
    noise = _in_regions(blocks.sums(core * lag**2))[dwell > 0] / signal**2
    return depth.var() - noise.mean() < _UNEVEN**2


def _in_regions(image: Image) -> Float[np.ndarray, "region"]:
    for axis, size in enumerate(image.shape):
        image = np.add.reduceat(image, np.unique(np.arange(_REGIONS) * size // _REGIONS), axis)
    return image.ravel()
