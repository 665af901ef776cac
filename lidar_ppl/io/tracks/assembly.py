"""Makes a track from named columns: one beam, one height, and a distance for each photon."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import some_of
from lidar_ppl.io.text.body import Words
from lidar_ppl.io.tracks import distances, flags
from lidar_ppl.io.tracks.beams import key_of, rows_of_beam
from lidar_ppl.io.tracks.columns import Column, datum_of, name_and_units
from lidar_ppl.io.tracks.distances import Lengths
from lidar_ppl.measurement.segments import metres
from lidar_ppl.measurement.track import Track

_POINT = re.compile(r"POINT\s*Z?\s*\(\s*([-+.\deE]+)\s+([-+.\deE]+)", re.IGNORECASE)  # well-known text
_PARALLEL = 1e-3  # x is itself the distance if it differs from that by less than this share of the length
_SAME_PLACE = 0.02  # m along the track, within which two rows of the same height may be one photon


class _Place(NamedTuple):
    """Where the photons lie on the ground. `x` and `y` are longitude and latitude, or else metres on a map."""

    x: Lengths
    y: Lengths
    in_degrees: bool
    source: str

    def line(self, photons: np.ndarray | slice = slice(None)) -> distances.Line:
        x, y = self.x[photons], self.y[photons]
        return distances.line_on_ellipsoid(y, x) if self.in_degrees else distances.line_on_map(x, y)


class _Beam:
    """Loads the rows of the chosen beam from each role's column, and keeps notes on what it assumed."""

    def __init__(
        self, path: Path, columns: Sequence[Column], roles: dict[str, list[int]], choice: Choice
    ) -> None:
        self.path, self.roles, self._columns = path, roles, columns
        self.used: list[Column] = []
        self.unitless: list[str] = []
        self.notes: list[str] = []
        heights = [columns[at] for at in roles["height"]]
        named = [
            column for column in columns if choice.var in (column.heading, name_and_units(column.heading)[0])
        ]
        if choice.var is not None and not named:
            listing = some_of([column.heading for column in heights])
            raise InputError(f"{path} has no heights {choice.var!r}; choose with --var from: {listing}")
        if choice.var is None and len(heights) > 1:
            others = some_of([repr(column.heading) for column in heights[1:]])
            self.notes.append(
                f"took the heights from {heights[0].heading!r}, not {others} (--var changes that)"
            )
        height = self._in_metres(chosen := (named or heights)[0])
        self._size, self.datum = height.size, datum_of(chosen.heading)
        self.extent: Lengths | None = None
        self.rows, self.chosen, notes = rows_of_beam(path, columns, np.isfinite(height), choice.beam)
        self.height, self.notes = height[self.rows], notes + self.notes

    def column(self, role: str) -> Column:
        first, *others = (self._columns[at] for at in self.roles[role])
        if others and role != "along":
            both = f"{first.heading!r} and {others[0].heading!r}"
            raise InputError(f"{both} in {self.path} may each be the photons' {role}; rename all but one")
        return first

    def lengths(self, role: str) -> Lengths:
        return self._own(role, self._in_metres(self.column(role)))

    def optional_lengths(self, role: str) -> Lengths | None:
        """Return None unless the file has such a number for each photon."""
        if role not in self.roles or isinstance((column := self._columns[self.roles[role][0]]).load(), Words):
            return None
        values = column.metres(self.path)
        return values[self.rows] if values.size == self._size else None

    def flags(self) -> dict[str, Lengths]:
        """Return the columns that hold ATL03's flags and corrections, by their names in a granule."""
        found = {}
        for column in self._columns:
            if (name := flags.name_of(column.heading)) and not isinstance(column.load(), Words):
                values = column.metres(self.path) if name == "geoid" else column.numbers(self.path)
                if values.size == self._size:
                    in_degrees = any(
                        unit.lower().startswith("deg") for unit in name_and_units(column.heading)[1]
                    )
                    found[name] = np.radians(values[self.rows]) if in_degrees else values[self.rows]
                    self.used.append(column)
        return found

    def degrees(self, role: str) -> Lengths | None:
        if role not in self.roles or isinstance((column := self.column(role)).load(), Words):
            return None
        self.used.append(column)
        return self._own(role, column.degrees(self.path))

    def points(self) -> tuple[Lengths, Lengths] | None:
        """Return the coordinates in a column of text such as POINT (10.4 61.2)."""
        if "point" not in self.roles or not isinstance(words := self.column("point").load(), Words):
            return None
        self.used.append(self.column("point"))
        found = map(_POINT.search, words.distinct)
        pairs = np.array([(float(x[1]), float(x[2])) if x else (np.nan, np.nan) for x in found])
        x, y = pairs[self._own("point", words.which)].T
        return (x, y) if np.isfinite(x).any() else None

    def _in_metres(self, column: Column) -> Lengths:
        self.used.append(column)
        self.unitless += [] if name_and_units(column.heading)[1] else [column.heading]
        return column.metres(self.path)

    def _own(self, role: str, values: np.ndarray) -> np.ndarray:
        if values.size != self._size:
            raise InputError(
                f"{self.path} has {self._size:,} heights but {values.size:,} values of "
                f"{self.column(role).heading!r}; give one of each for every photon"
            )
        return values[self.rows]


def assemble(path: Path, columns: Sequence[Column], roles: dict[str, list[int]], choice: Choice) -> Track:
    beam = _Beam(path, columns, roles, choice)
    latitude, longitude = beam.degrees("latitude"), beam.degrees("longitude")
    if latitude is not None and longitude is not None:
        place: _Place | None = _Place(longitude, latitude, True, "latitude and longitude")
    elif (place := _other_place(beam, choice)) and place.in_degrees:
        latitude, longitude = place.y, place.x
    along = _distance(beam, place)
    track = Track.of(along, beam.height, latitude, longitude)
    if along.size and not track.along.size:
        raise InputError(
            f"no row of {path} has both a position and a height; export it again with those columns"
        )
    notes, given = beam.notes, beam.flags()
    if beam.extent is not None and (again := _repeated(track, beam.extent[track.index])).any():
        track = track.where(~again)
        notes.append(
            f"left out {again.sum():,} rows that repeat a photon, because SlideRule's extents overlap"
        )
    # SlideRule calls ATL03's heights "height", and is known by its name for the confidence.
    from_sliderule = any(column.heading == "atl03_cnf" for column in columns)
    track = track.replace(
        datum=beam.datum or ("ellipsoid" if from_sliderule else ""), **beam.chosen._asdict()
    )
    track = flags.applied(track, {name: values[track.index] for name, values in given.items()})
    if beam.unitless:
        notes.append(f"{' and '.join(dict.fromkeys(beam.unitless))} taken to be in metres")
    if skipped := [x.heading for x in columns if x.heading and x not in beam.used and not key_of(x.heading)]:
        notes.append(f"skipped the columns {some_of(skipped)}")
    return track.replace(index=beam.rows[track.index]).noting(*notes)


def _repeated(track: Track, extent: Lengths) -> np.ndarray:
    """Return which rows list a photon that another extent has listed already."""
    order = np.lexsort((extent, track.along, track.height))
    height, along, extent = (np.diff(x[order]) for x in (track.height, track.along, extent))
    again = np.zeros(order.size, bool)
    again[order[1:]] = (height == 0) & (along < _SAME_PLACE) & (extent != 0)
    return again


def _other_place(beam: _Beam, choice: Choice) -> _Place | None:
    """Return the photons' places from a table that has no columns of latitude and longitude."""
    if points := beam.points():
        angles = not (abs(points[0]) > 360).any() and not (abs(points[1]) > 90).any()
        return _Place(*points, angles, f"the points of {beam.column('point').heading!r}")
    if {"easting", "northing"} <= set(beam.roles):
        return _Place(beam.lengths("easting"), beam.lengths("northing"), False, "easting and northing")
    if not {"x", "y"} <= set(beam.roles) or {"along", "distance"} & set(beam.roles):
        return None
    x, y = beam.lengths("x"), beam.lengths("y")
    known = np.isfinite(x + y)
    # A GIS exports longitude and latitude as X and Y. As metres they would not fill one segment.
    if known.any() and abs(x[known]).max() <= 360 and abs(y[known]).max() <= 90 and np.ptp(y[known]):
        span = np.hypot(np.ptp(x[known]), np.ptp(y[known]))
        if beam.column("x").heading in beam.unitless and span < metres(choice.segment, "the segment"):
            beam.unitless = beam.unitless[:-2]
            return _Place(x, y, True, "x and y, taken as longitude and latitude")
    return _Place(x, y, False, "x and y")


def _distance(beam: _Beam, place: _Place | None) -> Lengths:
    """Return the table's own distances if it has usable ones, and otherwise those between the photons' places."""
    along = _stated_distance(beam, place)
    if along is not None:
        sample = distances.middle_stretch(along)
        if (across := beam.optional_lengths("across")) is not None:
            distances.refuse_side_by_side(beam.path, across[sample])
        elif place:
            distances.refuse_side_by_side(beam.path, place.line(sample).across)
        return along
    if place is None:
        raise InputError(
            f"{beam.path} gives no position of its photons; add along_track, or latitude and longitude"
        )
    line = place.line()
    distances.refuse_side_by_side(beam.path, line.across[distances.middle_stretch(line.along)])
    known = np.isfinite(line.along)
    if (
        known.any()
        and not place.in_degrees
        and np.ptp((place.x - line.along)[known]) <= _PARALLEL * np.ptp(line.along[known])
    ):
        return place.x
    beam.notes.append(
        f"distances computed from {place.source}, and counted from the track's southern or western end"
    )
    return line.along


def _stated_distance(beam: _Beam, place: _Place | None) -> Lengths | None:
    plain = () if "y" in beam.roles else ("x",)
    if not (role := next((x for x in ("along", "distance", *plain) if x in beam.roles), None)):
        return None
    along, heading = beam.lengths(role), beam.column(role).heading
    if (start := beam.optional_lengths("segment start")) is not None and distances.counts_from(along, start):
        beam.used.append(column := beam.column("segment start"))
        beam.notes.append(f"the distance is {column.heading} plus {heading}")
        beam.extent = start
        return start + along
    if not distances.is_folded(along):
        return along if np.isfinite(along).any() or not place else None
    if place is None:
        raise InputError(
            f"{heading!r} in {beam.path} starts again and again, as if it counted within each segment; add a column "
            "segment_dist with each photon's segment's distance, or latitude and longitude"
        )
    beam.notes.append(f"{heading} starts again in each segment, so it was not used")
    return None
