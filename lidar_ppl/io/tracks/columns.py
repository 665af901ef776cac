"""What the columns of a table of photons along a track hold, going by their names."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.text.body import Words
from lidar_ppl.io.text.headings import number_in, role_of
from lidar_ppl.measurement.units import metres_in

_HEIGHT = r"(heights?|elev(ations?)?)"
_ELLIPSOID = r"(ellips(e|oid(al)?)|hae|wgs ?84)"
_GEOID = r"(ortho(metric)?|a?msl|egm ?\d+|navd ?88)"
# The names of each role, with the preferred ones first.
_NAMES = {
    "along": (r"(dist(ance)? )?along ?track( dist(ance)?)?|atd", r"x ?atc", r"dist ph along"),
    "distance": (r"along|dist(ance)?|chainage",),
    "segment start": (r"seg(ment)? dist( x)?",),
    "across": (r"y ?atc|a?cross ?track( dist(ance)?)?|dist ph across",),
    "height": (
        rf"h ph|ph h|{_ELLIPSOID} ({_HEIGHT}|[hz])|({_HEIGHT}|[hz]) {_ELLIPSOID}",
        rf"(photon |ph )?{_HEIGHT}( ph)?",
        rf"{_GEOID} ({_HEIGHT}|[hz])|({_HEIGHT}|[hz]) {_GEOID}",
        r"(photon |ellipsoid(al)? )?alt(itude)?",
        r"h",
        r"z",
    ),
    "latitude": (r"(photon |ph )?lat(itude)?s?( ph)?",),
    "longitude": (r"(photon |ph )?lon(g|gitude)?s?( ph)?",),
    "point": (r"geom(etry)?|wkt",),
    "easting": (r"(utm )?east(ing)?s?|(utm|map|polar stereo) x|x utm",),
    "northing": (r"(utm )?north(ing)?s?|(utm|map|polar stereo) y|y utm",),
    "x": (r"(point )?x",),
    "y": (r"(point )?y",),
}
_PLACES = {"along"}, {"latitude", "longitude"}, {"point"}, {"easting", "northing"}
_FEET = dict.fromkeys(("ft", "foot", "feet"), 0.3048)
_UNIT = re.compile(
    r"(.*?)\s*(?:[\[(](.*?)[\])]|(?:/|[ _]in |[ _])([kcm]?m|ft|feet|(?:kilo)?met(?:er|re)s|deg(?:rees)?))",
    re.I,
)
_FILLS = (
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -9999.999,
    -99999,
    -32767,
    -32768,
    9999,
    32767,
    65535,
    99999,
)
_CLEARANCE = 10.0  # A number that looks like a fill value is real if others lie this near to it.
_MOST_NUMBERED = 8  # headings such as bin_0, bin_1, ..., beyond which the rows are histograms


class Column(NamedTuple):
    """A column of a text table, or a named array, that has not been loaded yet."""

    heading: str
    load: Callable[[], np.ndarray | Words]

    def numbers(self, path: Path) -> Float[np.ndarray, "row"]:
        if isinstance(values := self.load(), Words):
            word = next(word for word in values.distinct[::-1] if word)
            raise InputError(f"{self.heading!r} in {path} holds text, such as {word!r}; give it only numbers")
        return np.asarray(values, float).ravel()

    def metres(self, path: Path) -> Float[np.ndarray, "row"]:
        """Return lengths, with NaN for fill values such as -9999."""
        scales = {_metres_in(unit) for unit in name_and_units(self.heading)[1]} or {1.0}
        if len(scales) > 1 or (scale := scales.pop()) is None:
            raise InputError(f"the unit of {self.heading!r} in {path} is unclear; give m, km, cm, mm or ft")
        values = self.numbers(path)
        for fill in _FILLS:
            # The tolerance allows for float32.
            filled = (offset := abs(values - fill)) < 1e-7 * abs(fill)
            if filled.any() and not ((offset < _CLEARANCE) & ~filled).any():
                values = np.where(filled, np.nan, values)
        return scale * values

    def degrees(self, path: Path) -> Float[np.ndarray, "row"]:
        units = name_and_units(self.heading)[1]
        if not all(re.match(r"(decimal )?deg|°|[NE]$|dd$", unit, re.IGNORECASE) for unit in units):
            raise InputError(
                f"{self.heading!r} in {path} is not in degrees; convert it, and head it with (deg)"
            )
        return self.numbers(path)


def name_and_units(heading: str) -> tuple[str, list[str]]:
    """Return a heading's name in plain words, and its units. A row of units may repeat the one in the name.

    >>> name_and_units("Along-track_distance(km)"), name_and_units("height_m (m)"), name_and_units("h_ph")
    (('along track distance', ['km']), ('height', ['m', 'm']), ('h ph', []))
    """
    name, units = heading.strip(), []
    while found := _UNIT.fullmatch(name):
        name = found[1]
        units += [unit] if (unit := (found[2] or found[3] or "").strip(" -")) else []
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|[_.\-\s]+", " ", name).lower().strip(), units


def find_roles(headings: Sequence[str], asked: bool) -> dict[str, list[int]] | None:
    """Return the places of each role's columns, with the preferred one first; or None if this is no track.

    Args:
        asked: Whether --segment says that it is one, so that plain names such as x and y are enough.
    """
    names = [name_and_units(heading)[0] for heading in headings]
    roles = {}
    for role, patterns in _NAMES.items():
        if found := [at for known in patterns for at, name in enumerate(names) if re.fullmatch(known, name)]:
            roles[role] = found
    if "height" not in roles and "y" in roles and (asked or "along" in roles):
        roles["height"] = roles.pop("y")
    if "height" not in roles:
        return None
    roles["height"].sort(key=lambda at: _rank_of_datum(headings[at]))
    if "along" in roles or (asked and {"distance", "x"} & set(roles)):
        return roles
    placed = any(place <= set(roles) for place in (*_PLACES, {"distance", "segment start"}))
    return roles if placed and (asked or not _lists_times_or_counts(headings)) else None


def datum_of(heading: str) -> str:
    """Return "ellipsoid" or "geoid" if the name or the unit of a column of heights says which they are above.

    >>> datum_of("h_ph"), datum_of("Height (m MSL)"), datum_of("ortho_h"), datum_of("height")
    ('ellipsoid', 'geoid', 'geoid', '')
    """
    name, units = name_and_units(heading)
    words = " ".join([name, *units]).lower()
    if re.search(rf"\b{_GEOID}\b", words):
        return "geoid"
    return "ellipsoid" if re.search(rf"\b({_ELLIPSOID}|h ph|ph h)\b", words) else ""


def _rank_of_datum(heading: str) -> int:
    """Prefer heights above the ellipsoid, as a granule has, where the units say so, as in "m HAE" and "m MSL"."""
    units = " ".join(name_and_units(heading)[1]).lower()
    return bool(re.search(_GEOID, units)) - bool(re.search(_ELLIPSOID, units))


def _lists_times_or_counts(headings: Sequence[str]) -> bool:
    """The position of a moving instrument may stand beside its histograms or its photons' delays."""
    numbered = sum(number_in(heading) is not None for heading in headings)
    roles = set(map(role_of, headings))
    return (
        numbered > max(_MOST_NUMBERED, len(headings) / 2)
        or bool(roles & {"counts", "delay"})
        or "bin" in headings
    )


def _metres_in(unit: str) -> float | None:
    """A datum may stand beside the unit or in its place, as in "m HAE"."""
    words = re.sub(rf"\b({_ELLIPSOID}|{_GEOID})\b", "", unit.lower()).replace(",", " ").split() or ["m"]
    return _FEET.get(words[0]) or metres_in(unit) or metres_in(words[0])
