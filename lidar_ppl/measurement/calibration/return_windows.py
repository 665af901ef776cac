"""A sample of pixels, each cut down to a short stretch of time about its likeliest return."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from lidar_ppl.measurement.histograms import Entries
from lidar_ppl.measurement.scan import Scan

_SIDE = 3  # of a patch, in pixels
_FEWEST_PATCHES, _MOST_PATCHES, _PHOTONS, _MOST_FLOATS = 48, 192, 50_000, 2**20
_CELLS_PER_WIDTH = 6
_BEFORE, _BEHIND, _FLANK = 4, 12, 4  # widths; a flank lies on each side of the window
_CLEAR, _CLEAR_PHOTONS = 20.0, 12  # the log-likelihood ratio and the photons of a return that is no chance
_STEEPEST = 5  # widths from one pixel to the next; a larger step is an edge, or a false depth
_PRIOR_PHOTONS = 20.0  # that a flank must hold to count as much as the pixel's whole background


class Windows(NamedTuple):
    """Choosing a window by a pixel's own few photons would favour those that lie close together.

    So the other pixels of its patch choose it, unless its own return is beyond doubt.

    Attributes:
        counts: The photons in each cell.
        exposure: The share of each cell that was recorded.
        background: The photons expected in a cell that no return reaches.
        signal: The photons in the window beyond those.
        dwell: The pixel's exposure.
        patch: The number of the pixel's patch.
        fold: To which of two interleaved halves it belongs.
        centre: The scan's bin at which the window has lag zero.
        squared_slope: The square of the change of depth from one pixel to the next in its patch, in bins.
    """

    counts: Float[np.ndarray, "pixel cell"]
    exposure: Float[np.ndarray, "pixel cell"]
    background: Float[np.ndarray, "pixel"]
    signal: Float[np.ndarray, "pixel"]
    dwell: Float[np.ndarray, "pixel"]
    patch: Int[np.ndarray, "pixel"]
    fold: Int[np.ndarray, "pixel"]
    centre: Int[np.ndarray, "pixel"]
    squared_slope: Float[np.ndarray, "pixel"]

    def take(self, chosen: Bool[np.ndarray, "pixel"]) -> Self:
        return type(self)(*(values[chosen] for values in self))


class Cells(NamedTuple):
    """The windows' axis: the bins in a cell, and each cell's lag behind the centre, in cells."""

    step: int
    lag: Int[np.ndarray, "cell"]

    @classmethod
    def for_width(cls, width: float) -> Self:
        """Return the axis for returns that are `width` bins wide."""
        step = max(1, round(width / _CELLS_PER_WIDTH))
        return cls(step, np.arange(-round(_BEFORE * width / step), round(_BEHIND * width / step) + 1))


def cut_windows(scan: Scan, width: float) -> Windows:
    """Return the windows of the sampled pixels whose patch shows a return of about `width` bins."""
    (step, lag), pixels = Cells.for_width(width), _sampled_patches(scan, width)
    entries, members = scan.histograms.entries(pixels.ravel()), pixels[0].size
    recorded = scan.relative_background() > 0
    centre, found, slope = _find_returns(entries, pixels.shape, recorded, width)

    flank = round(_FLANK * width / step)
    cells = lag.size + 2 * flank
    first = centre - (step - 1) // 2 + step * (lag[0] - flank)
    cell = (entries.bin - first[entries.histogram]) // step
    inside = (cell >= 0) & (cell < cells)
    place = (entries.histogram * cells + cell)[inside]
    counts = np.bincount(place, entries.photons[inside], pixels.size * cells).reshape(-1, cells)
    edges = (first[:, None] + step * np.arange(cells + 1)).clip(0, scan.bins)
    exposure = np.diff(np.r_[0, np.cumsum(recorded)][edges]) / step

    dwell, window = scan.exposure().ravel()[pixels.ravel()], slice(flank, -flank)
    core = abs(lag * step) <= 1.5 * width
    found &= (dwell > 0) & (exposure[:, window][:, core].min(1) == 1)
    patch = np.arange(pixels.size) // members
    outside = np.bincount(entries.histogram, entries.photons, pixels.size) - counts[:, window].sum(1)
    watched = (recorded.sum() / step - exposure[:, window].sum(1)) * dwell
    usual = ((np.bincount(patch, outside) + 0.5) / np.bincount(patch, watched).clip(1e-9))[patch] * dwell
    found &= watched > 0
    background = _local_background(counts[found], exposure[found], usual[found], flank)
    counts, exposure = counts[found, window], exposure[found, window]
    return Windows(
        counts.astype(np.float32),
        exposure.astype(np.float32),
        background,
        counts.sum(1) - background * exposure.sum(1),
        dwell[found],
        patch[found],
        np.arange(found.sum()) % 2,
        centre[found],
        slope[patch[found]],
    )


def _sampled_patches(scan: Scan, width: float) -> Int[np.ndarray, "patch row col"]:
    """Return the pixels' numbers. A single row or column gives patches that are lines."""
    high, wide = (min(size, _SIDE if min(scan.shape[:2]) > 1 else _SIDE**2) for size in scan.shape[:2])
    rows, cols = np.arange(0, scan.rows - high + 1, high), np.arange(0, scan.cols - wide + 1, wide)
    corners = np.random.default_rng(0).permutation((rows[:, None] * scan.cols + cols).ravel())
    pixels = corners[:_MOST_PATCHES, None, None] + scan.cols * np.arange(high)[:, None] + np.arange(wide)
    # Bright pixels tell the shape with a smaller sample.
    entries = scan.histograms.select(pixels[:_FEWEST_PATCHES].ravel()).sizes().mean()
    number = max(_FEWEST_PATCHES, _PHOTONS / max(entries * high * wide, 1))
    return pixels[: max(1, int(min(number, _MOST_FLOATS * width / (2 * scan.bins * high * wide))))]


def _find_returns(
    entries: Entries, shape: tuple[int, ...], recorded: Bool[np.ndarray, "bin"], width: float
) -> tuple[Int[np.ndarray, "pixel"], Bool[np.ndarray, "pixel"], Float[np.ndarray, "patch"]]:
    """Return each pixel's centre, whether a return seems to stand there, and each patch's squared slope."""
    step = max(1, round(width / 2))
    cells, pixels = -(-recorded.size // step), np.arange(np.prod(shape))
    place = entries.histogram * cells + entries.bin // step
    counts = np.bincount(place, entries.photons, pixels.size * cells).astype(np.float32).reshape(-1, cells)
    near = ndimage.convolve1d(counts, np.array([0.7, 1, 0.7]), mode="constant")
    # Taking off the local mean prefers a surface to a bank of fog.
    contrast = near - 2.4 * ndimage.uniform_filter1d(counts, 15, mode="constant")

    def of_others(values: Float[np.ndarray, "pixel cell"]) -> Float[np.ndarray, "pixel cell"]:
        grouped = values.reshape(shape[0], -1, values.shape[1])
        return (grouped.sum(1, keepdims=True) - grouped).reshape(values.shape)

    def log_ratio(photons: np.ndarray, total: np.ndarray) -> Float[np.ndarray, "pixel"]:
        usual = 2.4 * step * (total + 0.5) / recorded.sum()
        return special.kl_div(np.maximum(photons, usual), usual)

    totals, own, guided = counts.sum(1, keepdims=True), contrast.argmax(1), of_others(contrast).argmax(1)
    photons = near[pixels, own]
    clear = (photons >= _CLEAR_PHOTONS) & (log_ratio(photons, totals[:, 0]) > _CLEAR)
    shown = log_ratio(of_others(near)[pixels, guided], of_others(totals)[:, 0]) > np.log(cells)

    # For the slope, a dim pixel's return is looked for only near those of its neighbours.
    nearby = (guided[:, None] + np.arange(-2 * _STEEPEST, 2 * _STEEPEST + 1)).clip(0, cells - 1)
    own = np.where(clear, own, nearby[pixels, near[pixels[:, None], nearby].argmax(1)])
    beside = counts[pixels[:, None], (own[:, None] + [-1, 0, 1]).clip(0, cells - 1)]
    depth = step * (own + (beside[:, 2] - beside[:, 0]) / beside.sum(1).clip(1))
    centre = np.round(np.where(clear, depth, step * guided) + (step - 1) / 2).astype(int)
    depth = np.where(beside.sum(1) > 1, depth, np.nan)
    return centre, clear | shown, _squared_slopes(depth.reshape(shape), width)


def _squared_slopes(depth: Float[np.ndarray, "patch row col"], width: float) -> Float[np.ndarray, "patch"]:
    """Multiply slopes that share no pixel, so that the depths' noise does not add to the square."""
    total = np.zeros(len(depth))
    for lines in (depth, depth.swapaxes(1, 2)):
        slope = (lines[..., 2:] - lines[..., :-2]).reshape(len(depth), -1) / 2
        plausible = abs(slope) < _STEEPEST * width
        both = plausible[:, 1:] & plausible[:, :-1]
        total += np.sum(slope[:, 1:] * slope[:, :-1], 1, where=both) / both.sum(1).clip(1)
    return total


def _local_background(
    counts: Float[np.ndarray, "pixel cell"],
    exposure: Float[np.ndarray, "pixel cell"],
    usual: Float[np.ndarray, "pixel"],
    flank: int,
) -> Float[np.ndarray, "pixel"]:
    """Return the level of the darker flank, since fog, tails and further surfaces only add light.

    `usual` is the level outside the window. It gives the pixels' proportions where the flanks hold few photons.
    """
    sides = slice(0, flank + flank // 4), slice(-flank, None)
    photons, watched = (np.stack([x[:, side].sum(1) for side in sides]) for x in (counts, exposure))
    ratio = (photons.sum(1) + 1) / (watched @ usual + 1)
    seen = watched.sum(1) > watched.sum() / 10
    if not seen.any():
        return usual
    darker = np.where(seen, ratio, np.inf).argmin()
    level = (photons + _PRIOR_PHOTONS) / (watched + _PRIOR_PHOTONS / (ratio[darker] * usual))
    # A pixel takes the other flank if a surface stands in this one.
    return np.where(level[darker] > 2 * level[1 - darker], level[1 - darker], level[darker])
