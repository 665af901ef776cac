"""Cuts a track into a scan of one row, with a window that follows the ground."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.coverage import Coverage
from lidar_ppl.measurement.response import MOST_BINS
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.track import Profile, Track
from lidar_ppl.measurement.units import METRES, METRES_PER_SECOND, parse_quantity, parse_span

SEGMENT = 5.0  # m, by default
BINS_PER_FWHM = 4
_MOST_SEGMENTS = 2**22
_GAP = 200.0  # m of track without any photon, which count as not measured
_LEAST_DWELL = 0.2  # of a segment with photons, since it has had at least one pulse


class _Layout(NamedTuple):
    """The segments of a track. A gap keeps only one unmeasured segment at each of its ends.

    Attributes:
        column: The segment of each photon.
        starts: The first segment of each part of the track between gaps.
    """

    middles: Float[np.ndarray, "col"]
    dwell: Float[np.ndarray, "col"]
    column: Int[np.ndarray, "photon"]
    starts: Int[np.ndarray, "part"]
    notes: list[str]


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
    from lidar_ppl.measurement.profile_window import choose_window, envelope, is_barely_recorded

    length = SEGMENT if segment is None else metres(segment, "the segment")
    if length <= 0:
        raise InputError(f"the segment is {segment}; give a length above zero, as in --segment 5m")
    asked = None if heights is None else span_in_metres(heights, "--heights")
    order = np.lexsort((track.height, track.along))
    along, height = track.along[order], track.height[order]
    middles, dwell, column, starts, notes = _layout(along, length, track.coverage)
    line = follow(along, height, column, middles, length, starts)
    above = height - line.height[column] - line.slope[column] * (along - middles[column])

    recorded = track.coverage.bands_at(middles) if track.coverage else None
    limit = "the telemetry bands" if recorded is not None else "the outermost photons"
    if recorded is None:
        recorded = envelope(along, height, above, column, line.height)
    about_line = None if recorded is None else recorded - line.height[:, None, None]
    window = choose_window(
        along, above, line.jumps, None if about_line is None else about_line[dwell > 0], asked
    )
    low, high, step = window.low, window.high, bin_width * METRES_PER_SECOND
    if window.narrowed and high - low <= 2 * step:
        raise InputError(
            f"--heights {heights} lies beyond what was recorded; give a window nearer the ground"
        )
    if not 2 < (high - low) / step < MOST_BINS:
        raise InputError(
            f"a window from {low:g} to {high:g} m about the ground would have {(high - low) / step:.3g} bins; mend "
            "--heights A:B, or the width of the response or of a bin"
        )
    if window.narrowed:
        notes.append(f"narrowed the window to the heights that were recorded, going by {limit}")
    if about_line is not None and (barely := is_barely_recorded(about_line, window) & (dwell > 0)).any():
        dwell = np.where(barely, 0, dwell)
        notes.append(
            f"{barely.sum():,} segments recorded next to none of the window, and count as not measured"
        )

    bins, bin = int(np.ceil((high - low) / step)), np.floor((high - above) / step).astype(np.int64)
    bin[dwell[column] == 0] = -1
    inside = (bin >= 0) & (bin < bins)
    scan = Scan.from_photons(0 * bin[inside], column[inside], bin[inside], shape=(1, middles.size, bins))
    notes = [
        f"cut into segments of {length:g} m" + (" (--segment changes that)" if segment is None else ""),
        *notes,
        f"the window follows the ground, from {low:+.1f} to {high:+.1f} m about it, and holds {inside.sum():,} of "
        f"the {inside.size:,} photons" + (" (--heights A:B changes that)" if heights is None else ""),
    ]
    common = round((high - window.common[1]) / step), int(np.ceil((high - window.common[0]) / step))
    place = np.empty_like(order)
    place[order] = np.arange(order.size)
    profile = Profile(
        middles, line.height + high - step / 2, line.slope, track, column[place], bin[place], length
    )
    return scan.replace(
        bin_width=bin_width,
        dwell=dwell[None],
        profile=profile.with_track_values().replace(recorded=recorded, common_bins=common, heights=asked),
        # One detector sees all segments, and a learned shape would take a level surface for background.
        settled=("mask", "flat background", "response"),
        notes=(*track.notes, *(notes if inside.size else ["the track has no photons"])),
        warnings=window.warnings,
    )


def _layout(along: Float[np.ndarray, "photon"], length: float, coverage: Coverage | None) -> _Layout:
    """The photons are in order along the track."""
    if not along.size:
        return _Layout(np.full(1, length / 2), np.ones(1), np.zeros(0, np.int32), np.zeros(1, int), [])
    firsts = np.r_[0, np.flatnonzero(np.diff(along) > max(_GAP, 3 * length)) + 1]
    begin, end = along[firsts], along[np.r_[firsts[1:], along.size] - 1]
    first, last = np.floor(begin / length), np.floor(end / length)
    first[1:] -= 1
    last[:-1] += 1
    if (last - first).sum() > _MOST_SEGMENTS:
        raise InputError(
            f"the track runs from {along[0]:,.0f} to {along[-1]:,.0f} m, which is over {_MOST_SEGMENTS:,} segments; "
            "choose a stretch with --along-track A:B, or a longer --segment"
        )
    sizes = (last - first + 1).astype(int)
    starts, part = np.cumsum(sizes) - sizes, np.repeat(np.arange(sizes.size), sizes)
    number = first[part] + np.arange(part.size) - starts[part]
    column = np.searchsorted(number, np.floor(along / length)).astype(np.int32)
    left, right = ((length * x).clip(begin[part], end[part]) for x in (number, number + 1))
    measured = coverage.length_before(right) - coverage.length_before(left) if coverage else right - left
    dwell = np.where(measured > 0.999 * length, 1, np.where(measured > 0.001 * length, measured / length, 0))
    dwell = np.where(np.bincount(column, minlength=part.size) > 0, dwell.clip(_LEAST_DWELL), dwell)
    notes = []
    if (gaps := begin[1:] - end[:-1]).size:
        notes.append(
            f"left out {gaps.sum():,.0f} m of track with no photons, in {gaps.size:,} "
            f"{'gap' if gaps.size == 1 else 'gaps'}, as not measured"
        )
    return _Layout(length * (number + 0.5), dwell, column, starts, notes)
