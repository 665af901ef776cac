"""Finds the level that water would have in each segment, if there were any. The chain then decides whether there is.

A thin sheet of photons that keeps one height, and has nothing above it, is a candidate for calm water. A thicker sheet
is one for open water, if its mean height holds over several hundred metres and its waves are as deep as they are high.
Heights are in metres.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.pooling import pooled_mean

Counts = Float[np.ndarray, "col bin"]

CALM_WAVES = 0.02  # the standard deviation of calm water, much of which is the error of the heights
_LEVEL_REACH = 100.0  # m over which waves average out
_THIN, _THICK = 0.12, 0.5  # the standard deviations of the two sheets
_ENTRY, _UPKEEP = 3.0, 0.15  # what a sheet must score to begin, and in each segment of the usual length
_BAY, _OPEN = 200.0, 600.0  # m over which a surface must keep its level to have waves, and to be likely water
_SURE, _WIDEST_FLOOD = 50.0, 500.0  # m of water that may flood a basin, and m within which that must end
_BED_STEP = 1.5  # m by which a bed may differ from the ground that goes on from it
_GEOID_SLOPE = 1.5e-4
# Ice returns more than this share from so many metres below itself.
_TAIL, _MOST_TAIL = np.array([0.35, 1.5]), 0.06
_MOST_SKEW = 0.6  # Ridges make sea ice skewed.


class Levels(NamedTuple):
    """
    Attributes:
        body: The number of the sheet that each segment takes its level from. It is −1 if there is no sheet at all.
        size: The segments in which that sheet was seen.
        wave_sd: That of a segment's surface about the level.
        is_open: Whether the body is open water, whose level may drift.
        swell: The log of the factor by which a neighbour predicts a segment's wave. It is NaN unless the level
            holds so far that this alone makes water likely.
        is_flooded: Whether the segment lies below the water beside it.
    """

    height: Columns
    body: Int[np.ndarray, "col"]
    size: Columns
    wave_sd: Columns
    is_open: Bool[np.ndarray, "col"]
    swell: Columns
    is_flooded: Bool[np.ndarray, "col"]

    def flooded(self, wet: Columns, bed: Columns, ground: Columns, frame: Frame) -> Self:
        """Return the levels with each sure body of water filling its basin, also where its surface is too faint to see.

        Args:
            wet, bed: The probabilities of water, and of a bed that is brighter than the faintest.
            ground: The height of the ground or the bed, before refraction, or NaN where neither is seen.
        """
        found = self._replace(**{name: x.copy() for name, x in self._asdict().items()})
        runs, _ = ndimage.label(wet > 0.5)
        reach, gaps = round(_WIDEST_FLOOD / frame.segment), frame.gaps()
        sure = [
            run for (run,) in ndimage.find_objects(runs) if np.sum(wet[run] > 0.9) * frame.segment >= _SURE
        ]
        for edge, side in [x for run in sure for x in ((run.start, -1), (run.stop - 1, 1))]:
            beyond = np.arange(edge + side, np.clip(edge + side * reach, -1, wet.size), side)
            top = np.where(wet[beyond] > 0.5, self.height[beyond], ground[beyond])
            is_shore = top > self.height[edge] - _THIN
            basin = beyond[: is_shore.argmax() if is_shore.any() else 0]
            # The water's bed must go on into the basin. Below a weir or a flat roof it does not.
            has_bed = bed[edge - side * np.arange(max(int(_SURE / frame.segment), 1))].mean() > 0.8
            goes_on = basin.size and has_bed and abs(ground[basin[0]] - ground[edge]) < _BED_STEP
            if goes_on and not gaps[basin].any():
                same = np.r_[basin, beyond[basin.size]] if wet[beyond[basin.size]] < 0.5 else basin
                for values in (found.height, found.body, found.size, found.wave_sd, found.is_open):
                    values[same] = values[edge]
                found.is_flooded[basin] |= np.isfinite(top[: basin.size])
        return found._merged()

    def _merged(self) -> Self:
        """Return the levels with one body for neighbouring sheets of calm water that have the same height."""
        begins = (abs(np.diff(self.height, prepend=np.inf)) > _THIN / 2) & (
            np.diff(self.body, prepend=-2) != 0
        )
        begins |= np.diff(self.is_open, prepend=False)
        if (self.body < 0).all():
            return self
        body = np.cumsum(begins & ~(self.is_open & np.roll(self.is_open, 1)))
        size = ndimage.maximum(self.size, body, body)
        mean = np.bincount(body, self.size * self.height)[body] / np.bincount(body, self.size)[body]
        return self._replace(
            body=body, size=np.asarray(size), height=np.where(self.is_open, self.height, mean)
        )


def find_levels(
    counts: Counts, background: Columns, frame: Frame, is_warm: Bool[np.ndarray, "col"]
) -> Levels:
    """`background` is that of one bin, at the segment's own dwell. Where it `is_warm`, no level surface is ice."""
    height, body = _sheets(counts, background, frame, _THIN)
    for _ in range(3):
        offset, weight = _surfaces(counts, background, frame, height, _THIN)
        sums = (np.bincount(body + 1, x)[body + 1] for x in (weight * offset, weight + 1e-9))
        height = height + np.divide(*sums)
    level, wave_sd, swell = _open_water(counts, background, frame, is_warm)
    is_open = np.isfinite(wave_sd)
    if is_open.any():
        nearest = _nearest(is_open)
        level, wave_sd = level[nearest], wave_sd[nearest]
        # A bay or a lagoon has the level of the open water, even where its own sheet follows the waves.
        near = abs(frame.along - frame.along[nearest]) < _OPEN
        is_open = near & ((body < 0) | (abs(height - level) < (2 + is_open) * wave_sd + _THIN))
        swell = np.where(is_open, swell, np.nan)
        height, body = np.where(is_open, level, height), np.where(is_open, body.max() + 1, body)
    wave_sd = np.where(is_open, wave_sd, CALM_WAVES)
    if (body < 0).all():
        return Levels(frame.top, body, np.ones(body.size), wave_sd, is_open, swell, body > 0)
    nearest, size = _nearest(body >= 0), np.bincount(body + 1)[body + 1]
    height, body, size, wave_sd, is_open = (x[nearest] for x in (height, body, size, wave_sd, is_open))
    return Levels(height, body, size, wave_sd, is_open, swell, np.zeros(body.size, bool))


def _open_water(
    counts: Counts, background: Columns, frame: Frame, is_warm: Bool[np.ndarray, "col"]
) -> tuple[Columns, Columns, Columns]:
    """Return its level, the standard deviation of its waves where it may be there, and `Levels.swell`."""
    height, body = _sheets(counts, background, frame, _THICK)
    offset, weight = _surfaces(counts, background, frame, height, 2 * _THICK)
    surface, weight = height + offset, weight * (body >= 0)
    level = pooled_mean(surface, weight, _LEVEL_REACH, frame, height)
    wave, tail = surface - level, _tail_shares(counts, frame, surface)
    wave_sd, swell = np.full((2, level.size), np.nan)
    for length in (_BAY, _OPEN):
        window = max(round(length / frame.segment), 8) | 1
        mean = partial(_window_mean, window)
        variance = mean(wave**2, weight).clip(CALM_WAVES**2)
        # A few stray photons must not pass for ridges.
        bounded = wave.clip(-3 * np.sqrt(variance), 3 * np.sqrt(variance))
        skew = mean(bounded**3, weight) / mean(bounded**2, weight).clip(CALM_WAVES**2) ** 1.5
        span = ndimage.maximum_filter1d(level, window) - ndimage.minimum_filter1d(level, window)
        allowed = _GEOID_SLOPE * _OPEN + np.minimum(np.sqrt(variance), _THICK) / 2
        holds = span < allowed * np.sqrt(length / _OPEN)
        holds &= pooled_mean(skew, weight, _OPEN, frame, 0.0) < _MOST_SKEW
        holds &= (mean(body >= 0, 1.0) > 0.9) & (mean(weight > 0, 1.0) > 0.5)
        holds &= is_warm | (mean(tail, weight) < _MOST_TAIL)
        if holds.any() and level.size > window / 2:
            nearest, within = _nearest(holds), ndimage.maximum_filter1d(holds, window)
            wave_sd = np.where(within, np.sqrt(variance)[nearest], wave_sd)
            steps = mean(np.diff(wave, append=0) ** 2, weight * np.roll(weight, -1)).clip(CALM_WAVES**2)
            swell = np.where(
                within & (length == _OPEN), np.log(variance / steps).clip(0)[nearest] / 2, np.nan
            )
    return level, wave_sd, swell


def _window_mean(window: int, values: np.ndarray, weights: Columns | float) -> Columns:
    total = ndimage.uniform_filter1d(weights * values, window)
    return total / ndimage.uniform_filter1d(weights + np.full(values.size, 1e-6), window)


def _tail_shares(counts: Counts, frame: Frame, surface: Columns) -> Columns:
    """Return the photons just below each surface, less those just above it, over those of a usual segment."""
    edges = frame.bin(surface + np.r_[_TAIL[::-1], -_TAIL][:, None]).round().astype(int).clip(0, frame.bins)
    running = np.pad(counts.cumsum(1), ((0, 0), (1, 0)))
    above, within, below = np.diff(np.take_along_axis(running, edges.T, 1)).T
    return (below - above) / pooled_mean(within + below, frame.dwell, _LEVEL_REACH, frame, 1.0).clip(0.1)


def _surfaces(
    counts: Counts, background: Columns, frame: Frame, height: Columns, reach: float
) -> tuple[Columns, Columns]:
    """Return how far above `height` each segment's photons peak, within about `reach`, and a weight from 0 to 1."""
    lags = np.arange(-int(3 * reach / frame.step) - 2, int(3 * reach / frame.step) + 3)
    bins = np.round(frame.bin(height)).astype(int)[:, None] + lags
    near = np.take_along_axis(counts, bins.clip(0, frame.bins - 1), 1) * (bins >= 0) * (bins < frame.bins)
    offsets, width = frame.height(bins.T).T - height[:, None], min(reach, 2 * _THIN)
    smooth = ndimage.gaussian_filter1d(near, width / frame.step, mode="constant")
    best = np.take_along_axis(offsets, (smooth * np.exp(-((offsets / reach) ** 2) / 2)).argmax(1)[:, None], 1)
    weights = near * np.exp(-(((offsets - best) / width) ** 2) / 2)
    total = weights.sum(1)
    # The best of so many places has a photon or more by chance alone.
    excess = (total - 2 * np.sqrt(background * lags.size)).clip(0)
    return (weights * offsets).sum(1) / (total + 1e-9), excess / (excess + 2)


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
