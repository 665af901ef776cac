"""Chooses a profile's window: the heights about the ground that it holds.

Heights that were not recorded are not empty. A window that reached into them would make the background look like a
layer, so the window ends where the recording does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

Photons = Float[np.ndarray, "photon"]
Columns = Float[np.ndarray, "col"]
Recorded = Float[np.ndarray, "col band 2"]
Span = tuple[float, float]

_STRETCH, _CELL = 200.0, 2.0  # m of track and of height, in which surfaces away from the ground are sought
_USUAL_REACH, _MOST_REACH = 45.0, 100.0  # m from the ground: for faint layers, and for those that stand out
_MARGIN = 4.0  # m beyond the outermost surface
_CHANCE = 1e-6  # that the background alone crowds a cell so
_SIDE = 10  # cells on each side that a thin layer must outshine
_CLEANED = 60.0  # m; photons that all lie within so much height have been chosen by someone, and are all kept
_FULLY_RECORDED = 80  # percent of the segments, which have recorded as far as the window reaches
_NEARLY_ALL = 99  # percent of the segments, which have recorded the common part of the window
_CLEAR = 3.0  # m from the ground, beyond which a photon shows that the recording went on
_EDGE_PHOTONS = 20  # outer photons in each block of segments whose outermost heights are taken


class HeightWindow(NamedTuple):
    """The ends are in metres above the line.

    Attributes:
        common: The part of the window that nearly all segments recorded, or that a surface needs.
        narrowed: Whether the recording set one of the ends.
    """

    low: float
    high: float
    common: Span
    narrowed: bool
    warnings: tuple[str, ...]


def choose_window(
    along: Photons,
    above: Photons,
    jumps: Float[np.ndarray, "jump"],
    recorded: Recorded | None,
    asked: Span | None,
) -> HeightWindow:
    """Return the window that was asked for, or the usual one, as far as it was recorded.

    Args:
        along, above: The photons in order along the track, and their heights above the line.
        jumps: The heights of the line's steps.
        recorded: The bands of the measured segments, above the line.
    """
    stretches = _stretches(along, above)
    needed = [-_MARGIN, _MARGIN, *(x for own in stretches for x in _crowded_span(own, recorded is None))]
    # Where the line changes from one layer to another, either may lie on either side of it.
    if (small := jumps[jumps < np.abs(needed).max()]).size:
        needed += [-small.max() - _MARGIN, small.max() + _MARGIN]
    far = [found for own in stretches if (found := _far_surfaces(own)).size]
    low, high = wanted = asked or (min(*needed, -_USUAL_REACH), max(*needed, _USUAL_REACH))
    lows, highs = _reach(np.zeros((0, 1, 2)) if recorded is None else recorded)
    common = -np.inf, np.inf
    if lows.size:
        needed += [x for found in far for x in (found[0] - _MARGIN, found[-1] + _MARGIN)]
        low = max(low, lows.min(), min(*needed, np.percentile(lows, _FULLY_RECORDED)))
        high = min(high, highs.max(), max(*needed, np.percentile(highs, 100 - _FULLY_RECORDED)))
        common = (
            min(*needed, np.percentile(lows, _NEARLY_ALL)),
            max(*needed, np.percentile(highs, 100 - _NEARLY_ALL)),
        )
    elif not asked:
        low, high = (
            max(low, min(*needed, above.min(initial=0))),
            min(high, max(*needed, above.max(initial=0))),
        )
    warning = (
        f"in {len(far)} of {len(stretches)} stretches of {_STRETCH:.0f} m another surface lies over "
        f"{_MOST_REACH:.0f} m from the one that the window follows, and is left out; check with `info --plot` that "
        "the window follows the ground, and to keep both, widen it with --heights A:B"
    )
    narrowed = bool(lows.size) and (low, high) != wanted
    common = max(low, common[0]), min(high, common[1])
    return HeightWindow(float(low), float(high), common, narrowed, (warning,) if far and not asked else ())


def is_barely_recorded(recorded: Recorded, window: HeightWindow) -> Bool[np.ndarray, "col"]:
    """Return which segments recorded so little of the window that their background would pass for a surface."""
    inside = np.nansum(np.diff(recorded.clip(window.low, window.high)), (1, 2))
    return inside < min((window.high - window.low) / 4, 2 * _MARGIN)


def envelope(
    along: Photons, height: Photons, above: Photons, column: Int[np.ndarray, "photon"], line: Columns
) -> Recorded | None:
    """Estimate the recorded heights from the outermost photons, or return None if there is no background to show them.

    A table may be clipped at fixed heights, or at fixed distances from the ground. Each of the two envelopes is too
    wide where the other holds, so the narrower is taken. The photons are in order along the track.
    """
    stretches = _stretches(along, above)
    if not stretches or np.mean([own.min() < -_CLEAR and own.max() > _CLEAR for own in stretches]) < 0.5:
        return None

    def edge(sign: int) -> Columns:
        # Only the outer half of each side is counted, where the photons are seldom a bed's or a canopy's.
        outer = np.concatenate([sign * own >= (sign * own).max() / 2 for own in stretches])
        counts = np.bincount(column[outer], minlength=line.size)
        block = ((np.cumsum(counts) - counts) // _EDGE_PHOTONS).clip(
            max=max(outer.sum() // _EDGE_PHOTONS - 1, 0)
        )
        block = np.unique(block, return_inverse=True)[1]
        fixed, following = (_highest_nearby(sign * x, block[column])[block] for x in (height, above))
        reach = np.minimum(fixed - sign * line, following)
        # The outermost of n evenly spread photons falls short of the edge by 1/n of their span, on average.
        found = sign * line + reach + reach.clip(0) / 2 / (2 * _EDGE_PHOTONS)
        np.maximum.at(found, column, sign * height)
        return sign * found

    low, high = edge(-1), edge(1)
    return np.where(low < high, [low, high], np.nan).T[:, None]


def _highest_nearby(values: Photons, block: Int[np.ndarray, "photon"]) -> Float[np.ndarray, "block"]:
    """Return the highest value in each block and one neighbour. The lower neighbour is taken, so a step stays sharp."""
    own = np.full(block[-1] + 1, -np.inf)
    np.maximum.at(own, block, values)
    padded = np.pad(own, 1, mode="reflect")
    return np.maximum(own, np.minimum(padded[:-2], padded[2:]))


def _stretches(along: Photons, above: Photons) -> list[Photons]:
    return np.split(above, np.flatnonzero(np.diff(along // _STRETCH)) + 1) if above.size else []


def _reach(recorded: Recorded) -> tuple[Columns, Columns]:
    """Return how far the recording went on below the line and above it, in the segments where it holds the line."""
    low, high = recorded[..., 0], recorded[..., 1]
    joined = (low <= 0) & (high >= 0)
    for _ in range(2):  # The second pass adds a band that touches the one which holds the line.
        lowest = np.where(joined, low, np.inf).min(1, keepdims=True)
        highest = np.where(joined, high, -np.inf).max(1, keepdims=True)
        joined = (low <= highest + _CELL) & (high >= lowest - _CELL)
    return lowest[np.isfinite(lowest)], highest[np.isfinite(highest)]


def _crowded_span(above: Photons, may_be_cleaned: bool) -> tuple[float, ...]:
    """Return the lowest and the highest height that the surfaces of one stretch need, if it has any."""
    if not (own := above[abs(above) < _MOST_REACH]).size:
        return ()
    low, high = own.min() - _CELL / 4, own.max() + _CELL / 4
    if may_be_cleaned and high - low < _CLEANED:
        return low, high
    counts = np.bincount(((own - low) / _CELL).astype(int), minlength=3)
    usual = np.percentile(counts, 70)
    level = max(usual, np.minimum(counts, 2 * usual + 2).mean())
    thick = _exceeds(np.convolve(counts, np.ones(3), "same"), 3.3 * level) & (counts > level)
    if not (crowded := low + _CELL * (0.5 + np.flatnonzero(thick | _exceeds(counts, 1.2 * level)))).size:
        return ()
    # A layer that is faint elsewhere may lie further off there.
    return max(1.2 * crowded[0] - _MARGIN, low), min(1.2 * crowded[-1] + _MARGIN, high)


def _far_surfaces(above: Photons) -> Float[np.ndarray, "surface"]:
    """Return the heights of thin layers far from the line, in rising order. A cloud is no thin layer."""
    counts = np.bincount(((above - above.min()) / _CELL).astype(int))
    running = np.pad(counts, (_SIDE + 2, _SIDE + 1)).cumsum()
    sides = (running[_SIDE:] - running[:-_SIDE]) / _SIDE
    level = np.maximum(sides[: counts.size], sides[_SIDE + 3 :])
    heights = above.min() + _CELL * np.arange(counts.size)
    return heights[(abs(heights) > _MOST_REACH) & _exceeds(counts, 2 * level + 1)]


def _exceeds(counts: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    return special.gammainc(counts, mean) < _CHANCE
