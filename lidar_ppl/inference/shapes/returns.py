"""The photons and the returns that were found, as flat arrays on the host."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft, ndimage

from lidar_ppl._compute.buckets import padded
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.spread import Ladder, Shapes, Spread
from lidar_ppl.measurement.scan import Scan

ByPixel = Float[np.ndarray, "pixel"]
ByEntry = Float[np.ndarray, "entry"]
Pixels = Int[np.ndarray, "chosen"]

_NEGLIGIBLE = 0.01  # A return with a lower probability is left out of the expected photons by lag.


def blurred(images: np.ndarray, pixels: float, axes: tuple[int, int] = (-2, -1)) -> np.ndarray:
    """Return the Gaussian-weighted sum over these axes, in which a pixel's own weight is one."""
    weights = np.exp(-0.5 * (np.arange(-int(3 * pixels), int(3 * pixels) + 1) / pixels) ** 2)
    for axis in axes:
        images = ndimage.correlate1d(images, weights, axis, mode="constant")
    return images


class Listed(NamedTuple):
    """Bins with photons, in the order of their pixels. `owner` numbers the pixels that were chosen."""

    owner: Int[np.ndarray, "entry"]
    time: Int[np.ndarray, "entry"]
    photons: ByEntry
    pixels: Pixels

    def where(self, kept: Bool[np.ndarray, "entry"]) -> "Listed":
        index = np.flatnonzero(kept)
        return Listed(self.owner[index], self.time[index], self.photons[index], self.pixels)

    def of_pixels(self, chosen: Bool[np.ndarray, "pixel"]) -> "Listed":
        part = self.where(chosen[self.owner])
        return part._replace(owner=(np.cumsum(chosen) - 1)[part.owner], pixels=self.pixels[chosen])

    def sums(self, values: Float[np.ndarray, "*term entry"]) -> Float[np.ndarray, "*term chosen"]:
        """Return each pixel's sum of these values over its photons."""
        total = np.zeros((*values.shape[:-1], self.pixels.size))
        if self.owner.size:
            first = np.flatnonzero(np.diff(self.owner, prepend=-1))
            total[..., self.owner[first]] = np.add.reduceat(values * self.photons, first, -1, float)
        return total


class Recording:
    """A scan of one band, on the engine's padded image.

    Attributes:
        level: Each bin's share of the background. It is zero where nothing was recorded.
        unit: The response's equivalent width, in bins.
        stray: The scan's stray light, at each pixel's own dwell.
    """

    def __init__(self, scan: Scan, photons: PhotonList) -> None:
        used, response = slice(int(scan.histograms.sizes().sum())), scan.require_response()
        owner, time, count = (np.asarray(x)[used] for x in photons[:3])
        self.scan = scan
        self.size, self.dwell = photons.total.shape, np.ravel(photons.dwell).astype(float)
        self.photons = Listed(owner, time, count, np.arange(self.dwell.size))
        self.bins, self.level = scan.bins, scan.relative_background() / scan.bins
        self.pulse, self.unit = Pulse.of(response, scan.bins), float(response.equivalent_width)
        self.fwhm, self.wraps = max(response.fwhm, 1.0), scan.period is not None
        self.stray = scan.stray and scan.stray.scaled(scan.exposure()).recorded_in(scan.shape, scan.recorded)
        if self.stray:
            amounts = padded(self.stray.amounts, *self.size)
            self.stray = self.stray.replace(amounts=amounts)

    @cached_property
    def ladder(self) -> Ladder:
        return Ladder.of(self.pulse)

    def plain(self) -> Shapes:
        return Shapes.of(np.asarray(self.pulse.table), self.pulse.peak, np.zeros(self.dwell.size, int))

    def shapes(self, spread: Spread) -> Shapes:
        return self.ladder.shapes(spread) if spread.is_any() else self.plain()

    def recorded(self, shapes: Shapes, pixels: Pixels, depth: np.ndarray) -> np.ndarray:
        """Return H(depth), the share of each return that falls in recorded bins."""
        columns = shapes.table.shape[1]
        length = fft.next_fast_len(self.bins + columns, real=True)
        spectrum = fft.rfft(1.0 * (self.level > 0), length) * fft.rfft(
            shapes.table[:, ::-1].astype(float), length
        )
        by_depth = fft.irfft(spectrum, length)[:, : self.bins + columns - 1].clip(0)
        return shapes._replace(table=by_depth, peak=columns - 1 - shapes.peak).at(pixels, depth)


class Returns(NamedTuple):
    """One return in each pixel. `signal` is at the pixel's own dwell, and lengths are in the scan's bins."""

    probability: ByPixel
    depth: ByPixel
    signal: ByPixel
    shapes: Shapes

    def rate(self, photons: Listed, shape: Callable[..., np.ndarray] | None = None) -> ByEntry:
        """Return the expected photons at each entry. A `shape` stands in for `Shapes.at`."""
        pixel, shape = photons.pixels[photons.owner], shape or self.shapes.at
        return (self.probability * self.signal)[pixel] * shape(pixel, photons.time - self.depth[pixel])


class Rest(NamedTuple):
    """All the light beside the return whose shape is sought: the background, the stray light and the other returns."""

    recording: Recording
    background: ByPixel
    others: Sequence[Returns] = ()

    def of_others(self, photons: Listed) -> ByEntry:
        """Return the rate of the stray light and the other returns at each entry."""
        rate = sum((x.rate(photons) for x in self.others), np.zeros(photons.time.size))
        if stray := self.recording.stray:
            rate += stray.at(photons.pixels[photons.owner], photons.time)
        return rate

    def at(self, photons: Listed) -> ByEntry:
        ambient = self.background[photons.pixels][photons.owner] * self.recording.level[photons.time]
        return ambient + self.of_others(photons) + 1e-12

    def others_between(self, pixels: Pixels, edges: Int[np.ndarray, "chosen edge"]) -> np.ndarray:
        """Return the photons that the stray light and the other returns put between these bins."""
        total = np.zeros((pixels.size, edges.shape[1] - 1), np.float32)
        if stray := self.recording.stray:
            total += stray.between(pixels, edges)
        for chance, depth, returned, shapes in self.others:
            lit = np.flatnonzero(chance[pixels] > _NEGLIGIBLE)
            own = pixels[lit, None]
            total[lit] += (chance * returned)[own] * np.diff(shapes.before(own, edges[lit] - depth[own]))
        return total
