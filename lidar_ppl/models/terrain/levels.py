"""Finds the level that water would have in each segment, if there were any. The chain then decides whether there is.

A thin sheet of photons that keeps one height, and has nothing above it, is a candidate for calm water. A thicker sheet
is one for open water, if its mean height holds over several hundred metres and its waves are as deep as they are high.
Heights are in metres.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.pooling import pooled, pooled_mean

Counts = Float[np.ndarray, "col bin"]

CALM_WAVES = 0.035  # the standard deviation of calm water, much of which is the error of the heights
LEVEL_REACH = 100.0  # m over which waves average out
_THIN, _THICK = 0.12, 0.5  # the standard deviations of the two sheets
_ENTRY, _UPKEEP = 3.0, 0.15  # what a sheet must score to begin, and in each segment of the usual length
_OPEN = 600.0  # m over which open water keeps its level
_GEOID_SLOPE = 1.5e-4
_MOST_SKEW = 0.6  # Ridges make sea ice skewed.


class Levels(NamedTuple):
    """
    Attributes:
        body: The number of the sheet that each segment takes its level from. It is −1 if there is no sheet at all.
        wave_sd: That of a segment's surface about the level.
        is_open: Whether the body is open water, whose level may drift.
        swell: The log of the factor by which a neighbour predicts a segment's wave. It is NaN except on open water.
    """

    height: Columns
    body: Int[np.ndarray, "col"]
    wave_sd: Columns
    is_open: Bool[np.ndarray, "col"]
    swell: Columns


def find_levels(counts: Counts, background: Columns, frame: Frame) -> Levels:
    """`background` is that of one bin, at the segment's own dwell."""
    height, body = _sheets(counts, background, frame, _THIN)
    for _ in range(3):
        offset, weight = _surfaces(counts, frame, height, _THIN)
        sums = (np.bincount(body + 1, x)[body + 1] for x in (weight * offset, weight + 1e-9))
        height = height + np.divide(*sums)
    level, wave_sd, swell = _open_water(counts, background, frame)
    is_open = np.isfinite(swell)
    if is_open.any():
        nearest = _nearest(is_open)
        level, wave_sd = level[nearest], wave_sd[nearest]
        # A bay or a lagoon has the level of the open water, even where its own sheet follows the waves.
        near = abs(frame.along - frame.along[nearest]) < _OPEN
        is_open |= near & ((body < 0) | (abs(height - level) < 2 * wave_sd + _THIN))
        height, body = np.where(is_open, level, height), np.where(is_open, body.max() + 1, body)
    wave_sd = np.where(is_open, wave_sd, CALM_WAVES)
    if (body < 0).all():
        return Levels(frame.top, body, wave_sd, is_open, swell)
    nearest = _nearest(body >= 0)
    return Levels(height[nearest], body[nearest], wave_sd[nearest], is_open[nearest], swell)


def _open_water(counts: Counts, background: Columns, frame: Frame) -> tuple[Columns, Columns, Columns]:
    """Return its level, the standard deviation of its waves, and `Levels.swell`."""
    height, body = _sheets(counts, background, frame, _THICK)
    offset, weight = _surfaces(counts, frame, height, 2 * _THICK)
    surface, weight = height + offset, weight * (body >= 0)
    level = pooled_mean(surface, weight, LEVEL_REACH, frame, height)
    window = max(round(_OPEN / frame.segment), 8) | 1

    def mean(values: Columns, weights: Columns = weight) -> Columns:
        return ndimage.uniform_filter1d(weights * values, window) / ndimage.uniform_filter1d(
            weights + 1e-6, window
        )

    wave = surface - level
    variance = mean(wave**2).clip(CALM_WAVES**2)
    # A few stray photons must not pass for ridges.
    bounded = wave.clip(-3 * np.sqrt(variance), 3 * np.sqrt(variance))
    skew = mean(bounded**3) / mean(bounded**2).clip(CALM_WAVES**2) ** 1.5
    span = ndimage.maximum_filter1d(level, window) - ndimage.minimum_filter1d(level, window)
    holds = (span < _GEOID_SLOPE * _OPEN + 0.5 * np.sqrt(variance)) & (pooled_skew(skew, frame) < _MOST_SKEW)
    holds &= ndimage.uniform_filter1d(1.0 * (body >= 0), window) > 0.9
    if not holds.any() or frame.along.size < window / 2:
        return level, variance, np.full(level.shape, np.nan)
    steps = mean(np.diff(wave, append=0) ** 2, weight * np.roll(weight, -1)).clip(CALM_WAVES**2)
    nearest = _nearest(holds)
    swell = np.log(variance / steps).clip(0)[nearest] / 2
    return level, np.sqrt(variance)[nearest], np.where(ndimage.maximum_filter1d(holds, window), swell, np.nan)


def pooled_skew(skew: Columns, frame: Frame) -> Columns:
    return pooled(skew, _OPEN, frame) / pooled(np.ones(skew.size), _OPEN, frame)


def _surfaces(counts: Counts, frame: Frame, height: Columns, reach: float) -> tuple[Columns, Columns]:
    """Return how far above `height` each segment's photons peak, within about `reach`, and a weight from 0 to 1."""
    lags = np.arange(-int(3 * reach / frame.step) - 2, int(3 * reach / frame.step) + 3)
    bins = np.round(frame.bin(height)).astype(int)[:, None] + lags
    near = np.take_along_axis(counts, bins.clip(0, frame.bins - 1), 1) * (bins >= 0) * (bins < frame.bins)
    offsets, width = frame.height(bins.T).T - height[:, None], min(reach, 2 * _THIN)
    smooth = ndimage.gaussian_filter1d(near, width / frame.step, mode="constant")
    best = np.take_along_axis(offsets, (smooth * np.exp(-((offsets / reach) ** 2) / 2)).argmax(1)[:, None], 1)
    weights = near * np.exp(-(((offsets - best) / width) ** 2) / 2)
    total = weights.sum(1)
    return (weights * offsets).sum(1) / (total + 1e-9), total / (total + 2)


def _sheets(
    counts: Counts, background: Columns, frame: Frame, thickness: float
) -> tuple[Columns, Int[np.ndarray, "col"]]:
    """Return the height and the number of the level sheet in each segment, or −1, by the Viterbi algorithm.

    A sheet scores the logarithm of its photons, so that faint water outweighs a bright bed, which has photons above it.
    """
    sigma = max(thickness / frame.step, 0.5)
    near = np.sqrt(2 * np.pi) * sigma * ndimage.gaussian_filter1d(counts, sigma, mode="constant")
    stray = (np.sqrt(2 * np.pi) * sigma * background)[:, None].astype(np.float32)
    smooth = ndimage.uniform_filter1d(near, 5, 0)
    above = np.maximum.accumulate((smooth - stray - 1.5 * np.sqrt(stray)).clip(0), 1)
    above = np.pad(above, ((0, 0), (int(4 * sigma) + 1, 0)))[:, : frame.bins]
    scores = np.log1p(near) - np.log1p(stray + above) - _UPKEEP * frame.lengths

    shifts = np.diff(np.round(frame.top / frame.step), prepend=0).clip(-frame.bins, frame.bins).astype(int)
    gaps, bins = np.roll(frame.gaps(), 1), frame.bins
    # For a sheet at each height: the best score that ends with it, and the segment at which it began.
    total, began = np.full(3 * bins, -np.inf), np.zeros(3 * bins, int)
    best, ends = 0.0, np.full((len(counts), 2), -1)
    for segment, own in enumerate(scores):
        before = slice(bins - shifts[segment], 2 * bins - shifts[segment])
        fresh = (total[before] < best - _ENTRY) | gaps[segment]
        began[bins:-bins] = np.where(fresh, segment, began[before])
        total[bins:-bins] = np.where(fresh, best - _ENTRY, total[before]) + own
        if total[top := total.argmax()] > best:
            best, ends[segment] = total[top], (began[top], top - bins)
    height, body, segment = frame.top.copy(), np.full(len(counts), -1), len(counts) - 1
    while segment >= 0:
        first, bin = ends[segment]
        if first >= 0:
            height[first : segment + 1], body[first : segment + 1] = (
                frame.top[segment] - frame.step * bin,
                first,
            )
        segment = (first if first >= 0 else segment) - 1
    return height, body


def _nearest(marked: Bool[np.ndarray, "col"]) -> Int[np.ndarray, "col"]:
    return ndimage.distance_transform_edt(~marked, return_distances=False, return_indices=True)[0]
