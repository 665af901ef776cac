"""Resolves each pixel's highest peak of evidence with knots, and gives a sharp rival peak its right mass."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.inference.laplace.integral import Frame
from lidar_ppl.inference.laplace.integrand import ByCell, ByPixel, Integrand, chosen_frame, own_entry
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE
from lidar_ppl.inference.laplace.table import SIDE_CELLS, SIDE_KNOTS, Cells

Tree = TypeVar("Tree")

_MOST_MOVES = 4
# The knots move if their gap at the peak is so many standard deviations in 1% of the pixels, or so many in any.
_OFTEN_COARSE, _MOST_COARSE = 3.0, 5.0
_DECISIVE = 10.0  # A difference in log-evidence that no neighbour and no error of a smooth peak overturns.
_SHARP = 0.3  # The cells misjudge the mass of a peak whose standard deviation is less than this share of one.
_BROADENED = 0.6  # They hold such a peak with this standard deviation instead.


class Peak(NamedTuple):
    """A Gaussian with this logarithm of its height."""

    depth: ByPixel
    deviation: ByPixel
    height: ByPixel

    @property
    def log_mass(self) -> ByPixel:
        return self.height + np.log(np.sqrt(2 * np.pi) * self.deviation)


class Knots(NamedTuple):
    """The log-evidence at the knots, with the frame of each and the peak that they show."""

    depths: Float[np.ndarray, "pixel knot"]
    values: Float[np.ndarray, "pixel knot"]
    frames: list[Frame]
    peak: Peak


def resolved(
    integrand: Integrand, at_cells: ByCell, neighbours: ByCell, frame_of: Callable[[np.ndarray], Frame]
) -> tuple[Knots, ByCell]:
    """Return the knots at the highest peak, and the cells' log-evidence. `frame_of` gives the frame of a cell."""
    cells, parabolas = integrand.cells, _parabolas(integrand.cells, at_cells)
    score = parabolas.height + neighbours

    def at_peak_of(cell: Int[np.ndarray, "pixel"]) -> Knots:
        return _knots(integrand, Peak(*(own_entry(x, cell) for x in parabolas)), frame_of(cell))

    def weight(peak: Peak) -> ByPixel:
        return peak.log_mass + own_entry(neighbours, cells.holding(peak.depth))

    best = score.argmax(1)
    first, step = at_peak_of(best), cells.step[:, None]
    # A parabola's height is less sure the sharper it is.
    highest = score + (step / parabolas.deviation) ** 2 / 4
    is_rival = (parabolas.deviation < _SHARP * step) & (parabolas.height > at_cells)
    is_rival &= (parabolas.depth < first.depths[:, :1]) | (parabolas.depth > first.depths[:, -1:])
    is_rival &= highest > weight(first.peak)[:, None] - _DECISIVE
    if not (has_rival := is_rival.any(1)).any():
        return first, at_cells
    second = at_peak_of(np.where(has_rival, np.where(is_rival, score, -np.inf).argmax(1), best))
    wins = has_rival & (weight(second.peak) > weight(first.peak))
    winner, loser = _where(wins, second, first), _where(wins, first, second).peak
    offsets = cells.middle(np.arange(cells.number)[:, None]).T - loser.depth[:, None]
    broadened = (loser.log_mass - np.log(np.sqrt(2 * np.pi) * _BROADENED * cells.step))[:, None]
    broadened = broadened - (offsets / (_BROADENED * step)) ** 2 / 2
    is_apart = abs(loser.depth - winner.peak.depth) > SIDE_CELLS * cells.step
    is_replaced = (has_rival & is_apart & (loser.deviation < _SHARP * cells.step))[:, None]
    return winner, np.where(is_replaced & (abs(offsets) < SIDE_CELLS * step), broadened, at_cells).astype(
        np.float32
    )


def _parabolas(cells: Cells, at_cells: ByCell) -> Peak:
    """Return the parabola through each cell and its two neighbours. A cell that is no peak stands for itself."""
    wide = np.pad(at_cells, ((0, 0), (1, 1)), "edge")
    before, after = wide[:, :-2] - at_cells, wide[:, 2:] - at_cells
    bend = np.maximum(-(before + after), 1e-3)
    is_peak = (np.maximum(before, after) <= 0) & (np.minimum(wide[:, :-2], wide[:, 2:]) > IMPOSSIBLE)
    is_peak[:, [0, -1]] = False
    shift = is_peak * (after - before) / (2 * bend)
    depth = cells.middle((np.arange(cells.number) + shift).T).T
    return Peak(depth, cells.step[:, None] / np.sqrt(bend), at_cells + bend * shift**2 / 2)


def _knots(integrand: Integrand, around: Peak, start: Frame) -> Knots:
    """Integrate from the peak outwards, each knot from the frame of the one before."""
    cells, number = integrand.cells, 2 * SIDE_KNOTS + 1
    for _ in range(_MOST_MOVES):
        depths = cells.knots(around.depth, around.deviation)
        values, frames = np.empty_like(depths), [start] * number
        for offset in sorted(range(-SIDE_KNOTS, SIDE_KNOTS + 1), key=abs):
            knot, importance = SIDE_KNOTS + offset, min(1.0, 4.0 ** (2 - abs(offset)))
            inner = frames[knot - np.sign(offset)]
            values[:, knot], frames[knot] = integrand.integral(depths[:, knot].copy(), inner, importance)
        peak, coarseness = _peak_of(cells, depths, values)
        if np.mean(coarseness > _OFTEN_COARSE) < 0.01 and coarseness.max() < _MOST_COARSE:
            break
        around, start = _where(coarseness > 2, peak, around), chosen_frame(frames, values.argmax(1))
    return Knots(depths, values, frames, peak)


def _peak_of(cells: Cells, depths: np.ndarray, values: np.ndarray) -> tuple[Peak, ByPixel]:
    """Return the peak that the knots show, and how many of its standard deviations they are from resolving it."""
    best, top = values.argmax(1), values.max(1)
    middle, gaps = best.clip(1, depths.shape[1] - 2), np.diff(depths).astype(float).clip(1e-9)
    slopes = np.diff(values.clip(top[:, None] - 1e6)) / gaps
    (left, right), (rise, fall) = ((own_entry(x, middle - 1), own_entry(x, middle)) for x in (gaps, slopes))
    curvature, at_best = np.maximum(2 * (rise - fall) / (left + right), 1e-9), own_entry(depths, best)
    shift, is_inner = rise / curvature - left / 2, best == middle
    inner = Peak(at_best + shift, np.minimum(curvature**-0.5, cells.step), top + curvature * shift**2 / 2)
    # At an end of the depth's range the posterior falls exponentially. Beyond any other last knot, the cells hold it
    # unless it rises steeply.
    is_piled = np.minimum(at_best - cells.low, cells.high - at_best) < cells.step / 100
    decay = np.minimum(1 / abs(np.where(best == 0, rise, fall)).clip(1e-9), cells.step)
    peak = _where(is_inner, inner, Peak(at_best, np.where(is_piled, decay, cells.step), top))
    is_beyond = top > values[:, SIDE_KNOTS] + _DECISIVE
    return peak, np.where(
        is_inner | is_piled, np.maximum(left, right) / peak.deviation, _MOST_COARSE * is_beyond
    )


def _where(chosen: Bool[np.ndarray, "pixel"], first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda x, y: np.where(chosen, x.T, y.T).T, first, second)
