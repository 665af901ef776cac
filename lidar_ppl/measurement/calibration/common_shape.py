"""The one shape that, shifted and scaled, best explains the returns in many pixels' windows.

A window's counts are Poisson with the rate exposure(t) · background · (1 + odds · shape(t − depth)). The depth and
the odds are summed out on grids: the depth under a flat prior, and the odds under one that is learned.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from lidar_ppl.measurement.calibration.return_windows import Windows
from lidar_ppl.measurement.cleaning import Curve, full_width

_MOST_LEVELS, _LEVEL_RATIO = 12, 1.4
_FULL_WEIGHT = 1000.0  # photons; a brighter return counts no more, since its error is its own shape
_TOP = 0.7  # of the maximum; the centroid of what is higher marks the peak
_PRIOR_STEPS = 12


class Estimate(NamedTuple):
    """A shape, which may be negative where there is no light, and one over the variance of each value."""

    values: Curve
    precision: Curve


class Grid(NamedTuple):
    """The depths and odds over which a return is summed.

    Attributes:
        below, share: For each depth and cell, the shape's cell before that lag, and how far the lag lies past it.
        spacing: The share of the window that each depth stands for.
        odds: A return's photons over the background's in one cell.
    """

    below: Int[np.ndarray, "depth cell"]
    share: Float[np.ndarray, "depth cell"]
    spacing: Float[np.ndarray, "depth"]
    odds: Float[np.ndarray, "level"]

    @classmethod
    def of(cls, windows: Windows, lag: Int[np.ndarray, "cell"], width: float) -> Self:
        """`width` is that of the returns, in cells. Depths are finer near the centre, where bright returns lie."""
        parts = int(np.ceil(10 / width))
        fine = np.arange(-round(0.7 * width * parts), round(0.7 * width * parts) + 1) / parts
        stride = max(1, round(width * parts / 3)) / parts
        early, late = (
            np.arange(fine[0], lag[0] - width, -stride),
            np.arange(fine[-1], lag[-1] + width, stride),
        )
        depths = np.r_[early[:0:-1], fine, late[1:]]
        at = (np.arange(lag.size) - depths[:, None]).clip(0, lag.size - 1)
        below, spacing = at.astype(int).clip(max=lag.size - 2), np.gradient(depths)
        odds = windows.signal.clip(1) / windows.background
        low, high = np.quantile(odds, 0.05), np.quantile(odds, 0.99)
        noise = 1 + 3 / np.sqrt(np.median(windows.signal).clip(1))
        low = max(low, np.median(odds) / noise**2) / noise if noise > _LEVEL_RATIO else low / noise
        levels = int(np.clip(np.log(high / low) / np.log(max(_LEVEL_RATIO, noise)) + 2, 3, _MOST_LEVELS))
        return cls(below, at - below, spacing / spacing.sum(), np.geomspace(low, high, levels))

    def shifted(self, shape: Curve) -> Float[np.ndarray, "depth cell"]:
        """Return the shape at each depth. It is interpolated linearly, as in the models' likelihood."""
        return shape[self.below] * (1 - self.share) + shape[self.below + 1] * self.share

    def lined_up(self, values: Float[np.ndarray, "depth cell"]) -> Curve:
        """Sum the values by their lag. This is the transpose of `shifted`."""
        cells, below = values.shape[1], self.below.ravel()
        return np.bincount(below, (values * (1 - self.share)).ravel(), cells) + np.bincount(
            below + 1, (values * self.share).ravel(), cells
        )


def weights(windows: Windows) -> Float[np.ndarray, "pixel"]:
    return _FULL_WEIGHT / windows.signal.clip(_FULL_WEIGHT)


def log_evidence(windows: Windows, grid: Grid, shape: Curve) -> Float[np.ndarray, "pixel"]:
    """Return the log Bayes factor of each window against its background alone."""
    return _posterior(windows, grid, shape)[0]


def _posterior(
    windows: Windows, grid: Grid, shape: Curve
) -> tuple[Float[np.ndarray, "pixel"], Float[np.ndarray, "pixel level depth"]]:
    shifted, pixels = grid.shifted(shape), len(windows.counts)
    # Single precision serves until the log-likelihoods run into the millions.
    kind = np.float32 if windows.signal.max() < 1e4 else np.float64
    kernel = np.log1p(grid.odds[:, None, None] * shifted).astype(kind).reshape(-1, shape.size)
    joint = (windows.counts @ kernel.T).reshape(pixels, grid.odds.size, -1)
    expected = (windows.exposure @ shifted.T.astype(kind)) * windows.background[:, None].astype(kind)
    joint -= grid.odds[:, None].astype(kind) * expected[:, None]
    top = joint.max((1, 2)).clip(0)
    joint -= top[:, None, None]
    joint = np.exp(joint.clip(-60, out=joint), out=joint)
    joint *= grid.spacing.astype(kind)
    by_level = np.c_[joint.sum(2), np.exp(-top)].astype(float)  # the last level is an empty window
    prior = np.full(grid.odds.size + 1, 1 / (grid.odds.size + 1))
    for _ in range(_PRIOR_STEPS):
        prior = (prior * ((1 / (by_level @ prior)) @ by_level) + 1 / prior.size) / (pixels + 1)
    total = by_level @ prior
    joint *= (prior[:-1] / total[:, None]).astype(kind)[..., None]
    return top + np.log(total), joint


def scoring_step(windows: Windows, grid: Grid, shape: Curve) -> Estimate:
    """Take one step of EM, whose M step is one of Fisher scoring on each of the shape's values."""
    posterior, weight = _posterior(windows, grid, shape)[1], weights(windows)[:, None]
    flat, odds = posterior.reshape(len(weight), -1).T, grid.odds[:, None, None]
    photons, background = (
        (flat @ (x * weight).astype(flat.dtype)).reshape(grid.odds.size, -1, shape.size)
        for x in (windows.counts, windows.exposure * windows.background[:, None])
    )
    rate = 1 + odds * grid.shifted(shape)
    gradient = grid.lined_up((odds * (photons / rate - background)).sum(0))
    precision = grid.lined_up((odds**2 * background / rate).sum(0)) + 1e-9
    values = shape + gradient / precision
    # The first and last values stand for all lags beyond them, where other surfaces may lie.
    values[[0, -1]], precision[[0, -1]] = values[[1, -2]], precision[[1, -2]]
    signal = windows.signal.clip(1) * weight[:, 0]
    return Estimate(values, precision * signal.sum() / (signal @ weight[:, 0]))


def improved(windows: Windows, grid: Grid, shape: Curve, prior: Curve, steps: int) -> tuple[Curve, Estimate]:
    """Return the shape after some steps from `shape`, and the last step before it was smoothed.

    The difference from `prior` is smoothed as far as the photons call for, and the peak stays where the prior has it.
    """
    photons, peak = max(windows.signal.sum(), 1.0), peak_position(prior)
    for _ in range(steps):
        estimate = scoring_step(windows, grid, shape)
        sigma = 0.8 * full_width(shape) * photons ** (-1 / 6)
        # Smoothing the residual again and adding it back keeps the width, which plain smoothing would raise.
        change = ndimage.gaussian_filter1d(estimate.values - prior, sigma)
        change += ndimage.gaussian_filter1d(estimate.values - prior - change, sigma)
        shape = (prior + change).clip(0) + 1e-12
        shape = moved(shape, peak - peak_position(shape))
        shape *= prior.sum() / shape.sum()
    return shape, estimate


def peak_position(shape: Curve, height: float = _TOP) -> float:
    """Return the centroid of the part of the highest peak that exceeds this share of its maximum."""
    excess = shape - height * shape.max()
    runs = np.cumsum(excess <= 0)
    return float(np.average(np.arange(shape.size), weights=excess.clip(0) * (runs == runs[shape.argmax()])))


def moved(shape: Curve, cells: float) -> Curve:
    """Return the shape so much later. A spline through its root neither blurs it nor makes it negative."""
    return ndimage.shift(np.sqrt(shape), cells, mode="nearest") ** 2


def stretched(shape: Curve, factor: float) -> Curve:
    """Return the shape so many times as wide about its peak, with the same sum."""
    peak = peak_position(shape)
    place = peak + (np.arange(shape.size) - peak) / factor
    values = ndimage.map_coordinates(np.sqrt(shape), [place], mode="constant") ** 2 + 1e-12
    return values * shape.sum() / values.sum()


def delayed(shape: Curve, mean: float) -> Curve:
    """Return the shape of photons that are delayed exponentially, by this mean in cells."""
    kernel = np.diff(-np.exp(-np.r_[0, np.arange(shape.size) + 0.5] / mean))
    return np.convolve(shape, kernel)[: shape.size]
