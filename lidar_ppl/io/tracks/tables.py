"""Photons by along-track distance and height: columns of text, or named arrays."""

import re
import warnings
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import Contents, some_of
from lidar_ppl.io.text.headings import holds_times, role_of
from lidar_ppl.io.text.table import Table, parse_table, read_lines
from lidar_ppl.measurement.track import Track
from lidar_ppl.measurement.units import metres_in

# For each role, the names that say so, and those that may only once --segment says that the file holds a track.
_NAMES = {
    "along": (r"(dist(ance)? )?along ?track( dist(ance)?)?|x ?atc|atd", r"x|along|dist(ance)?|chainage"),
    "height": (r"(photon |ellipsoid(al)? )?(heights?|elev(ations?)?|alt(itude)?)|h ph|ph h", r"h|z|y"),
    "latitude": (r"(photon )?lat(itude)?s?( ph)?",) * 2,
    "longitude": (r"(photon )?lon(g|gitude)?s?( ph)?",) * 2,
}
_FEET = dict.fromkeys(("ft", "foot", "feet"), 0.3048)
_UNIT = re.compile(
    r"(.*?)\s*(?:[\[(](.*?)[\])](?: \(\2\))?|(?:/|[ _]in |[ _])([kcm]?m|ft|feet|(?:kilo)?met(?:er|re)s|deg(?:rees)?))",
    re.I,
)
_BETWEEN_HEADINGS = re.compile(r"\s*[,;|\t]\s*|(?<=[\])])\s+")
_HEAD = 200  # lines that show how a long table is written


def _parts(heading: str) -> tuple[str, str]:
    """Its name in plain words, and its unit.

    >>> _parts("Along-track_distance(km)"), _parts("height_m"), _parts("h_ph")
    (('along track distance', 'km'), ('height', 'm'), ('h ph', ''))
    """
    found = _UNIT.fullmatch(heading.strip())
    name, unit = (found[1], found[2] or found[3] or "") if found else (heading, "")
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|[_.\-\s]+", " ", name).lower().strip(), unit.strip()


def _roles(path: Path, headings: Sequence[str], asked: bool) -> dict[str, int] | None:
    """The place of each role, or None if these are not the headings of a track."""
    names, roles = [_parts(heading)[0] for heading in headings], {}
    for role, (sure, possible) in _NAMES.items():
        found = [at for at, name in enumerate(names) if re.fullmatch(sure, name)]
        if not found and (asked or "along" in roles):
            found = [at for at, name in enumerate(names) if re.fullmatch(possible, name)]
            found = [at for at in found if names[at] != "y"] or found
        if found:
            roles[role] = found
    if not {"along", "height"} <= set(roles):
        return None
    for role, found in roles.items():
        if len(found) > 1:
            both = " and ".join(repr(headings[at]) for at in found)
            raise InputError(f"{both} in {path} may each be the photons' {role}; rename all but one")
    return {role: at for role, (at,) in roles.items()}


def _track(
    path: Path, headings: Sequence[str], roles: dict[str, int], load: Callable[[int], np.ndarray]
) -> Track:
    lists, bare = {role: load(at) for role, at in roles.items()}, []
    for role, at in roles.items():
        unit = _parts(headings[at])[1]
        if role in ("latitude", "longitude"):
            if unit and not re.match(r"deg|°|[NE]$", unit, re.IGNORECASE):
                raise InputError(
                    f"{headings[at]!r} in {path} is not in degrees; convert it, and head it '{role} (deg)'"
                )
        elif not unit:
            bare.append(headings[at])
        elif scale := _FEET.get(unit.lower()) or metres_in(unit) or metres_in(unit.split()[0]):
            lists[role] = scale * lists[role].astype(float)
        else:
            raise InputError(f"{headings[at]!r} in {path} has the unit {unit!r}; give m, km, cm, mm or ft")
    notes = [f"{' and '.join(bare)} taken to be in metres"] * bool(bare)
    return Track.of(*map(lists.get, _NAMES)).noting(*notes)  # type: ignore[arg-type]


def _not_a_track(path: Path, found: str) -> InputError:
    return InputError(
        f"--segment is for photons along a track, but {path} has {found}; name the columns or variables "
        "along_track and height, or drop it"
    )


def track_among(contents: Contents, choice: Choice) -> Track | None:
    """From lists that are named as a table's columns would be, or from one array of two columns."""
    names, asked = track_variables(contents), choice.segment is not None
    headings = [_heading(contents, name) for name in names]
    counted = choice.var or "counts" in contents.variables
    if (asked or not counted) and (roles := _roles(contents.path, headings, asked)):
        choice.refuse(contents.path, "var")
        return _track(contents.path, headings, roles, lambda at: contents.load(names[at]))
    if not asked:
        return None
    name = choice.var or next(iter(contents.variables), "")
    shape = contents.variable(name).shape if choice.var or len(contents.variables) == 1 else ()
    if len(shape) == 2 and 2 in shape:
        values = contents.load(name)
        return _unnamed(*(values.T if shape[1] == 2 else values))
    raise _not_a_track(contents.path, contents.listing())


def track_variables(contents: Contents) -> list[str]:
    return [name for name, x in contents.variables.items() if x.kind == "numbers" and x.axes <= 1 and x.shape]


def names_track(contents: Contents) -> bool:
    headings = [_heading(contents, name) for name in track_variables(contents)]
    return "counts" not in contents.variables and _roles(contents.path, headings, False) is not None


def _heading(contents: Contents, name: str) -> str:
    own, unit = name.rpartition("/")[2].rpartition(".")[2], contents.variables[name].unit
    return f"{_parts(own)[0]} ({unit})" if unit else own


def _unnamed(along: np.ndarray, height: np.ndarray) -> Track:
    return Track.of(along, height).noting(
        "the two columns taken as along-track distance and height, in metres"
    )


def track_in_text(path: Path, choice: Choice) -> Track | None:
    """None for any other table."""
    asked = choice.segment is not None
    if (table := _long_plain_table(path, asked)) is None:
        lines, notes = read_lines(path)
        headings = _headings_above(path, lines, asked)
        if not asked and not headings:
            return None
        if headings and not any(re.match(r"\W*\d", line) for line in lines.values()):
            return Track.of([], [])
        table = _headed(parse_table(path, lines, notes), headings)
    headings = table.headings
    if roles := _roles(path, headings, asked):
        track = _track(path, headings, roles, lambda at: table.values[:, at])
        skipped = [name for at, name in enumerate(headings) if name and at not in roles.values()]
        if counts := [name for name in skipped if role_of(name) == "counts" and not holds_times(name)]:
            raise InputError(
                f"{path} has a column {counts[0]!r}, but a track lists each photon in a row; drop it"
            )
        return track.noting(*table.notes, *[f"skipped the columns {some_of(skipped)}"] * bool(skipped))
    if not asked:
        return None
    if table.names or len(headings) != 2:
        raise _not_a_track(
            path, f"the columns {some_of(headings)}" if table.names else "no headings to tell them by"
        )
    return _unnamed(*table.values.T).noting(*table.notes)


def _headings_above(path: Path, lines: dict[int, str], asked: bool) -> list[str] | None:
    """Those of a track among the first lines, however they are separated."""
    found = None
    for line in islice(lines.values(), _HEAD):
        line = line.replace('"', "").strip("#% \t")
        if re.search("[a-z]", line[:_HEAD], re.IGNORECASE):
            for cells in (re.split(r"\s+(?![\[(])", line), _BETWEEN_HEADINGS.split(line)):
                found = cells if _roles(path, cells, asked) else found
    return found


def _headed(table: Table, headings: list[str] | None) -> Table:
    """Headings may be separated otherwise than the numbers are."""
    fits = not table.names and not table.remarks and len(headings or ()) == table.values.shape[1]
    return table._replace(names=headings) if fits else table


def _long_plain_table(path: Path, asked: bool) -> Table | None:
    """A track may have millions of rows. NumPy reads them, if it reads the first as the general reader does."""
    with path.open("rb") as file:
        head = [line.decode("utf-8-sig", "replace").rstrip("\r\n") for line in islice(file, _HEAD + 1)]
    if len(head) <= _HEAD:
        return None
    lines = dict(enumerate(head[:_HEAD], 1))
    try:
        if not (headings := _headings_above(path, lines, asked)) and not asked:
            return None
        table = _headed(parse_table(path, lines, []), headings)
        separator = next((mark for mark in ";,|" if mark in head[_HEAD - 1]), None)
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(
                path, delimiter=separator, skiprows=_HEAD - len(table.values), encoding="utf-8-sig", ndmin=2
            )
    except ValueError:
        return None
    alike = np.array_equal(values[: len(table.values)], table.values, equal_nan=True)
    return table._replace(values=values) if alike else None
