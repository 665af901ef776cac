"""A scan: photon counts by pixel, band and time bin, with what is known of the instrument."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement import guide as guides
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.classes import Classes
from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.endmembers import Endmembers
from lidar_ppl.measurement.histograms import Entries, Histograms, Indices
from lidar_ppl.measurement.instrument import (
    classes_for,
    dwell_for,
    endmembers_for,
    response_for,
    wavelengths_for,
)
from lidar_ppl.measurement.pile_up import poisson_equivalent, with_less_dwell
from lidar_ppl.measurement.pixel_binning import binned_histograms, binned_response, in_blocks, parse_block
from lidar_ppl.measurement.pixel_grid import PixelGrid, indexed
from lidar_ppl.measurement.range_calibration import RangeCalibration
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.shapes import check_indices, full_shape
from lidar_ppl.measurement.stray_light import StrayLight
from lidar_ppl.measurement.track import Profile
from lidar_ppl.measurement.units import METRES_PER_SECOND, format_time, parse_bin, parse_width
from lidar_ppl.measurement.window import Window

if TYPE_CHECKING:
    import jax

IDEAL = "ideal detector"
_FAR = 2**16  # bins; from here on, float32 steps by about a hundredth of one
Depth = TypeVar("Depth", np.ndarray, "jax.Array", float)


class Scan(Struct):
    """Photon counts on (row, col, band, bin). Immutable, and a pytree: it can be passed through `jit`.

    Build one with `from_counts`, `from_photons` or `lidar_ppl.read`.

    Attributes:
        response: The instrument's response on this scan's bins, if known.
        bin_width: The width of this scan's bins in seconds, if known.
        dwell: Each pixel's exposure, relative to the one that a model's photon means refer to.
        wavelengths: Each band's wavelength in nm.
        endmembers: The materials' spectra in these bands, for `unmixing`.
        classes: The classes' priors in these bands, for `classification`.
        start, stride: Bin `i` of this scan begins at bin `start + stride * i` of the input, before any
            gating and rebinning. Depths are reported on the input's axis.
        period: The laser's period in the input's bins, if returns wrap around it.
        recorded: False for the bins that are excluded, if any are.
        background_shape: The background's shape in time, at any scale. None is flat, unless a fit learns one.
        stray: The window's return, banks of fog and glare, at unit dwell, if a fit has learned any.
        settled: Choices that later steps follow: "flat background" or "learn background"; "mask", if no pixel is
            to be left out any more; "response", if no fit is to refine it; "ideal detector", if no fit is to learn
            pile-up; and "window", if the gate gave the span of the arrival times. A piece of a larger recording may
            have "shared background", whose shape it does not learn, and "sensor window", if the whole has one.
        acquisition_offset: The seconds from the laser's sync to the start of the input's first bin.
        grid: Where the pixels lie in the input's image, if it was cropped or binned.
        refractive_index: The group index of the medium, by which all ranges are divided.
        dark_rate: Each pixel's dark counts in one of the input's bins and one band, at unit dwell.
        corrected: What has been undone, and must not be again: "pile-up", "time offsets" or "bin widths".
        profile: The distances and heights of its columns and bins, if it was cut from photons along a track.
        guide: A registered camera image on (row, col, channel), of the scan's size or a whole multiple of it.
        detector: The one that recorded these counts, if they are piled up and so are not Poisson.
        dwell_share: The share of each pixel's true dwell that `dwell` is, where pile-up has cost the rest.
        learned_pulses: The pulses in a pixel of unit dwell, if a fit learned them.
        range_calibration: What corrects the ranges of a fit, from an instrument that was calibrated at several walls.
        notes: What was assumed or changed on the way here.
        warnings: Reasons to distrust any fit of these photons.

    >>> scan = Scan.from_counts([0, 0, 1, 5, 2, 0, 0, 1], irf=[1, 4, 2], bin_width="50ps")
    >>> scan.gate(2, 8).rebin(2)
    Scan(1 x 1 pixels, 3 bins of 100 ps, 9 photons)
    """

    histograms: Histograms
    rows: int = static()
    cols: int = static()
    response: Response | None = None
    bin_width: float | None = static(default=None)
    dwell: Float[np.ndarray, "row col"] | None = None
    wavelengths: Float[np.ndarray, "band"] | None = None
    endmembers: Endmembers | None = None
    classes: Classes | None = None
    start: int = static(default=0)
    stride: int = static(default=1)
    notes: tuple[str, ...] = static(default=())
    warnings: tuple[str, ...] = static(default=())
    period: int | None = static(default=None)
    recorded: Bool[np.ndarray, "bin"] | None = None
    background_shape: Float[np.ndarray, "bin"] | None = None
    settled: tuple[str, ...] = static(default=())
    acquisition_offset: float = static(checks.number(), default=0.0)
    grid: PixelGrid | None = static(default=None)
    refractive_index: float = static(default=1.0)
    dark_rate: Float[np.ndarray, "row col"] | None = None
    corrected: tuple[str, ...] = static(default=())
    profile: Profile | None = None
    guide: guides.Guide | None = None
    detector: Detector | None = static(default=None)
    dwell_share: Float[np.ndarray, "row col"] | None = None
    learned_pulses: int | None = static(default=None)
    range_calibration: RangeCalibration | None = static(default=None)
    stray: StrayLight | None = None

    __iter__ = None  # or Python would iterate by `__getitem__`

    @classmethod
    def from_counts(cls, counts: ArrayLike, **instrument: Any) -> Self:
        """From an array of shape (bins), (rows, cols, bins) or (rows, cols, bands, bins).

        The keywords are those of `with_instrument`.

        Args:
            counts: The photons in each time bin.
            instrument: Keywords of `with_instrument`.
        """
        if np.ma.is_masked(counts):
            raise InputError("the counts are a masked array; pass its data, and the masks to lp.correct")
        array = np.asarray(counts)
        rows, cols, _, _ = full_shape(array.shape)
        return cls(stacks.from_array(array), rows, cols).with_instrument(**instrument)

    @classmethod
    def from_photons(
        cls,
        row: ArrayLike,
        col: ArrayLike,
        bin: ArrayLike,
        *,
        shape: Sequence[int],
        band: ArrayLike | None = None,
        **instrument: Any,
    ) -> Self:
        """From each photon's zero-based indices. `shape` is (rows, cols, [bands,] bins).

        The other keywords are those of `with_instrument`.

        Args:
            row: Each photon's row.
            col: Its column.
            bin: Its time bin.
            band: Its band, if there are several.
            instrument: Keywords of `with_instrument`.
        """
        full = full_shape(shape)
        if band is None and full[2] > 1:
            raise InputError(f"the shape has {full[2]} bands but the photons have none; add a 'band' list")
        cell = np.zeros(np.size(bin), np.int64)
        for name, given, size in zip(("row", "col", "band", "bin"), (row, col, band, bin), full, strict=True):
            index = check_indices(np.zeros_like(cell) if given is None else np.ravel(given), name, size)
            if index.size != cell.size:
                raise InputError(
                    f"'{name}' lists {index.size} photons but 'bin' lists {cell.size}; give one value a photon"
                )
            cell = cell * size + index
        histograms = stacks.from_flat(cell, None, math.prod(full[:3]), full[3])
        return cls(histograms, *full[:2]).with_instrument(**instrument)

    @classmethod
    def blank(cls, shape: Sequence[int], **instrument: Any) -> Self:
        """A scan with no photons, which tells a simulator the shape and the instrument."""
        return cls.from_photons([], [], [], band=[], shape=shape, **instrument)

    def with_instrument(
        self,
        *,
        irf: Response | ArrayLike | None = None,
        irf_fwhm: str | float | None = None,
        irf_fit: str | None = None,
        bin_width: str | float | None = None,
        dwell: ArrayLike | None = None,
        wavelengths: ArrayLike | None = None,
        endmembers: Endmembers | Mapping[str, ArrayLike] | ArrayLike | None = None,
        classes: Classes | None = None,
        refractive_index: float | None = None,
        guide: ArrayLike | None = None,
    ) -> Self:
        """The same photons with more known about the instrument.

        Args:
            irf: The response on this scan's bins, of shape ([bands,] width). A raw one is cleaned.
            irf_fwhm: Instead of `irf`, the full width at half maximum of a Gaussian response.
            irf_fit: "four-piece" replaces the histogram `irf` by a smooth curve that is fitted to it.
            bin_width: Times are text with a unit, such as "2ps", or numbers of seconds.
            dwell: Relative exposure of each pixel, (rows, cols). It may be zero.
            wavelengths: In nm, (bands,).
            endmembers: Photons from unit abundance, on (bands, materials) or as a dictionary of named spectra.
            classes: From `Classes.of` or `lidar_ppl.fit_classes`.
            refractive_index: The group index of the medium, such as 1.33 for water. Ranges are divided by it.
            guide: A grey or colour image of the same view, of the scan's size or a whole multiple of it. NaN marks
                the pixels that the camera did not see.
        """
        scan = self if bin_width is None else self.replace(bin_width=parse_width(bin_width, "the bin width"))
        known = {
            "response": response_for(scan.shape, scan.bin_width, irf, irf_fwhm, irf_fit),
            "dwell": None if dwell is None else dwell_for(scan.pixel_photons(), dwell),
            "wavelengths": None if wavelengths is None else wavelengths_for(scan.bands, wavelengths),
            "endmembers": None if endmembers is None else endmembers_for(scan.bands, endmembers),
            "classes": None if classes is None else classes_for(scan.bands, classes),
            "guide": None if guide is None else guides.guide_for(scan.shape, guide),
            "refractive_index": checks.optional(checks.number(1, 10))(
                "the refractive index", refractive_index
            ),
        }
        return scan.replace(**{name: value for name, value in known.items() if value is not None})

    @property
    def bands(self) -> int:
        return len(self.histograms) // (self.rows * self.cols)

    @property
    def bins(self) -> int:
        return self.histograms.bins

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, cols, bins), or (rows, cols, bands, bins) with several bands."""
        return (self.rows, self.cols, *([self.bands] if self.bands > 1 else []), self.bins)

    @property
    def photons(self) -> int:
        return int(self.histograms.totals().sum())

    def pixel_photons(self) -> Int[np.ndarray, "row col"]:
        """The photons in each pixel, over all bands."""
        return self.histograms.totals().reshape(self.rows, self.cols, -1).sum(-1)

    def exposure(self) -> Float[np.ndarray, "row col"]:
        """`dwell`, or ones where it was not given."""
        return np.ones((self.rows, self.cols)) if self.dwell is None else self.dwell

    def whole_dwell(self) -> Float[np.ndarray, "row col"]:
        """Return the dwell with the part that pile-up has cost. A result's photons refer to it."""
        return self.exposure() if self.dwell_share is None else self.exposure() / self.dwell_share

    def pulses(self) -> Float[np.ndarray, "histogram"]:
        """Return the laser pulses of each histogram, at its own dwell."""
        if self.detector is None:
            raise InputError(
                "the scan does not know its pulses; give them with --pulses N (in Python, pulses=)"
            )
        return float(self.detector.pulses) * self.exposure().ravel().repeat(self.bands)

    def without_pile_up(self) -> Self:
        """Return Poisson counts of the same flux, at the lower dwell at which they are as precise as these.

        A scan with no `detector` is returned as it is. Methods that mix or drop photons begin with this step.
        """
        return poisson_equivalent(self) if self.detector else self  # type: ignore[return-value]

    def guide_at_pixels(self) -> Float[np.ndarray, "row col channel"]:
        """The mean of the `guide` over each of the scan's pixels, and NaN where the camera saw none of it."""
        if self.guide is None:
            raise InputError(
                "the scan has no guide; give a camera image with --guide FILE (in Python, guide=)"
            )
        return guides.at_pixels(self.guide, self.shape)

    def dark_counts(self) -> Float[np.ndarray, "row col"]:
        """Those expected in each pixel at unit dwell, over the recorded bins of all bands. Zero if not known."""
        bins = self.stride * self.bands * (self.bins if self.recorded is None else self.recorded.sum())
        return np.zeros((self.rows, self.cols)) if self.dark_rate is None else self.dark_rate * bins

    def relative_background(self) -> Float[np.ndarray, "bin"]:
        """The background in each bin over its mean in the window: zero where nothing was recorded."""
        level = np.ones(self.bins) if self.background_shape is None else self.background_shape
        level = level if self.recorded is None else level * self.recorded
        return level / level.mean()

    def noting(self, *notes: str) -> Self:
        return self.replace(notes=(*self.notes, *notes))

    def counts(self) -> Int[np.ndarray, "row col *band bin"]:
        """All counts as one dense array of `shape`, which may be far larger than the scan.

        They are signed integers of at least 32 bits, so that sums and differences do not wrap around.
        """
        return stacks.to_array(self.histograms, np.int32).reshape(self.shape)

    def compact_counts(self) -> Int[np.ndarray, "row col *band bin"]:
        """Return `counts` in the smallest type that holds them. This is for storage: arithmetic may wrap around."""
        return stacks.to_array(self.histograms, np.uint8).reshape(self.shape)

    def pooled(self) -> Int[np.ndarray, "bin"]:
        """The sum of all histograms."""
        parts = stacks.in_parts(self.histograms)
        return np.sum([np.bincount(e.bin, e.photons, self.bins) for _, _, e in parts], 0).astype(np.int64)

    def require_response(self) -> Response:
        if self.response is None:
            raise InputError(
                "the scan has no instrument response; give a calibration histogram with --irf FILE[:VAR], "
                "or a Gaussian with --irf-fwhm 60ps (in Python, irf= or irf_fwhm=)"
            )
        return self.response

    def require_bin_width(self) -> float:
        if self.bin_width is None:
            raise InputError(
                "the scan has no bin width; give it, as in --bin-width 2ps (in Python, bin_width=)"
            )
        return self.bin_width

    @property
    def metres_per_bin(self) -> float:
        """The range that one of the input's bins spans in the medium."""
        return self.require_bin_width() / self.stride * METRES_PER_SECOND / self.refractive_index

    @property
    def medium(self) -> str:
        """What ranges assume, in words."""
        vacuum = ", as in a vacuum (--refractive-index changes that)" * (self.refractive_index == 1)
        return f"ranges are for a refractive index of {self.refractive_index:g}{vacuum}"

    def to_input_bins(self, depth: Depth) -> Depth:
        """A depth in this scan's bins, as a position on the input's time axis. Far from zero, arrays become doubles."""
        if isinstance(depth, np.ndarray) and self.start > _FAR:
            depth = depth.astype(float)
        return self.start + self.stride * (depth + self.require_response().offset)

    def from_input_bins(self, depth_bin: Depth) -> Depth:
        """The inverse of `to_input_bins`.

        Args:
            depth_bin: A position on the input's time axis, as in a result's maps.
        """
        depth = (depth_bin - self.start) / self.stride - self.require_response().offset
        return depth if self.period is None else (depth + 0.5) % (self.period / self.stride) - 0.5

    def gate(self, start: int | str | None = None, stop: int | str | None = None) -> Self:
        """Keep the input's bins from `start` up to, but without, `stop`. Each is a bin or a time ("3ns")."""
        end = self.start + self.stride * self.bins
        low, high = self.input_bin(start, self.start), self.input_bin(stop, end)
        first, last = -((self.start - low) // self.stride), (high - self.start) // self.stride
        if low < self.start or high > end or first >= last:
            raise InputError(
                f"the gate {low}:{high} is not a run of the scan's bins; choose one within {self.start}:{end}"
            )
        kept = np.arange(first, last)[:, None]
        if self.detector and self.detector.dead_time is None and self.bands == 1:
            # The pulses that fired before the gate are lost, and the others make a first-photon recording again.
            pulses = self.pulses().reshape(self.rows, self.cols).clip(1e-300)
            early = self.edit(max(first, 1), lambda e: (e.bin, e.photons * (e.bin < first))).pixel_photons()
            scan = with_less_dwell(self, (pulses - early).clip(0).round(6) / pulses).replace(detector=None)
            scan = scan.with_bins(kept).replace(detector=self.detector)
        else:
            scan = self.with_bins(kept)
        low, high = self.start + self.stride * first, self.start + self.stride * last
        return scan.replace(start=low).noting(f"gated to bins {low}:{high}")  # type: ignore[return-value]

    def rebin(self, factor: int) -> Self:
        """Merge each `factor` bins into one, in the counts and the response."""
        if not isinstance(factor, numbers.Integral) or not 1 <= factor <= self.bins:
            raise InputError(f"cannot rebin by {factor}; choose a whole number from 1 to {self.bins}")
        left = self.bins % factor
        note = f"rebinned by {factor}" + (
            f", dropping the last {left} bins, which fill no new one" * (left > 0)
        )
        return self.with_bins(np.arange(self.bins - left).reshape(-1, factor)).replace(
            response=self.response and self.response.rebin(factor),
            bin_width=self.bin_width and self.bin_width * factor,
            stride=self.stride * int(factor),
            notes=(*self.notes, note),
        )

    def thin(self, share: float, seed: int = 0) -> Self:
        """Keep each photon with probability `share`. `dwell` stays as it is, so the scene looks dimmer.

        Args:
            seed: Of the random numbers. The same seed gives the same draws.
        """
        scan = self.without_pile_up()._thinned(share, seed, rest=False)
        return scan.replace(stray=self.stray and self.stray.scaled(share))

    def split(self, share: float, seed: int = 0) -> tuple[Self, Self]:
        """Split by binomial thinning into two independent scans, with `share` and 1 - `share` of the dwell.

        Args:
            seed: Of the random numbers. The same seed gives the same draws.
        """
        scan = self.without_pile_up()
        kept, rest = (scan._thinned(share, seed, rest) for rest in (False, True))
        return kept.replace(dwell=share * scan.exposure()), rest.replace(dwell=(1 - share) * scan.exposure())

    def _thinned(self, share: float, seed: int, rest: bool) -> Self:
        """Return the photons that a binomial draw keeps, or with `rest` those that it does not keep."""
        if not 0 <= share <= 1:
            raise InputError(f"cannot keep a share of {share} of the photons; choose one from 0 to 1")
        rng = np.random.default_rng(seed)

        def drawn(entries: Entries) -> tuple[Indices, Indices]:
            kept = rng.binomial(entries.photons, share)
            return entries.bin, entries.photons - kept if rest else kept

        percent = 100 * (1 - share if rest else share)
        # What is left no longer tells how many pulses fired.
        scan = self.edit(self.bins, drawn).replace(settled=(*self.settled, IDEAL))
        return scan.noting(f"thinned to {percent:.3g}% of the photons")

    def band(self, index: int) -> Self:
        """One band alone.

        Args:
            index: Its number, from 0.
        """
        if not 0 <= index < self.bands:
            raise InputError(f"there is no band {index}; choose one from 0 to {self.bands - 1}")
        return self.replace(
            histograms=self.histograms.select(np.arange(index, len(self.histograms), self.bands)),
            response=self.response and self.response.band(index),
            wavelengths=None if self.wavelengths is None else self.wavelengths[index : index + 1],
            endmembers=None,
            classes=self.classes and self.classes.band(index),
        )

    def merge_bands(self) -> Self:
        """All photons in one band, each moved by its band's delay, for the models that take one."""
        if self.detector:
            return self.without_pile_up().merge_bands()
        response, delay = self.require_response().aligned()
        histogram, time, photons = self.histograms.entries(np.arange(len(self.histograms)))
        time = time - delay[histogram % delay.size]
        keep, cell = (time >= 0) & (time < self.bins), histogram // self.bands * self.bins + time
        keep &= self.relative_background().take(time, mode="clip") > 0
        return self.replace(
            histograms=stacks.from_flat(cell[keep], photons[keep], self.rows * self.cols, self.bins),
            response=response,
            dark_rate=None if self.dark_rate is None else self.dark_rate * self.bands,
            wavelengths=None,
            endmembers=None,
            classes=None,
            notes=(*self.notes, f"merged {self.bands} bands"),
        )

    def take(self, pixels: Int[np.ndarray, "pixel"]) -> Self:
        """Some pixels, numbered row by row, as a scan of one row."""
        histograms = self.histograms.select((pixels[:, None] * self.bands + np.arange(self.bands)).ravel())
        dwell = None if self.dwell is None else self.dwell.ravel()[pixels][None]
        dark = None if self.dark_rate is None else self.dark_rate.ravel()[pixels][None]
        response = self.response and self.response.take(pixels)
        return self.replace(
            histograms=histograms,
            rows=1,
            cols=len(pixels),
            dwell=dwell,
            dwell_share=None if self.dwell_share is None else self.dwell_share.ravel()[pixels][None],
            dark_rate=dark,
            response=response,
            grid=None,
            guide=None,
            profile=self.profile and self.profile.take(pixels),
            stray=self.stray and self.stray.take(pixels[None]),
        )

    def __getitem__(self, index: int | slice | tuple[int | slice, int | slice]) -> Self:
        """`scan[rows, cols]`, each a slice or a whole number. Both axes stay, and points keep their places."""
        rows, cols = indexed(index, (self.rows, self.cols))
        grid, note = self.pixel_grid().cropped(rows, cols)
        window = Window(*((slice(x.start, x.stop, x.step),) for x in (rows, cols)))
        return self.crop(window).replace(grid=grid).noting(note)

    def bin_pixels(self, block: int | str | tuple[int, int]) -> Self:
        """Sum the photons and the dwell of each block of pixels. Rows and columns that fill no block are dropped.

        Args:
            block: Its side, or its rows and columns, as in (1, 4) or "1x4". Correct the scan first: a mask, pile-up
                and hot pixels belong to single pixels.
        """
        if (sides := parse_block(block)) == (1, 1):
            return self
        if self.profile:
            raise InputError("the segments of a profile cannot be summed; read it with a longer --segment")
        if self.detector:
            return self.without_pile_up().bin_pixels(block)
        grid, left_over = self.pixel_grid().binned(sides)

        def summed(image: np.ndarray) -> np.ndarray:
            return in_blocks(image, sides).sum(1).reshape(grid.size)

        dwell, dark = summed(self.exposure()), self.dark_rate
        share = np.where(dwell > 0, dwell / summed(self.whole_dwell()).clip(1e-300), 1.0)
        kept = Window(*((slice(0, size * side),) for size, side in zip(grid.size, sides, strict=True)))
        return self.replace(
            histograms=binned_histograms(self.histograms, (self.rows, self.cols), sides),
            rows=grid.rows.size,
            cols=grid.cols.size,
            dwell=dwell,
            dwell_share=None if self.dwell_share is None else share,
            dark_rate=None if dark is None else summed(dark * self.exposure()) / dwell.clip(1e-300),
            response=self.response and binned_response(self.response, self.exposure(), sides),
            grid=grid,
            guide=self._guide_within(kept),
            stray=self.stray and self.stray.averaged(summed, self.exposure()),
        ).noting(f"summed the photons and the dwell of each {sides[0]} x {sides[1]} pixels", *left_over)

    def pixel_grid(self) -> PixelGrid:
        """`grid`, or the whole image where there is none."""
        return self.grid or PixelGrid.whole(self.rows, self.cols)

    def crop(self, window: Window) -> Self:
        """A tile. It keeps the `grid` of the image into which its result will be stitched."""
        row = self.take(window.of(np.arange(self.rows * self.cols).reshape(self.rows, -1)).ravel())
        response, (rows, cols) = row.response, window.size
        response = response.replace(pixels=(rows, cols)) if response and response.pixels else response
        dwell = None if self.dwell is None else window.of(self.dwell)
        dark = None if self.dark_rate is None else window.of(self.dark_rate)
        own = {"dwell": dwell, "dark_rate": dark, "response": response, "guide": self._guide_within(window)}
        share = None if self.dwell_share is None else window.of(self.dwell_share)
        stray = row.stray and row.stray.take(np.arange(rows * cols).reshape(rows, cols))
        return row.replace(rows=rows, cols=cols, grid=self.grid, dwell_share=share, stray=stray, **own)

    def _guide_within(self, window: Window) -> guides.Guide | None:
        return None if self.guide is None else guides.within(self.guide, self.shape, window)

    def __str__(self) -> str:
        return describe(self.shape, self.bin_width, self.photons)

    def __repr__(self) -> str:
        return f"Scan({self})"

    def with_bins(self, sources: Int[np.ndarray, "bin merged"]) -> Self:
        """Make each new bin of these old ones. It counts as recorded only if they all do."""
        if self.detector:
            return self.without_pile_up().with_bins(sources)
        recorded = np.ones(len(sources), bool) if self.recorded is None else self.recorded[sources].all(1)
        if not recorded.any():
            raise InputError(
                "every bin that is left is excluded; exclude fewer, widen the gate, or merge fewer bins"
            )
        target = np.full(self.bins, -1)
        target[sources[recorded]] = np.flatnonzero(recorded)[:, None]
        shape = self.background_shape
        return self.edit(len(sources), lambda e: (target[e.bin], e.photons)).replace(
            recorded=None if recorded.all() else recorded,
            background_shape=None if shape is None else shape[sources].mean(1),
            stray=self.stray and self.stray.replace(shapes=self.stray.shapes[:, sources].sum(2) * recorded),
        )

    def edit(self, bins: int, change: Callable[[Entries], tuple[Indices, Indices]]) -> Self:
        """Give every entry a new bin and count. Those that land outside `bins` are dropped."""
        parts = []
        for first, size, entries in stacks.in_parts(self.histograms):
            time, photons = change(entries._replace(histogram=entries.histogram + first))
            keep = (time >= 0) & (time < bins)
            parts.append(stacks.from_flat((entries.histogram * bins + time)[keep], photons[keep], size, bins))
        return self.replace(histograms=stacks.concatenate(parts))

    def input_bins(self) -> Int[np.ndarray, "bin"]:
        """The input's bin at which each of this scan's begins."""
        return self.start + self.stride * np.arange(self.bins)

    def input_bin(self, edge: int | str | None, default: int) -> int:
        return default if edge is None else parse_bin(edge, self.bin_width and self.bin_width / self.stride)


def describe(shape: tuple[int, ...], bin_width: float | None, photons: int) -> str:
    rows, cols, *bands, bins = shape
    width = f" of {format_time(bin_width)}" if bin_width else ""
    return f"{rows} x {cols} pixels{''.join(f', {x} bands' for x in bands)}, {bins} bins{width}, {photons:,} photons"
