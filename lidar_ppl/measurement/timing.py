"""Puts all pixels' photons on one even time axis.

A bin's photons are shared among the bins that it overlaps by a multinomial draw, so the counts stay independent and
Poisson, and every model takes them as they are. The price is a slightly wider response, which the scan is given.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.flat_level import flat_level
from lidar_ppl.measurement.histograms import Entries, Indices
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import amounts

_SPLINE_VARIANCE = 0.25  # bins², of the quadratic B-spline's three weights, whatever the shift
_WIDEST = 8.0  # times the mean bin


class Delays(NamedTuple):
    """Each pixel's delay in the input's bins, with its median and extremes over the whole image, which a tile keeps."""

    bins: Float[np.ndarray, "row col"]
    median: float
    low: float
    high: float

    @classmethod
    def of(cls, given: ArrayLike, size: tuple[int, int]) -> Self:
        values = np.asarray(given)
        values = values.reshape(size) if 1 in size and values.size == size[0] * size[1] else values
        if values.shape != size or values.dtype.kind not in "iuf":
            raise InputError(
                f"the time offsets are {values.dtype} of shape {values.shape}; give a delay in bins for each of the "
                f"{size[0]} x {size[1]} pixels"
            )
        if not np.isfinite(values).all():
            raise InputError(
                "the time offsets hold NaN or infinite values; set those to 0, and leave their pixels out with --mask"
            )
        return cls(values.astype(float), float(np.median(values)), float(values.min()), float(values.max()))


def aligned(scan: Scan, delays: Delays, periodic: bool = False) -> Scan:
    """With each pixel's delay taken off its photons.

    A `periodic` window wraps. Any other loses the photons that leave it, and the bins that a pixel did not record at
    its other end are filled with draws of that pixel's flat background, since zeros would count as evidence.
    """
    periodic, spread = periodic or scan.period is not None, delays.high - delays.low
    if spread >= scan.bins * scan.stride and not periodic:
        raise InputError(
            f"the time offsets span {spread:.4g} bins, more than the window; give them in bins, and not as times"
        )
    # A delay that all pixels share moves the window instead, which loses nothing.
    common = round(delays.median) if abs(delays.median) > spread and not periodic else 0
    lag = np.repeat((delays.bins - common).ravel() / scan.stride, scan.bands)
    whole = np.round(lag).astype(np.int64)
    rest, rng = lag - whole, _generator(scan)
    split = bool(rest.any())
    weights = np.c_[(0.5 + rest) ** 2 / 2, 0.75 - rest**2, (0.5 - rest) ** 2 / 2]
    level = np.zeros(lag.size) if periodic else flat_level(scan)

    def move(entries: Entries, first: int, number: int) -> Entries:
        beyond = _beyond(rng, level[first : first + number], whole[first : first + number], split, scan.bins)
        owner, time, photons = map(np.concatenate, zip(entries, beyond, strict=True))
        time = time - whole[first + owner]
        if split:
            photons = rng.multinomial(photons, weights[first + owner]).ravel()
            owner, time = np.repeat(owner, 3), (time[:, None] + np.arange(-1, 2)).ravel()
        return Entries(owner, time % scan.bins if periodic else time, photons)

    extremes = ((x - common) / scan.stride for x in (delays.low, delays.high))
    moved = _rebuilt(scan, move, _SPLINE_VARIANCE * split, max(map(abs, extremes)) + split)
    ends = (
        ""
        if periodic
        else "; bins that a pixel then lacks at an end of the window hold draws of its background"
    )
    return moved.replace(start=scan.start - common).noting(
        f"took off each pixel's delay, from {delays.low:.4g} to {delays.high:.4g} bins{ends}"
    )


def evened(scan: Scan, widths: ArrayLike) -> Scan:
    """On bins of equal width, from bins of these relative widths, which span the same window."""
    sizes = amounts(np.ravel(widths), "the bins' widths", (scan.bins,))
    if not sizes.any() or sizes.max() > _WIDEST * sizes.mean():
        raise InputError(
            f"a bin is over {_WIDEST:g} times as wide as the mean, or all have no width; give each bin's relative "
            "width, as a histogram of steady light shows it"
        )
    edges = np.r_[0, np.cumsum(sizes / sizes.mean())]
    lowest, rng = np.floor(edges[:-1]).astype(np.int64), _generator(scan)
    taps = np.arange(int(np.ceil((edges[1:] - lowest).max())))
    below = (lowest[:, None] + taps + 1 - edges[:-1, None]) / np.diff(edges).clip(1e-9)[:, None]
    weights = np.diff(below.clip(0, 1), prepend=0)

    def move(entries: Entries, *_: int) -> Entries:
        photons = rng.multinomial(entries.photons, weights[entries.bin]).ravel()
        time = (lowest[entries.bin, None] + taps).clip(0, scan.bins - 1)
        return Entries(np.repeat(entries.histogram, taps.size), time.ravel(), photons)

    variance = np.average(weights @ taps**2 - (weights @ taps) ** 2, weights=sizes)
    moved = _rebuilt(scan, move, float(variance), abs(edges - np.arange(edges.size)).max())
    return moved.noting(f"evened out the bins, whose widths vary by {sizes.std() / sizes.mean():.1%}")


def _generator(scan: Scan) -> np.random.Generator:
    """The same photons are always moved alike, and each tile and frame has its own random numbers."""
    return np.random.default_rng([scan.photons, int(scan.pooled() @ np.arange(scan.bins))])


def _beyond(
    rng: np.random.Generator, level: Float[np.ndarray, "histogram"], shift: Indices, split: bool, bins: int
) -> Entries:
    """Background in the bins outside the window that the shift brings in."""
    before, after = (-shift + split).clip(0), (shift + split).clip(0)
    lengths = (before + after) * (level > 0)
    owner = np.repeat(np.arange(level.size), lengths)
    place = np.arange(owner.size) - (np.cumsum(lengths) - lengths + before)[owner]
    photons = rng.poisson(level[owner])
    return Entries(*(x[photons > 0] for x in (owner, np.where(place < 0, place, bins + place), photons)))


def _rebuilt(scan: Scan, move: Callable[[Entries, int, int], Entries], variance: float, reach: float) -> Scan:
    """`move` takes a run of histograms, with the first one's number and their count. It adds this `variance` to a
    photon's bin, and takes none further than `reach`, by which any gap in the window therefore grows.
    """
    parts = []
    for first, number, entries in stacks.in_parts(scan.histograms):
        owner, time, photons = move(entries, first, number)
        keep = (time >= 0) & (time < scan.bins) & (photons > 0)
        parts.append(stacks.from_flat((owner * scan.bins + time)[keep], photons[keep], number, scan.bins))
    response = scan.response and scan.response.widened(variance)
    moved = scan.replace(histograms=stacks.concatenate(parts), response=response)
    if scan.recorded is None:
        return moved
    recorded = ndimage.minimum_filter1d(scan.recorded, 2 * int(np.ceil(reach)) + 1)
    return moved.replace(recorded=recorded).with_bins(np.arange(scan.bins)[:, None])
