"""Cuts a track into a scan of one row, with a window that follows the ground."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.response import MOST_BINS
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.track import Profile, Track
from lidar_ppl.measurement.units import METRES, METRES_PER_SECOND, parse_quantity, parse_span

SEGMENT = 5.0  # m, by default
BINS_PER_FWHM = 4
_MOST_SEGMENTS = 2**22
_STRETCH, _CELL = 200.0, 2.0  # m of track and of height, in which surfaces away from the ground are sought
_LEAST_REACH, _MOST_REACH, _MARGIN = 15.0, 100.0, 4.0  # m from the ground, and beyond the outermost surface
_CHANCE = 1e-6  # that the background alone crowds a cell so
_SIDE = 10  # cells on each side that a thin layer must outshine
_FEWEST = 50  # photons in a stretch that show where its recording ended
_CLEANED = 60.0  # m; photons that all lie within so much height have been chosen by someone, and are all kept


def metres(value: Any, name: str) -> float:
    """From text with a unit, or from a number of metres."""
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = parse_quantity(str(value), name, METRES)
    if not np.isfinite(length) or isinstance(value, bool):
        raise InputError(f"{name} is {value}; give a length, as in 5m")
    return length


def span_in_metres(span: Any, name: str) -> tuple[float, float]:
    """ "A:B" or (A, B). An end that is left out is infinite."""
    low, high = (
        default if end is None else metres(end, f"an end of {name}")
        for end, default in zip(parse_span(span, name), (-np.inf, np.inf), strict=True)
    )
    if low >= high:
        raise InputError(f"{name} is {span!r}, which is empty; give the lower end first")
    return low, high


def cut(track: Track, segment: str | float | None, bin_width: float, heights: Any = None) -> Scan:
    """Segments begin at whole multiples of their length. `heights` is the window, about the ground."""
    from lidar_ppl.measurement.ground import follow

    length = SEGMENT if segment is None else metres(segment, "the segment")
    if length <= 0:
        raise InputError(f"the segment is {segment}; give a length above zero, as in --segment 5m")
    first, last = (track.along.min(), track.along.max()) if track.along.size else (0.0, 0.0)
    if (last - first) / length > _MOST_SEGMENTS:
        raise InputError(
            f"the track runs from {first:,.0f} to {last:,.0f} m, which is over {_MOST_SEGMENTS:,} segments; choose a "
            "stretch with --along-track A:B, or a longer --segment"
        )
    start = np.floor(first / length)
    column = (np.floor(track.along / length) - start).astype(np.int32)
    middles = length * (start + 0.5 + np.arange(column.max(initial=0) + 1))
    order = np.lexsort((track.height, track.along))
    line = follow(track.along[order], track.height[order], column[order], middles, length)
    above = track.height - line.height[column] - line.slope[column] * (track.along - middles[column])

    step = bin_width * METRES_PER_SECOND
    warnings: list[str] = []
    if heights is None:
        low, high, warnings = _window(track.along[order], above[order], line.jumps)
    else:
        low, high = span_in_metres(heights, "--heights")
    if not 2 < (high - low) / step < MOST_BINS:
        raise InputError(
            f"a window from {low:g} to {high:g} m about the ground would have {(high - low) / step:.3g} bins; mend "
            "--heights A:B, or the width of the response or of a bin"
        )
    bins, bin = int(np.ceil((high - low) / step)), np.floor((high - above) / step).astype(np.int64)
    inside = (bin >= 0) & (bin < bins)
    scan = Scan.from_photons(0 * bin[inside], column[inside], bin[inside], shape=(1, middles.size, bins))
    covered = np.minimum(middles + length / 2, last) - np.maximum(middles - length / 2, first)
    notes = [
        f"cut into segments of {length:g} m" + " (--segment changes that)" * (segment is None),
        f"the window follows the ground, from {low:+.1f} to {high:+.1f} m about it, and holds {inside.sum():,} of "
        f"the {inside.size:,} photons" + " (--heights A:B changes that)" * (heights is None),
    ]
    return scan.replace(
        bin_width=bin_width,
        dwell=np.where(covered > 0.999 * length, 1, (covered / length).clip(0.2))[None],
        profile=Profile(middles, line.height + high - step / 2, line.slope, track, column, bin, length),
        # One detector sees all segments, and a learned shape would take a level surface for background.
        settled=("mask", "flat background", "response"),
        notes=(*track.notes, *(notes if inside.size else ["the track has no photons"])),
        warnings=tuple(warnings),
    )


def _window(
    along: Float[np.ndarray, "photon"], above: Float[np.ndarray, "photon"], jumps: Float[np.ndarray, "jump"]
) -> tuple[float, float, list[str]]:
    """Wide enough for every surface, and no wider than what was recorded, since heights beyond are not empty."""
    needed, recorded, beyond = [(-_MARGIN, _MARGIN)], [], 0
    stretches = np.split(above, np.flatnonzero(np.diff(along // _STRETCH)) + 1) if above.size else []
    for every in stretches:
        beyond += _has_far_surface(every)
        if not (own := every[abs(every) < _MOST_REACH]).size:
            continue
        low, high = own.min() - _CELL / 4, own.max() + _CELL / 4
        if high - low < _CLEANED:
            needed.append((low, high))
            recorded.append((low, high) if own.size > _FEWEST else (-_LEAST_REACH, _LEAST_REACH))
            continue
        counts = np.bincount(((own - low) / _CELL).astype(int))
        usual = np.percentile(counts, 70)
        level = max(usual, np.minimum(counts, 2 * usual + 2).mean())
        thick = _exceeds(np.convolve(counts, np.ones(3), "same"), 3.3 * level) & (counts > level)
        if (crowded := low + _CELL * (0.5 + np.flatnonzero(thick | _exceeds(counts, 1.2 * level)))).size:
            # A layer that is faint elsewhere may lie further off there.
            needed.append((max(1.2 * crowded[0] - _MARGIN, low), min(1.2 * crowded[-1] + _MARGIN, high)))
        if level > 1:  # or the outermost photons say little of where the recording ended
            recorded.append((low, high))
    # Where the line changes from one layer to another, either may lie on either side of it.
    needed += [(-jump - _MARGIN, jump + _MARGIN) for jump in jumps if jump < np.abs(needed).max()]
    lows, highs = np.transpose(recorded or [(-_LEAST_REACH, _LEAST_REACH)])
    low = min(np.min(needed), max(-_LEAST_REACH, np.percentile(lows, 90)))
    high = max(np.max(needed), min(_LEAST_REACH, np.percentile(highs, 10)))
    warning = (
        f"in {beyond} of {len(stretches)} stretches of {_STRETCH:.0f} m another surface lies over {_MOST_REACH:.0f} m "
        "from the one that the window follows, and is left out; check with `info --plot` that the window follows "
        "the ground, and to keep both, widen it with --heights A:B"
    )
    return float(low), float(high), [warning] * bool(beyond)


def _has_far_surface(above: Float[np.ndarray, "photon"]) -> bool:
    """A thin layer, as a cloud is not."""
    counts = np.bincount(((above - above.min()) / _CELL).astype(int))
    running = np.pad(counts, (_SIDE + 2, _SIDE + 1)).cumsum()
    sides = (running[_SIDE:] - running[:-_SIDE]) / _SIDE
    level = np.maximum(sides[: counts.size], sides[_SIDE + 3 :])
    far = abs(above.min() + _CELL * np.arange(counts.size)) > _MOST_REACH
    return bool(np.any(far & _exceeds(counts, 2 * level + 1)))


def _exceeds(counts: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    return special.gammainc(counts, mean) < _CHANCE
