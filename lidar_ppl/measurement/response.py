"""The instrument's response: how the photons of one return spread over time bins."""

import math
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.special import ndtr

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement import cleaning
from lidar_ppl.measurement.cleaning import Curve, full_width

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
MOST_BINS = 2**24  # of a response or a histogram: float32 holds every whole number up to here
_NEGLIGIBLE = 1e-6  # of the peak


class Response(Struct):
    """One pulse shape for all bands, for each band, or for each band of each pixel, on the scan's bins.

    Attributes:
        values: Each row sums to one. Histogram i of a scan has row i modulo their number.
        peak: The column that holds band 0's maximum. A return's depth is where this column falls.
        offset: Where in that column the maximum lies, as a share of a bin. Not zero only after rebinning.
        notes: What was done to the raw histogram.
        pixels: The image's size, if each pixel has its own rows.
        doubt: If it was refined from a scene, the standard deviation of its position, in bins.
    """

    values: Float[np.ndarray, "band width"]
    peak: int = static()
    offset: float = static(default=0.0)
    notes: tuple[str, ...] = static(default=())
    pixels: tuple[int, int] | None = static(default=None)
    doubt: float | None = static(default=None)

    @classmethod
    def from_histogram(cls, histogram: ArrayLike, fit: str | None = None, clean: bool = False) -> Self:
        """From a calibration histogram of shape ([bands,] width), at any scale, raw or clean.

        With `fit="four-piece"`, a smooth curve that is fitted to it takes its place. Responses by pixel,
        (rows, cols, bands, width), must be clean; `clean` says that any other is, and has no floor to take off.
        """
        fit = checks.optional(checks.choice("four-piece"))("form of response", fit)
        raw = np.asarray(histogram)
        by_pixel = raw.ndim == 4 and raw.shape[:2] != (1, 1) and not fit
        if raw.dtype.kind not in "biuf" or raw.size == 0 or (raw.squeeze().ndim > 2 and not by_pixel):
            raise InputError(
                f"the response is {raw.dtype} of shape {raw.shape}; give real numbers of shape (width,) "
                "or (bands, width), or without --irf-fit (rows, cols, bands, width)"
            )
        if not np.isfinite(raw).all():
            raise InputError("the response holds NaN or infinite values; cut those bins off or set them to 0")
        if by_pixel:
            return cls._by_pixel(raw)
        rows, notes = [], []
        raw = np.atleast_2d(raw.squeeze()).astype(float)
        if len(raw) > raw.shape[1]:
            raise InputError(
                f"the response has shape {raw.shape}, more bands than bins; give the counts alone, with no "
                "time column, and bands along the first axis"
            )
        for band, row in enumerate(raw):
            pulse, done = (
                _four_pieces(row)
                if fit
                else (row, [])
                if clean and row.min() >= 0 < row.max()
                else cleaning.clean(row)
            )
            rows.append(pulse / pulse.sum())
            if done:
                notes.append(f"response{f' {band}' if len(raw) > 1 else ''}: {'; '.join(done)}")
        return cls(np.stack(rows), int(rows[0].argmax()), notes=tuple(notes))

    @classmethod
    def _by_pixel(cls, raw: Float[np.ndarray, "row col band width"]) -> Self:
        if raw.min() < 0 or not raw.any(-1).all():
            raise InputError(
                "a pixel's response is empty or has negative values; give clean ones, with no floor"
            )
        values = raw / raw.sum(-1, keepdims=True, dtype=float)
        peak = int(values[:, :, 0].sum((0, 1)).argmax())
        notes = (
            "responses by pixel: taken as clean; a depth is the position of the maximum of band 0's mean",
        )
        return cls(values.reshape(-1, raw.shape[3]), peak, notes=notes, pixels=(raw.shape[0], raw.shape[1]))

    @classmethod
    def gaussian(cls, fwhm_bins: float) -> Self:
        """A Gaussian pulse of this full width at half maximum, integrated over each bin.

        Args:
            fwhm_bins: That width, in bins.
        """
        if not 0 < fwhm_bins < MOST_BINS / 8:
            raise InputError(f"the response would be {fwhm_bins:.3g} bins wide; check its unit and the bin's")
        sigma = fwhm_bins / FWHM_PER_SIGMA
        reach = int(np.ceil(5 * sigma))
        distance = abs(np.arange(-reach, reach + 1))
        values = ndtr((0.5 - distance) / sigma) - ndtr((-0.5 - distance) / sigma)
        return cls((values / values.sum())[None], reach)

    @property
    def bands(self) -> int:
        return len(self.values) // math.prod(self.pixels or ())

    @property
    def shaped(self) -> Float[np.ndarray, "*pixel band width"]:
        return self.values.reshape(*self.pixels or (), self.bands, -1)

    @property
    def fwhm(self) -> float:
        """Band 0's full width at half maximum, in bins."""
        return full_width(self.values[0])

    @property
    def equivalent_width(self) -> float:
        """Band 0's area over its height, in bins: 1.06 · `fwhm` for a Gaussian. It works under `jit`."""
        return 1 / self.values[0].max()

    def band(self, index: int) -> Self:
        """One band's response. It keeps its delay against band 0."""
        return self if self.bands == 1 else self.replace(values=self.values[index :: self.bands])

    def take(self, pixels: Int[np.ndarray, "pixel"]) -> Self:
        """As `Scan.take`."""
        if self.pixels is None:
            return self
        values = self.shaped[np.divmod(pixels, self.pixels[1])]
        return self.replace(values=np.concatenate(values), pixels=(1, len(pixels)))

    def aligned(self) -> tuple[Self, Int[np.ndarray, "band"]]:
        """The mean of all rows once their maxima coincide, and each row's delay."""
        delay, width = self.values.argmax(1) - self.peak, self.values.shape[1]
        mean = sum(
            np.pad(self.values[delay == lag].sum(0), (width - lag, width + lag)) for lag in np.unique(delay)
        )
        return self.replace(
            values=np.atleast_2d(mean / len(delay)), peak=self.peak + width, pixels=None
        ), delay

    def flipped(self) -> Self:
        return self.replace(values=self.values[:, ::-1].copy(), peak=self.values.shape[1] - 1 - self.peak)

    def widened(self, variance: float) -> Self:
        """Spread over the next bin on each side, so that it gains this variance, in bins²."""
        if not variance:
            return self
        side, padded = min(variance / 2, 1 / 3), np.pad(self.values, ((0, 0), (2, 2)))
        values = (1 - 2 * side) * padded[:, 1:-1] + side * (padded[:, :-2] + padded[:, 2:])
        return self.replace(values=values, peak=self.peak + 1)

    def resampled(self, ratio: float) -> Self:
        """The response on bins `ratio` times as wide, with its maximum in the middle of one."""
        from scipy.interpolate import PchipInterpolator  # late, since it is slow to import

        width = self.values.shape[1]
        if not 1e-3 < ratio < 1e6 or width / ratio > MOST_BINS:
            raise InputError(
                f"the scan's bins are {ratio:.3g} times the response's; check the two bin widths"
            )
        before, after = (math.ceil(reach / ratio) for reach in (self.peak + 0.5, width - self.peak))
        edges = self.peak + 0.5 + ratio * (np.arange(-before, after + 2) - 0.5)
        running = PchipInterpolator(np.arange(width + 1), np.pad(self.values.cumsum(1), ((0, 0), (1, 0))), 1)
        return self.replace(values=np.diff(running(edges.clip(0, width))).clip(0), peak=before)

    def rebin(self, factor: int) -> Self:
        """The response on bins `factor` times as wide, with its maximum in the middle of one."""
        middle = (factor - 1) // 2
        front = (middle - self.peak) % factor
        back = -(front + self.values.shape[1]) % factor
        values = np.pad(self.values, ((0, 0), (front, back))).reshape(len(self.values), -1, factor).sum(-1)
        offset = (middle + self.offset) / factor
        doubt = self.doubt and self.doubt / factor
        return self.replace(values=values, peak=(self.peak + front) // factor, offset=offset, doubt=doubt)


def _four_pieces(raw: Curve) -> tuple[Curve, list[str]]:
    """On the same bins, with the maximum in the middle of the bin that held it."""
    from lidar_ppl.measurement.four_piece import (
        FourPiece,
    )  # late, since SciPy's optimisers are slow to import

    shape, misfit = FourPiece.fit(raw)
    values = shape(np.arange(raw.size) - raw.argmax())
    found = ", ".join(f"{name} {value:.3g}" for name, value in shape._asdict().items())
    return values * (values > _NEGLIGIBLE), [
        f"fitted four pieces, in bins: {found}",
        f"the worst misfit is {misfit:.1%} of the peak",
    ]
