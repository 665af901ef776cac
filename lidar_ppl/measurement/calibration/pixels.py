"""Finds hot and dead pixels: lone ones whose background is nothing like their neighbours'."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.scan import Scan

_FEWEST_PIXELS = 25
_HOT = 8.0  # times the neighbours' photons
_SURE = 20.0  # photons: so many are neither missing nor extra by chance
_MOST_CHECKED = 20_000


def without_faulty_pixels(scan: Scan) -> Scan:
    """A bright pixel with a clear return is kept, and so is a dark one where there is no background to miss."""
    photons, dwell = scan.pixel_photons(), scan.exposure()
    dark = scan.dark_counts()  # known dark counts are no fault, and say nothing of the neighbours
    rate = (photons / dwell.clip(1e-300) - dark).clip(0)
    if photons.size < _FEWEST_PIXELS or not photons.any():
        return scan
    if not dwell.all():  # a pixel that was not measured says nothing, so the nearest that was stands in
        nearest = ndimage.distance_transform_edt(dwell == 0, return_distances=False, return_indices=True)
        rate = rate[tuple(nearest)]
    side = int(np.clip(5 / np.sqrt(np.mean(dwell > 0)), 5, 15)) | 1  # about 25 measured pixels
    expected = dwell * ndimage.median_filter(rate, [min(side, size) for size in rate.shape], mode="mirror")
    expected += dwell * dark
    hot, dead = photons > _HOT * expected + _SURE, (photons == 0) & (expected > _SURE)
    if hot.any():
        hot[hot] = _flat_share(scan, np.flatnonzero(hot)) == 1
    if dead.any():
        lit = np.flatnonzero(ndimage.binary_dilation(dead) & (photons > 0))[:_MOST_CHECKED]
        dead &= expected * (np.median(_flat_share(scan, lit)) if lit.size else 0) > _SURE
    if not (hot | dead).any():
        return scan
    return without_pixels(scan, hot | dead).noting(
        f"left out {hot.sum():,} hot and {dead.sum():,} dead pixels (--mask none keeps them)"
    )


def _flat_share(scan: Scan, pixels: Int[np.ndarray, "pixel"]) -> Float[np.ndarray, "pixel"]:
    """Of each pixel's photons, the share that lies in no significant peak."""
    width = max(1, round(2 * scan.require_response().fwhm), scan.bins // 512)
    entries, cells = (
        scan.take(pixels).histograms.entries(np.arange(pixels.size * scan.bands)),
        -(-scan.bins // width),
    )
    cell = entries.histogram // scan.bands * cells + entries.bin // width
    counts = np.bincount(cell, entries.photons, pixels.size * cells).reshape(-1, cells)
    size = np.bincount(np.arange(scan.bins) // width, scan.relative_background()) / scan.bins
    level = counts.sum(1, keepdims=True) * size
    peaks = (special.gammainc(counts, level) < 1e-5 / cells) & (counts > 1.2 * level)
    return 1 - (counts * peaks).sum(1) / counts.sum(1)
