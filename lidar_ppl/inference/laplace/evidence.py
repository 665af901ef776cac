"""Fills a tile's table of evidence, with Laplace's method only where a pixel's posterior can have mass.

1. The continuous sites are fitted once, at the pixel's brightest depth. With them held there, one evaluation for each
   cell screens all depths. That is a matched filter of the program's own making.
2. In each round, every pixel integrates at the cell that matters most to it. The other cells borrow their difference
   between integral and screen from the cells whose screen is the most alike.
3. The peak is integrated at knots, which are moved until they resolve it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from lidar_ppl.inference.laplace.integral import Frame, integrate
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE, Point, in_batches, log_densities
from lidar_ppl.inference.laplace.table import SIDE_CELLS, SIDE_KNOTS, Cells, Table
from lidar_ppl.inference.laplace.tiles import Tile
from lidar_ppl.inference.mcmc.general.statement import Values

ByCell = Float[np.ndarray, "pixel cell"]
ByPixel = Float[np.ndarray, "pixel"]

_MOST_ROUNDS, _MOST_MOVES = 40, 4
# The rounds end when the cells that are in doubt hold less than this share of the mass: on average, and in each pixel.
_MEAN_DOUBT, _MOST_DOUBT = 0.03, 0.25
_TEMPERING = 0.7  # The mass is taken from this power of the posterior, since that is itself still in doubt.
_MISPLACED = 0.25  # If the screen peaks away from the brightest depth in this share of the pixels, it is made again.


class Integrand(NamedTuple):
    """A tile's terms for one combination of the discrete values."""

    tile: Tile
    shared: Values
    combination: int
    cells: Cells
    centre: Float[np.ndarray, "pixel dimension"]
    spread: Float[np.ndarray, "pixel dimension"]

    def integral(self, depth: ByPixel, start: Frame, importance: Any = 1.0) -> tuple[ByPixel, Frame]:
        combination, weight = np.full(len(depth), self.combination, np.int32), np.full(len(depth), importance, np.float32)
        found = integrate(self.tile.terms, self.shared, depth, combination, start, self.spread, weight)
        return jax.device_get(found)  # type: ignore[no-any-return]

    def at_cells(self, free: Float[np.ndarray, "pixel dimension"]) -> tuple[ByCell, ByCell]:
        """Return the log-density on all cells, and the part of it that is the depth's prior."""
        depth = self.cells.middle(np.arange(self.cells.number)[:, None])
        combination = np.broadcast_to(np.int32(self.combination), depth.shape)
        points = Point(depth, combination, np.broadcast_to(free, (len(depth), *free.shape)))
        whole, prior = in_batches(partial(log_densities, self.tile.terms, self.shared), points)
        return np.ascontiguousarray(whole.T), np.ascontiguousarray(prior.T)


class Screen(NamedTuple):
    """`likelihood` is `log_density` without the depth's prior. The sites were fitted at `cell`, which gave the rest."""

    log_density: ByCell
    likelihood: ByCell
    cell: Int[np.ndarray, "pixel"]
    log_integral: ByPixel
    frame: Frame

    @property
    def log_evidence(self) -> ByCell:
        """A first estimate."""
        return self.log_density + (self.log_integral - _at(self.log_density, self.cell))[:, None]


class Evidence(NamedTuple):
    """One combination's part of a `Table`, with the Gaussians that were fitted on the way.

    Attributes:
        frames: Those of the knots, and then those of the rounds.
        source: The frame that serves each cell.
    """

    cells: Cells
    at_cells: ByCell
    knots: Float[np.ndarray, "pixel knot"]
    at_knots: Float[np.ndarray, "pixel knot"]
    frames: Frame
    source: Int[np.ndarray, "pixel cell"]

    def frame_at(self, depth: Float[np.ndarray, "draw"], pixel: Int[np.ndarray, "draw"]) -> Frame:
        """Return the Gaussian for each of these pixels, at its depth."""
        knots, cells = self.knots[pixel], Cells(self.cells.low[pixel], self.cells.step[pixel], self.cells.number)
        below = ((knots <= depth[:, None]).sum(1) - 1).clip(0, 2 * SIDE_KNOTS - 1)
        share = (depth - _at(knots, below)) / (_at(knots, below + 1) - _at(knots, below)).clip(1e-9)
        is_near, other = (share >= 0) & (share <= 1), self.source[pixel, cells.holding(depth)]
        first, second = (np.where(is_near, x, other) for x in (below, below + 1))
        share, (centres, scales) = (is_near * share)[:, None], self.frames
        centre = (1 - share) * centres[first, pixel] + share * centres[second, pixel]
        return Frame(centre, scales[np.where(share[:, 0] < 0.5, first, second), pixel])


def table_of(evidence: list[Evidence]) -> Table:
    parts = [(x.cells.low, x.cells.step, x.at_cells, x.knots, x.at_knots) for x in evidence]
    return Table(*map(np.stack, zip(*parts, strict=True)))


def screened(integrand: Integrand) -> Screen:
    def fitted_at(cell: np.ndarray) -> Screen:
        scale = 0.4 * integrand.spread[..., None] * np.eye(integrand.spread.shape[1], dtype=np.float32)
        log_integral, frame = integrand.integral(integrand.cells.middle(cell), Frame(integrand.centre, scale))
        log_density, prior = integrand.at_cells(frame.centre)
        return Screen(log_density, log_density - prior, cell, log_integral, frame)

    first = fitted_at(integrand.cells.holding(integrand.tile.brightest))
    best = first.log_density.argmax(1)
    is_better = _at(first.log_density, best) > _at(first.log_density, first.cell) + 0.1
    is_misplaced = is_better & (abs(best - first.cell) > SIDE_CELLS)
    is_impossible = (first.log_integral <= IMPOSSIBLE) & is_better
    return fitted_at(best) if is_misplaced.mean() > _MISPLACED or is_impossible.any() else first


def refined(integrand: Integrand, screen: Screen, neighbours: ByCell | None) -> Evidence:
    """`neighbours` is the logarithm of what the other pixels say of each cell, if depths are tied."""
    corrections, frames = _Corrections(screen), [screen.frame]
    # The median cell is one with no return, and brackets all others from below.
    cell = np.argpartition(screen.likelihood, integrand.cells.number // 2, 1)[:, integrand.cells.number // 2]
    importance = np.full(len(cell), 0.1)
    for _ in range(_MOST_ROUNDS):
        start = _chosen(frames, _at(corrections.source, cell))
        log_integral, frame = integrand.integral(integrand.cells.middle(cell), start, importance)
        corrections.add(cell, log_integral)
        frames.append(frame)
        at_cells = corrections.log_evidence()
        mass = _mass(at_cells, neighbours)
        doubt = mass * corrections.doubt()
        cell, total = doubt.argmax(1), doubt.sum(1)
        importance = np.sqrt(_at(mass, cell))
        if total.mean() < _MEAN_DOUBT and total.max() < _MOST_DOUBT:
            break
    cell, peak, deviation = _coarse_peak(integrand.cells, at_cells, neighbours)
    start = _chosen(frames, _at(corrections.source, cell))
    knots, at_knots, of_knots = _at_knots(integrand, peak, deviation, start)
    stacked = Frame(*map(np.stack, zip(*of_knots, *frames, strict=True)))
    return Evidence(integrand.cells, at_cells, knots, at_knots, stacked, corrections.source + len(of_knots))


class _Corrections:
    """For each cell, the integrated cells whose screened likelihood is the nearest above its own and below it."""

    def __init__(self, screen: Screen) -> None:
        self._screen, self._rounds, shape = screen, 0, screen.likelihood.shape
        self._gaps, self._values = np.full((2, *shape), 1e20, np.float32), np.zeros((2, *shape), np.float32)
        self.source = np.zeros(shape, np.uint8)
        self.add(screen.cell, screen.log_integral)

    def add(self, cell: Int[np.ndarray, "pixel"], log_integral: ByPixel) -> None:
        screen = self._screen
        gap = _at(screen.likelihood, cell)[:, None] - screen.likelihood
        correction = np.where(log_integral > IMPOSSIBLE, log_integral - _at(screen.log_density, cell), 0)
        np.copyto(self.source, self._rounds, where=abs(gap) <= self._gaps.min(0))
        for gaps, values, signed in zip(self._gaps, self._values, (gap, -gap), strict=True):
            is_nearer = (signed >= 0) & (signed <= gaps)
            np.copyto(gaps, signed, where=is_nearer)
            np.copyto(values, correction[:, None], where=is_nearer)
        self._rounds += 1

    def log_evidence(self) -> ByCell:
        (above, below), (upper, lower) = self._gaps + np.float32(1e-9), self._values
        correction = (below * upper + above * lower) / (above + below)
        return (self._screen.log_density + correction).clip(IMPOSSIBLE)

    def doubt(self) -> ByCell:
        """Return a number from 0, for a cell that is known, to 1."""
        return np.sqrt(self._gaps.min(0).clip(0, 1))


def _mass(log_evidence: ByCell, neighbours: ByCell | None) -> ByCell:
    """The neighbours are not yet sure, so a sharp peak of the pixel's own counts whatever they say."""
    own = _TEMPERING * log_evidence
    if neighbours is None:
        return softmax(own, 1)
    return np.maximum(softmax(own + neighbours, 1), softmax(own, 1) ** 2)


def _coarse_peak(cells: Cells, at_cells: ByCell, neighbours: ByCell | None) -> tuple[np.ndarray, ByPixel, ByPixel]:
    """Return the likeliest cell, and the depth and the standard deviation of a parabola through it."""
    wide = np.pad(at_cells, ((0, 0), (1, 1)), "edge")
    before, after = wide[:, :-2] - at_cells, wide[:, 2:] - at_cells
    bend = np.maximum(-(before + after), 1e-3)
    is_peak = (np.maximum(before, after) <= 0) & (np.minimum(wide[:, :-2], wide[:, 2:]) > IMPOSSIBLE)
    is_peak[:, [0, -1]] = False
    shift = is_peak * (after - before) / (2 * bend)
    cell = (at_cells + bend * shift**2 / 2 + (0 if neighbours is None else neighbours)).argmax(1)
    return cell, cells.middle(cell + _at(shift, cell)), cells.step / np.sqrt(_at(bend, cell))


def _at_knots(
    integrand: Integrand, peak: ByPixel, deviation: ByPixel, start: Frame
) -> tuple[np.ndarray, np.ndarray, list[Frame]]:
    """Integrate from the peak outwards, each knot from the frame of the one before."""
    cells, number = integrand.cells, 2 * SIDE_KNOTS + 1
    for _ in range(_MOST_MOVES):
        knots = cells.knots(peak, deviation)
        values, frames = np.empty_like(knots), [start] * number
        for offset in sorted(range(-SIDE_KNOTS, SIDE_KNOTS + 1), key=abs):
            knot, importance = SIDE_KNOTS + offset, min(1.0, 4.0 ** (2 - abs(offset)))
            inner = frames[knot - np.sign(offset)]
            values[:, knot], frames[knot] = integrand.integral(knots[:, knot].copy(), inner, importance)
        best, vertex, width, coarseness = _fine_peak(cells, knots, values)
        if np.mean(coarseness > 3) < 0.01 and coarseness.max() < 5:
            break
        peak, deviation = np.where(coarseness > 2, (vertex, width), (peak, deviation))
        start = _chosen(frames, best)
    return knots, values, frames


def _fine_peak(cells: Cells, knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ByPixel, ByPixel, ByPixel]:
    """Return the best knot, the peak's depth and standard deviation, and the gap there in units of that."""
    best, last = values.argmax(1), knots.shape[1] - 1
    middle, gaps = best.clip(1, last - 1), np.diff(knots).astype(float).clip(1e-9)
    slopes = np.diff(values.clip(values.max(1, keepdims=True) - 1e6)) / gaps
    (left, right), (rise, fall) = ((_at(x, middle - 1), _at(x, middle)) for x in (gaps, slopes))
    curvature = np.maximum(2 * (rise - fall) / (left + right), 1e-9)
    vertex, deviation = _at(knots, middle) - left / 2 + rise / curvature, curvature**-0.5
    # At an end of the depth's range the posterior falls exponentially. Beyond any other last knot, the cells hold it.
    end, is_inner = _at(knots, best), best == middle
    is_piled = np.minimum(end - cells.low, cells.high - end) < cells.step / 100
    decay = 1 / abs(np.where(best == 0, rise, fall)).clip(1e-9)
    vertex, deviation = np.where(is_inner, (vertex, deviation), (end, decay))
    return best, vertex, deviation, (is_inner | is_piled) * np.maximum(left, right) / deviation


def _chosen(frames: list[Frame], index: Int[np.ndarray, "pixel"]) -> Frame:
    return Frame(*(np.stack(parts)[index, np.arange(len(index))] for parts in zip(*frames, strict=True)))


def _at(values: np.ndarray, index: Int[np.ndarray, "pixel"]) -> np.ndarray:
    return values[np.arange(len(values)), index]
