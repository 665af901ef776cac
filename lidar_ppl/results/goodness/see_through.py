"""The test for a thin return that does not hide the surface on either side of it.

A wire that is narrower than the beam is such a return, and so are the pulses of another lidar in a row of the scan. The
surface's depth and signal are known from both sides, so a photon or two in each pixel suffice to show it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lidar_ppl.measurement.scan import Scan

Image = Float[np.ndarray, "row col"]

_WIDEST = 3  # The return covers at most so many pixels from one side to the other.
_APART = (
    3.0  # It lies at least so many widths of the response from the surface, whose sides agree more closely.
)
_MOST_OF_ONE = 5.0  # No pixel counts for more than this log-likelihood ratio.
_DECISIVE = 25.0  # A connected set of pixels must reach this one.
_NOTICEABLE = 0.005  # A smaller share of the image is not reported.


class OneReturn(NamedTuple):
    """The maps of a fit, in the scan's own bins and at each pixel's own dwell. With no surface, the signal is zero."""

    depth: Image
    signal: Image
    background: Image


def surface_seen_through(fit: OneReturn, scan: Scan) -> str | None:
    """Return the evidence, if there is any."""
    found = seen_through(fit, scan)
    if found.mean() < _NOTICEABLE:
        return None
    return (
        f"in about {found.sum():,} pixels of thin lines, the surface on either side goes on as a second surface that "
        "the fit leaves out"
    )


def seen_through(fit: OneReturn, scan: Scan) -> Bool[np.ndarray, "row col"]:
    """Return the pixels that also hold the surface which lies on both sides of them."""
    response, dwell = scan.require_response(), scan.exposure()
    width = max(response.fwhm, 1.5)
    depth, brightness = _bridged(fit.depth, fit.signal / dwell.clip(1e-12), _APART * width)
    # Between two thin returns, the surface is itself a thin line. It must not count against those beside it.
    (nearer, number), (farther, more) = (
        ndimage.label((brightness > 0) & side, np.ones((3, 3)))
        for side in (fit.depth < depth, fit.depth > depth)
    )
    parts = nearer + (farther > 0) * (number + farther)
    if not number + more or len(response.values) > 1:
        return np.zeros(dwell.shape, bool)
    pixels = np.flatnonzero(parts)
    owner, time, photons = scan.histograms.entries(pixels)
    pixel, pulse = pixels[owner], response.values[0]

    def rate(signal: Image, depth: Image) -> Float[np.ndarray, "entry"]:
        lag = time - depth.flat[pixel] + response.peak
        return signal.flat[pixel] * np.interp(lag, np.arange(pulse.size), pulse, 0, 0)

    known = (
        rate(fit.signal, fit.depth)
        + fit.background.flat[pixel] * scan.relative_background()[time] / scan.bins
    )
    if scan.stray:
        known += scan.stray.scaled(dwell).at(pixel, time)

    def evidence(shift: float) -> Float[np.ndarray, "part"]:
        gains = photons * np.log1p(rate(brightness * dwell, depth + shift * width) / (known + 1e-9))
        each = np.bincount(owner, gains, pixels.size) - (brightness * dwell).flat[pixels]
        return np.bincount(parts.flat[pixels], each.clip(-_MOST_OF_ONE, _MOST_OF_ONE))

    # Fog or a tail would support the depths beside the surface's just as well.
    return (evidence(0) > _DECISIVE + np.maximum(evidence(-2), evidence(2)).clip(0))[parts]


def _bridged(depth: Image, brightness: Image, apart: float) -> tuple[Image, Image]:
    """Return the depth and the brightness of a surface that lies on both sides of a pixel, and not in it."""
    maps = np.stack([np.where(brightness > 0, depth, np.nan), brightness]).astype(np.float32)
    wide, bridge = np.pad(maps, [(0, 0), *[(_WIDEST,) * 2] * 2], constant_values=np.nan), np.zeros_like(maps)

    def beside(down: int, across: int) -> Float[np.ndarray, "2 row col"]:
        return wide[:, _WIDEST + down :, _WIDEST + across :][:, : len(depth), : depth.shape[1]]

    for span in range(_WIDEST + 1, 1, -1):  # The shortest bridge comes last, and is kept.
        for before in range(1, span):
            for down, across in (1, 0), (0, 1):
                one, other = (beside(down * step, across * step) for step in (-before, span - before))
                between = one[0] + (other[0] - one[0]) * before / span
                holds = (abs(one[0] - other[0]) < apart) & (abs(between - maps[0]) > apart)
                bridge[:, holds] = between[holds], np.minimum(one[1][holds], other[1][holds])
    return bridge[0], bridge[1]
