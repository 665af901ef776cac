"""Each photon's distance along its track, from whatever a table gives of its position."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError

Lengths = Float[np.ndarray, "photon"]

# ICESat-2's beams lie at least 90 m apart, and one beam's photons within a few metres of a line.
_BESIDE, _MOST_CROSSINGS = 30.0, 0.02  # m; and the share of neighbouring photons that may lie so far apart
_LONGEST_EXTENT = 45.0  # m that photons reach within one of ATL03's segments or of SlideRule's extents
_SAMPLE = 5000  # photons


class Line(NamedTuple):
    """Positions in metres along and across the straight line that fits them best."""

    along: Lengths
    across: Lengths


def line_on_map(east: Lengths, north: Lengths) -> Line:
    """Count from the southern end of the track, or from the western end if it runs nearly east."""
    known = np.isfinite(east + north)
    if not known.any():
        return Line(east + north, east + north)
    x, y = east - east[known].mean(), north - north[known].mean()
    xx, xy, yy = (np.dot(a[known], b[known]) for a, b in ((x, x), (x, y), (y, y)))
    angle = np.arctan2(2 * xy, xx - yy) / 2  # of the principal axis, from east
    angle += np.pi if angle < -0.1 else 0
    along = x * np.cos(angle) + y * np.sin(angle)
    return Line(along - along[known].min(), y * np.cos(angle) - x * np.sin(angle))


def line_on_ellipsoid(latitude: Lengths, longitude: Lengths) -> Line:
    """Use the azimuthal equidistant projection of WGS 84 about the southernmost photon."""
    from pyproj import Geod

    known = (abs(latitude) <= 90) & (abs(longitude) <= 360)
    east, north = np.full((2, latitude.size), np.nan)
    if known.any():
        latitude, longitude = latitude[known], longitude[known]
        origin = np.full(latitude.size, latitude.argmin())
        azimuth, _, distance = Geod(ellps="WGS84").inv(
            longitude[origin], latitude[origin], longitude, latitude
        )
        east[known], north[known] = (distance * part(np.radians(azimuth)) for part in (np.sin, np.cos))
    return line_on_map(east, north)


def counts_from(along: Lengths, start: Lengths) -> bool:
    """Return whether the distances count from each segment's `start`. Otherwise they rise along with it."""
    known = np.isfinite(along + start)
    along, start = along[known], start[known]
    if not known.any():
        return False
    if np.ptp(start):
        return bool(np.ptp(along - start) > np.ptp(along))
    return bool(abs(along).max() < _LONGEST_EXTENT)


def is_folded(along: Lengths) -> bool:
    """Return whether the distances rise within a short span, and then start again, time after time."""
    along = along[np.isfinite(along)]
    if not along.size or not _LONGEST_EXTENT / 4 < (span := np.ptp(along)) < _LONGEST_EXTENT:
        return False
    steps = np.diff(along) / span
    return bool(np.count_nonzero(steps < -0.5) > 1 and np.mean(abs(steps) < 0.1) > 0.7)


def middle_stretch(along: Lengths) -> np.ndarray:
    """Return the places of a few thousand photons that follow each other in the middle of the track."""
    order = np.argsort(along)[: np.isfinite(along).sum()]
    return order[max(order.size - _SAMPLE, 0) // 2 :][:_SAMPLE]


def refuse_side_by_side(path: Path, across: Lengths) -> None:
    """`across` is the position across the track of photons that follow each other along it."""
    steps = abs(np.diff(across[np.isfinite(across)]))
    if np.count_nonzero(steps > _BESIDE) > max(_MOST_CROSSINGS * steps.size, 10):
        raise InputError(
            f"the photons of {path} lie side by side, {np.median(steps[steps > _BESIDE]):,.0f} m apart, like several "
            "beams; add a column 'beam', or to take them as one line keep only the columns along_track and height"
        )
