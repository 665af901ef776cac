"""Fills a tile's table of evidence, with Laplace's method only where a pixel's posterior can have mass.

1. The continuous sites are fitted once, at the pixel's brightest depth. With them held there, one evaluation for each
   cell screens all depths. That is a matched filter of the program's own making.
2. In each round, every pixel integrates at the cell that matters most to it. The other cells borrow their difference
   between integral and screen from the cells whose screen is the most alike.
3. `peaks` resolves the highest peak.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from lidar_ppl.inference.laplace import peaks
from lidar_ppl.inference.laplace.integral import Frame
from lidar_ppl.inference.laplace.integrand import ByCell, ByPixel, Integrand, chosen_frame, own_entry
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE
from lidar_ppl.inference.laplace.table import SIDE_CELLS, SIDE_KNOTS, Cells, Table

_MOST_ROUNDS = 40
# The rounds end when the cells that are in doubt hold less than this share of the mass: on average, and in each pixel.
_MEAN_DOUBT, _MOST_DOUBT = 0.03, 0.25
_TEMPERING = 0.7  # The mass is taken from this power of the posterior, since that is itself still in doubt.
_MISPLACED = (
    0.25  # If the screen peaks away from the brightest depth in this share of the pixels, it is made again.
)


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
        return self.log_density + (self.log_integral - own_entry(self.log_density, self.cell))[:, None]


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
        knots, cells = (
            self.knots[pixel],
            Cells(self.cells.low[pixel], self.cells.step[pixel], self.cells.number),
        )
        below = ((knots <= depth[:, None]).sum(1) - 1).clip(0, 2 * SIDE_KNOTS - 1)
        share = (depth - own_entry(knots, below)) / (
            own_entry(knots, below + 1) - own_entry(knots, below)
        ).clip(1e-9)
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
    is_better = own_entry(first.log_density, best) > own_entry(first.log_density, first.cell) + 0.1
    is_misplaced = is_better & (abs(best - first.cell) > SIDE_CELLS)
    is_impossible = (first.log_integral <= IMPOSSIBLE) & is_better
    return fitted_at(best) if is_misplaced.mean() > _MISPLACED or is_impossible.any() else first


def refined(integrand: Integrand, screen: Screen, neighbours: ByCell | None) -> Evidence:
    """`neighbours` is the logarithm of what the other pixels say of each cell, if depths are tied."""
    corrections, frames = _Corrections(screen), [screen.frame]

    def frame_of(cell: Int[np.ndarray, "pixel"]) -> Frame:
        return chosen_frame(frames, own_entry(corrections.source, cell))

    # The median cell is one with no return, and brackets all others from below.
    cell = np.argpartition(screen.likelihood, integrand.cells.number // 2, 1)[:, integrand.cells.number // 2]
    importance = np.full(len(cell), 0.1)
    for _ in range(_MOST_ROUNDS):
        log_integral, frame = integrand.integral(integrand.cells.middle(cell), frame_of(cell), importance)
        corrections.add(cell, log_integral)
        frames.append(frame)
        at_cells = corrections.log_evidence()
        mass = _mass(at_cells, neighbours)
        doubt = mass * corrections.doubt()
        cell, total = doubt.argmax(1), doubt.sum(1)
        importance = np.sqrt(own_entry(mass, cell))
        if total.mean() < _MEAN_DOUBT and total.max() < _MOST_DOUBT:
            break
    beside = np.zeros_like(at_cells) if neighbours is None else neighbours
    knots, at_cells = peaks.resolved(integrand, at_cells, beside, frame_of)
    stacked = Frame(*map(np.stack, zip(*knots.frames, *frames, strict=True)))
    source = corrections.source + len(knots.frames)
    return Evidence(integrand.cells, at_cells, knots.depths, knots.values, stacked, source)


class _Corrections:
    """For each cell, the integrated cells whose screened likelihood is the nearest above its own and below it."""

    def __init__(self, screen: Screen) -> None:
        self._screen, self._rounds, shape = screen, 0, screen.likelihood.shape
        self._gaps, self._values = np.full((2, *shape), 1e20, np.float32), np.zeros((2, *shape), np.float32)
        self.source = np.zeros(shape, np.uint8)
        self.add(screen.cell, screen.log_integral)

    def add(self, cell: Int[np.ndarray, "pixel"], log_integral: ByPixel) -> None:
        screen = self._screen
        gap = own_entry(screen.likelihood, cell)[:, None] - screen.likelihood
        correction = np.where(
            log_integral > IMPOSSIBLE, log_integral - own_entry(screen.log_density, cell), 0
        )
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
