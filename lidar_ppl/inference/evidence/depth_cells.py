"""Cuts the window into cells of depth, about half a response wide, or wider where a long window seems empty."""

from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from lidar_ppl._compute.buckets import padded, rounded_up
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.measurement.scan import Scan

TAPS = 8  # A photon adds to so many cells. The rest of the response's tail counts as background.
# These bound the number of cells, and the number of values for all cells of all pixels.
_FEWEST, _MOST, _MOST_FLOATS = 128, 512, 2**25
_WIDEST = 0.8  # The finest cells are no wider than this share of the response's full width.


class Cells(Protocol):
    """Any cells of depth, by their middles and their widths in bins."""

    @property
    def depth(self) -> Float[Array, "cell"]: ...

    @property
    def width(self) -> Float[Array, "cell"]: ...

    def position(self, place: Float[Array, "..."]) -> Float[Array, "..."]: ...


class DepthCells(NamedTuple):
    """Cells beyond the last are padding, with no width.

    Attributes:
        first, taps: For a photon in each bin, the first cell that it adds to, and h there and in the next ones.
        excess: The pooled histogram above its background, in proportion.
        step: The least width.
    """

    depth: Float[Array, "cell"]
    width: Float[Array, "cell"]
    first: Int[Array, "bin"]
    taps: Float[Array, "bin tap"]
    excess: Float[Array, "cell"]
    step: Array

    @classmethod
    def of(cls, scan: Scan, instrument: Instrument, pooled: Float[np.ndarray, "bin"], pixels: int) -> Self:
        """Choose the number of cells from the window, the response and the size of the image."""
        widest, number = max(_WIDEST * float(instrument.fwhm), 1), _FEWEST
        while scan.bins > number * widest and number < min(_MOST, _MOST_FLOATS / pixels / 2 + 1):
            number *= 2
        return cls.numbering(number, scan, instrument, pooled)

    @classmethod
    def numbering(
        cls, number: int, scan: Scan, instrument: Instrument, pooled: np.ndarray, end: int | None = None
    ) -> Self:
        """Make so many cells. If an `end` is given, all the bins from there on are in one cell."""
        fwhm, last = float(instrument.fwhm), [] if end is None else [end]
        level, before = scan.relative_background()[:end], number - len(last)
        step = min(max(-(-level.size // before), int(fwhm / 4) + 1), max(int(_WIDEST * fwhm + 0.5), 1))
        starts = np.array([*_starts(pooled[:end], level, step, before), *last])
        return cls._starting_at(starts, step, number, scan, instrument, pooled)

    @classmethod
    def even(cls, scan: Scan, instrument: Instrument) -> Self:
        """Cells that follow from the instrument alone, with at least two of padding."""
        step = max(round(float(instrument.fwhm) / 2), -(-scan.bins // (_MOST - 2)))
        starts = np.arange(0, scan.bins, step)
        return cls._starting_at(
            starts, step, rounded_up(starts.size + 2, 8), scan, instrument, np.zeros(scan.bins)
        )

    @classmethod
    def _starting_at(
        cls,
        starts: np.ndarray,
        step: int,
        number: int,
        scan: Scan,
        instrument: Instrument,
        pooled: np.ndarray,
    ) -> Self:
        response, level, fwhm = scan.require_response(), scan.relative_background(), float(instrument.fwhm)
        width = np.diff(np.r_[starts, scan.bins])
        depth, time = starts + (width - 1) / 2, np.arange(scan.bins)

        running = np.r_[0, np.cumsum(response.values[0])]

        def before(lag: np.ndarray) -> np.ndarray:
            return np.interp(lag + response.peak + 0.5, np.arange(running.size), running)

        # As many cells lie before a photon as hold most of the response.
        backs = np.arange(2, TAPS)
        held = before(backs * step) - before((backs - TAPS) * step)
        best = backs[held > held.max() - 1e-3]
        first = (np.searchsorted(depth, time, "right") - best[best.size // 2]).clip(0, number - TAPS)
        cell = first[:, None] + np.arange(TAPS)
        lag, wide = time[:, None] - depth.take(cell, mode="clip"), width.take(cell, mode="clip")
        taps = (before(lag + wide / 2) - before(lag - wide / 2)) / wide * (cell < depth.size)

        blur = partial(ndimage.gaussian_filter1d, sigma=max(fwhm / step / 2, 0.5), mode="constant")
        counts, expected = map(blur, _against_background(pooled, level, starts))
        excess = (counts - expected - 1.5 * np.sqrt(expected / max(1.8 * fwhm / step, 1.8))).clip(
            0
        ) + 1e-9 * width
        bins = len(instrument.background)
        fields: Any = (
            np.pad(np.float32(depth), (0, number - depth.size), "edge"),
            padded(width, number),
            padded(first, bins, dtype=np.int32),
            padded(taps, bins),
            padded(excess / excess.sum(), number),
            np.float32(step),
        )
        return cls(*fields)

    @property
    def uniform(self) -> Float[Array, "cell"]:
        return self.width / self.width.sum()

    def shares(self, exposures: Float[Array, "term bin"]) -> Float[Array, "term cell"]:
        """Of a return in each cell, the part that the taps hold and the exposure lets through."""
        cell, start = self.first[:, None] + jnp.arange(TAPS), jnp.zeros((len(exposures), len(self.depth)))
        return start.at[:, cell].add(exposures[..., None] * self.taps, mode="promise_in_bounds")

    def position(self, place: Float[Array, "..."]) -> Float[Array, "..."]:
        """From cells, counted from the start of the first, to bins."""
        cell = place.astype(int).clip(0, len(self.depth) - 1)
        return self.depth[cell] + (place - cell - 0.5) * self.width[cell]


def _starts(pooled: np.ndarray, level: np.ndarray, step: int, number: int) -> Int[np.ndarray, "cell"]:
    """In too long a window, a third of the cells cover it, and those around an excess of photons are halved in turn."""
    if pooled.size <= step * number:
        return np.arange(0, pooled.size, step)
    starts = np.arange(0, pooled.size, step << int(np.ceil(np.log2(pooled.size / (step * number / 3)))))
    while starts.size < number:
        width, (counts, expected) = (
            np.diff(np.r_[starts, pooled.size]),
            _against_background(pooled, level, starts),
        )
        surprise = ndimage.maximum_filter1d((counts - expected) / np.sqrt(expected + 1), 3)
        wanted = (width > step) & (surprise > 4) if np.any((width > step) & (surprise > 4)) else width > step
        widest = np.flatnonzero(wanted & (2 * width > width[wanted].max()))
        split = widest[np.argsort(-surprise[widest], kind="stable")[: number - starts.size]]
        starts = np.sort(np.r_[starts, starts[split] + step * -(-width[split] // (2 * step))])
    return starts


def _against_background(
    pooled: np.ndarray, level: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's photons, and those expected at the rate of the emptier cells."""
    counts, weight = np.add.reduceat(pooled, starts), np.add.reduceat(level, starts)
    rate = np.quantile(
        (counts / weight.clip(1e-9))[weight > 0], 0.3, weights=weight[weight > 0], method="inverted_cdf"
    )
    return counts, rate * weight
