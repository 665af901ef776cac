"""Finds a smooth line near the strongest surface along a track, for the window to follow. It is not an estimate.

Each block of the track proposes the straight pieces along which photons crowd. The Viterbi algorithm joins these into
the likeliest path, which may skip blocks and jump. L1 trend filtering then smooths the path between its jumps,
and `water_level` raises it where it has followed a bed.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from lidar_ppl.measurement.water_level import flooded

Photons = Float[np.ndarray, "photon"]
Columns = Float[np.ndarray, "col"]

_BLOCK = 30.0  # m of track: some 40 pulses of ICESat-2
_SLOPES = np.array(sorted(np.linspace(-1.6, 1.6, 49), key=abs))  # the level one wins a tie
_CELL = 1.0  # m of height
_PROPOSALS, _APART = 3, 3  # of each kind in a block; the cells between two
_LEAST_SIGMAS = 3.0  # at which a piece is worth as much as skipping its block
_RECALLED = 48  # pieces that a path may come from, however long ago they were
_CLIFF = 8.0  # m between two pieces, beyond which the path jumps and is not smoothed
_STIFFNESS = 75.0  # m³: a bump of half length ℓ is followed once it is some 6 · stiffness / ℓ² high
_FEWEST = 10  # photons that place the window by their median, where they show no surface
_REACHES = np.geomspace(3.0, 0.3, 12)  # m from the line, within which photons draw it, in turn


class _Kind(NamedTuple):
    """Of layer: its slopes, half its thickness, the cells on each side that it must outshine, and its worth."""

    slopes: Float[np.ndarray, "slope"]
    cell: float
    side: int
    worth: float


_KINDS = (
    _Kind(_SLOPES[:1], 0.15, 40, 9.0),  # water, which outranks its bed even where that is the brighter
    _Kind(_SLOPES, _CELL, 12, 6.0),  # ground
    _Kind(
        np.linspace(-1, 1, 5)[[2, 1, 3, 0, 4]], 12.0, 2, 1.5
    ),  # a canopy, which yields to any surface in or below it
)


class Line(NamedTuple):
    """At the middle of each segment. `jumps` are the heights of the steps that it takes."""

    height: Columns
    slope: Columns
    jumps: Float[np.ndarray, "jump"] = np.zeros(0)


class _Pieces(NamedTuple):
    along: Float[np.ndarray, "piece"]
    height: Float[np.ndarray, "piece"]
    slope: Float[np.ndarray, "piece"]
    worth: Float[np.ndarray, "piece"]
    cell: Float[np.ndarray, "piece"]

    def at(self, piece: int | np.integer | np.ndarray, along: float | np.ndarray) -> np.ndarray:
        return self.height[piece] + self.slope[piece] * (along - self.along[piece])

    def only(self, kept: np.ndarray) -> "_Pieces":
        return _Pieces(*(x[kept] for x in self))


def follow(
    along: Photons,
    height: Photons,
    column: Int[np.ndarray, "photon"],
    middles: Columns,
    segment: float,
    starts: Int[np.ndarray, "part"],
) -> Line:
    """Return the line, which is found by itself in each part of the track between gaps.

    Args:
        along, height, column: The photons in order along the track, and the segment of each.
        starts: The first segment of each part.
    """
    edges = np.r_[starts, middles.size]
    ends = np.asarray(np.searchsorted(column, edges))
    lines, usual = [], _middle(height) if height.size else 0.0
    for (first, stop), photons in zip(pairwise(edges), pairwise(ends), strict=True):
        own = slice(*photons)
        line = _follow_part(along[own], height[own], column[own] - first, middles[first:stop], segment)
        if line is None:
            # A line through each lone photon would line them all up in the window, as if they were a surface.
            level = _middle(height[own]) if height[own].size >= _FEWEST else usual
            line = Line(np.full(stop - first, level), np.zeros(stop - first))
        lines.append(line)
        usual = line.height[-1]
    return Line(*map(np.concatenate, zip(*lines, strict=True)))


def _middle(height: Photons) -> float:
    """Return the median photon's height. The mean of two could lie between two telemetry bands."""
    return float(np.quantile(height, 0.5, method="lower"))


def _follow_part(
    along: Photons, height: Photons, column: Int[np.ndarray, "photon"], middles: Columns, segment: float
) -> Line | None:
    """Return None if the photons crowd nowhere."""
    if not along.size or not (pieces := _proposals(along, height)).along.size:
        return None
    line, jumps = _joined(pieces.only(_best_path(pieces)), along, height, middles)
    offset = along - middles[column]
    near = abs(height - line.height[column] - line.slope[column] * offset) < 2 * _CLIFF
    line = _smoothed(line, jumps, offset[near], height[near], column[near], segment)
    above = height - line.height[column] - line.slope[column] * offset
    raised = flooded(line.height, middles, along, height, above)
    if (wet := raised != line.height).any():
        jumps &= ~(wet[1:] | wet[:-1])
        line = Line(raised, np.where(wet, 0, _slopes(raised, jumps, middles)))
    return line._replace(jumps=abs(np.diff(line.height) - segment * line.slope[1:])[jumps])


def _proposals(along: Photons, height: Photons) -> _Pieces:
    blocks = max(1, round((along[-1] - along[0]) / _BLOCK))
    edges = np.linspace(along[0], along[-1], blocks + 1)
    ends, found = np.r_[np.searchsorted(along, edges[:-1]), along.size], []
    for block in np.flatnonzero(np.diff(ends) > 1):
        own, middle = slice(ends[block], ends[block + 1]), edges[block : block + 2].mean()
        found += [
            (middle, *x, kind.cell)
            for kind in _KINDS
            for x in _crowded_lines(along[own] - middle, height[own], kind)
        ]
    return _Pieces(*np.reshape(found, (-1, 5)).T)


def _crowded_lines(offset: Photons, height: Photons, kind: _Kind) -> list[tuple[float, float, float]]:
    """The height, slope and worth of each. A layer is held against its brighter side, so a cloud's edge is none."""
    slopes, size, side, worth = kind
    levelled, margin = height - slopes[:, None] * offset, side + 2
    lowest = levelled.min() - margin * size
    cell = ((levelled - lowest) / size).astype(np.int64)
    cells = int(cell.max()) + margin + 1
    cell += cells * np.arange(slopes.size)[:, None]
    running = np.bincount(cell.ravel(), minlength=cells * slopes.size).reshape(-1, cells).cumsum(1)
    inside = running[:, 2:] - running[:, :-2]  # a layer is two cells thick
    slope, place = inside.argmax(0), np.arange(cells - 2)
    below = running[slope, place] - running[slope, (place - side).clip(0)]
    above = running[slope, (place + margin).clip(0, cells - 1)] - running[slope, place + 2]
    count, beside, share = inside[slope, place], np.maximum(below, above), 2 / margin
    total = count + beside
    deviance = special.rel_entr(count, share * total) + special.rel_entr(beside, (1 - share) * total)
    sigmas = np.sqrt(2 * deviance.clip(0)) * (count > share * total)
    found: list[tuple[float, float, float]] = []
    while len(found) < _PROPOSALS and sigmas[best := sigmas.argmax()] > _LEAST_SIGMAS:
        own = levelled[slope[best]]
        middle = own[abs(own - lowest - (best + 2) * size) <= size].mean()
        found.append((middle, slopes[slope[best]], worth * np.log(sigmas[best] / _LEAST_SIGMAS)))
        sigmas[max(best - _APART, 0) : best + _APART + 1] = 0
    return found


def _best_path(pieces: _Pieces) -> Int[np.ndarray, "step"]:
    """A step costs the logarithm of its mismatch, so a cliff is soon paid for, and a stray piece is not."""
    total, before = pieces.worth.copy(), np.full(pieces.worth.size, -1)
    recalled = np.zeros(0, int)
    for own in np.split(np.arange(total.size), np.flatnonzero(np.diff(pieces.along)) + 1):
        if recalled.size:
            earlier, run = recalled[:, None], pieces.along[own] - pieces.along[recalled, None]
            rise = pieces.height[own] - pieces.height[earlier]
            mismatch = abs(rise - run * pieces.slope[own]) + abs(rise - run * pieces.slope[earlier])
            # A canopy's piece is placed far more roughly than a surface's, both in height and in slope.
            cell = np.maximum(pieces.cell[own], pieces.cell[earlier]).clip(_CELL)
            allowed = 2 * cell + np.where(cell > _CELL, 0.5, 0.1) * run
            reached = total[earlier] - 2 * np.log1p(mismatch / allowed)
            gain = reached.max(0)
            before[own] = np.where(gain > 0, recalled[reached.argmax(0)], -1)
            total[own] += gain.clip(0)
        recalled = np.r_[recalled[np.argsort(-total[recalled])[: _RECALLED - own.size]], own]
    path = [int(total.argmax())]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    return np.array(path[::-1])


def _joined(
    path: _Pieces, along: Photons, height: Photons, middles: Columns
) -> tuple[Line, Bool[np.ndarray, "col-1"]]:
    """The path at each segment, and whether it jumps to the next. Across a gap it runs straight."""
    reach = np.array([-1, 1]) * _BLOCK / 4
    knots, each = path.along[:, None] + reach, np.arange(path.along.size)[:, None]
    heights = path.at(each, knots)
    for end, side in ((0, -1), (-1, 1)):
        knots[end, end] += side * _BLOCK / 2
        heights[end, end] = path.at(end, knots[end, end])
    line = np.interp(middles, knots.ravel(), heights.ravel())
    jumps, between = np.zeros(middles.size - 1, bool), (path.along[1:] + path.along[:-1]) / 2
    step = abs(path.at(each[1:, 0], between) - path.at(each[:-1, 0], between))
    for left in np.flatnonzero((step > _CLIFF) & (np.diff(path.along) < 2.5 * _BLOCK)):
        span = path.along[left : left + 2]
        own, columns = slice(*np.searchsorted(along, span)), slice(*np.searchsorted(middles, span))
        on_left, on_right = (abs(height[own] - path.at(x, along[own])) < 2 * _CELL for x in (left, left + 1))
        edge = np.r_[span[0], along[own]][np.r_[0, np.cumsum(1 * on_left - on_right)].argmax()]
        line[columns] = path.at(left + (middles[columns] > edge), middles[columns])
        if 0 < (first := np.searchsorted(middles, edge, "right")) < middles.size:
            jumps[first - 1] = True
    return Line(line, _slopes(line, jumps, middles)), jumps


def _slopes(height: Columns, jumps: Bool[np.ndarray, "col-1"], middles: Columns) -> Columns:
    rises, sides = np.pad(np.diff(height) / np.diff(middles) * ~jumps, 1), np.pad(1 * ~jumps, 1)
    return (rises[1:] + rises[:-1]) / (sides[1:] + sides[:-1]).clip(1)


def _smoothed(
    line: Line,
    jumps: Bool[np.ndarray, "col-1"],
    offset: Photons,
    height: Photons,
    column: Int[np.ndarray, "photon"],
    segment: float,
) -> Line:
    """By reweighted least squares. The penalty is on the sum of the bends, so the line over water is straight."""
    size = line.height.size
    if size < 3:
        return line
    bendable, bends = ~(jumps[1:] | jumps[:-1]), np.full(size - 2, 0.02 * segment)
    for reach in _REACHES:
        residual = height - line.height[column] - line.slope[column] * offset
        weight = (1 + (residual / reach) ** 2) ** -2
        photons, drawn = (np.bincount(column, x, size) for x in (weight, weight * residual))
        # A bright segment counts little more than a dim one, and an empty one keeps a slight hold on its place.
        hold, pull = photons / (photons + 2) + 1e-3, drawn / (photons + 2)
        penalty = bendable * _STIFFNESS / segment**2 / (bends + 1e-4 * segment)
        bands = np.zeros((3, size))
        bands[0], bands[1, :-1] = hold + np.convolve(penalty, [1, 4, 1]), np.convolve(penalty, [-2, -2])
        bands[2, :-2] = penalty
        pull -= np.convolve(penalty * np.diff(line.height, 2), [1, -2, 1])
        moved = line.height + linalg.solveh_banded(bands, pull, lower=True)
        line, bends = Line(moved, _slopes(moved, jumps, segment * np.arange(size))), abs(np.diff(moved, 2))
    return line
