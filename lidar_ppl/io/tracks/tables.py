"""Finds the photons of a track in a text table, or among named arrays."""

import math
import re
from collections import defaultdict
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import Contents, some_of
from lidar_ppl.io.text.body import Words
from lidar_ppl.io.text.headings import holds_times, role_of
from lidar_ppl.io.text.source import Text, open_text
from lidar_ppl.io.text.table import Table, parse_table
from lidar_ppl.io.tracks import stored
from lidar_ppl.io.tracks.assembly import assemble
from lidar_ppl.io.tracks.beams import BEAMS, choose_beam, key_of
from lidar_ppl.io.tracks.columns import Column, find_roles, name_and_units
from lidar_ppl.measurement.track import Track

_BETWEEN_HEADINGS = (
    re.compile(r"\s*[,;|\t]\s*|(?<=[\])])\s+"),
    re.compile(r"\s*[,;|\t]\s*"),
    re.compile(r"\s+(?![\[(])"),
)
_MAY_NAME_HEIGHTS = re.compile(r"height|elev|alt|(?<![a-z])[hyz](?![a-z])", re.IGNORECASE)
_MOST_CANDIDATES = 200  # lines that are tried as headings
_MOST_FLAGS = 8  # columns that an array beside a track may have, as ATL03's confidences have five


def track_among(contents: Contents, choice: Choice) -> Track | None:
    """Read lists that are named as a table's columns would be, or one array of two columns."""
    path, asked = contents.path, choice.segment is not None
    beams = _beams(contents, asked) if asked or "counts" not in contents.variables else {}
    heights = [name for names in beams.values() for name in _heights(contents, names, asked)]
    chosen = [name for name in heights if choice.var in (name, _own_name(name))]
    if beams and (choice.var is None or chosen or asked):
        names, name, notes = next(iter(beams.values())), "", list[str]()
        if any(beams):
            sizes = [_size(contents, _heights(contents, own, asked)[0]) for own in beams.values()]
            at, (name, _), notes = choose_beam(path, [{"beam": beam} for beam in beams], sizes, choice.beam)
            names, choice = list(beams.values())[at], choice._replace(beam=None)
        columns = [Column(_heading(contents, name), partial(_load, contents, name)) for name in names]
        roles = find_roles([column.heading for column in columns], asked)
        assert roles
        choice = choice._replace(var=_heading(contents, chosen[0])) if chosen else choice
        track = assemble(path, columns, roles, choice)
        return stored.restored(track.replace(notes=(*notes, *track.notes), beam=name or track.beam), contents)
    if not asked:
        return None
    name = choice.var or next(iter(contents.variables), "")
    shape = contents.variable(name).shape if choice.var or len(contents.variables) == 1 else ()
    if len(shape) == 2 and 2 in shape:
        values = contents.load(name)
        return _unnamed(path, values.T if shape[1] == 2 else values, choice._replace(var=None))
    raise _not_a_track(path, contents.listing())


def names_track(contents: Contents) -> bool:
    return "counts" not in contents.variables and bool(_beams(contents, False))


def _beams(contents: Contents, asked: bool) -> dict[str, list[str]]:
    """Return the lists of each group that holds a beam. A file with one unnamed track has the key ""."""
    names = [
        name
        for name, x in contents.variables.items()
        if x.shape and x.axes <= 1 and (x.kind == "numbers" or (x.kind == "text" and key_of(_own_name(name))))
        if name not in stored.OF_WHOLE_TRACK
    ]
    named, nested = defaultdict(list), defaultdict(list)
    for name in names:
        *groups, _ = re.split("[/.]", name)
        nested["/".join(groups)].append(name)
        if beam := next((group.lower() for group in groups if group.lower() in BEAMS), None):
            named[beam].append(name)
    for grouped, fewest in ((named, 1), (nested, 2), ({"": names}, 1)):
        beams = {beam: own for beam, own in grouped.items() if _heights(contents, own, asked)}
        if len(beams) >= fewest:
            return beams
    return {}


def _heights(contents: Contents, names: list[str], asked: bool) -> list[str]:
    """Return those of these lists that may be the heights of a track."""
    if not (roles := find_roles([_heading(contents, name) for name in names], asked)):
        return []
    heights = [names[at] for at in roles["height"]]
    # A position beside an array of counts is that of the instrument.
    counted = _size(contents, heights[0]) == 1 or any(
        x.kind in ("cells", "sparse") or x.axes > 2 or (x.axes == 2 and sorted(x.shape)[-2] > _MOST_FLAGS)
        for x in contents.variables.values()
    )
    return heights if asked or "along" in roles or not counted else []


def _size(contents: Contents, name: str) -> int:
    return math.prod(contents.variables[name].shape)


def _own_name(name: str) -> str:
    return re.split("[/.]", name)[-1]


def _heading(contents: Contents, name: str) -> str:
    own, unit = _own_name(name), contents.variables[name].unit
    return f"{name_and_units(own)[0]} ({unit})" if unit else own


def _load(contents: Contents, name: str) -> np.ndarray:
    return np.asarray(contents.load(name, contents.variables[name].kind))


def _unnamed(path: Path, pair: np.ndarray, choice: Choice) -> Track:
    columns = [Column("along_track (m)", lambda: pair[0]), Column("height (m)", lambda: pair[1])]
    track = assemble(path, columns, {"along": [0], "height": [1]}, choice)
    return track.noting("the two columns taken as along-track distance and height, in metres")


def _not_a_track(path: Path, found: str) -> InputError:
    return InputError(
        f"--segment is for photons along a track, but {path} has {found}; name the columns or variables "
        "along_track and height, or drop it"
    )


def track_in_text(path: Path, choice: Choice) -> Track | None:
    """Return None for any other table."""
    asked, text = choice.segment is not None, open_text(path)
    line, headings = _headings_above(text, asked)
    if not asked and not headings:
        return None
    if headings and not any(re.search(r"\d", row) for at, row in text.head().lines().items() if at > line):
        return Track.of([], [])
    table = parse_table(text)
    if not table.names and not table.words and len(headings) == table.values.shape[1]:
        table = table._replace(names=headings)  # They are separated otherwise than the numbers are.
    columns = _columns(table)
    if roles := find_roles([column.heading for column in columns], asked):
        if counts := [name for name in table.headings if role_of(name) == "counts" and not holds_times(name)]:
            raise InputError(
                f"{path} has a column {counts[0]!r}, but a track lists each photon in a row; drop it"
            )
        notes = [note for note in table.notes if not note.endswith("columns of text")]
        return assemble(path, columns, roles, choice).noting(*notes)
    # A title may also name a position, but other headings then follow it.
    if headings and table.names and set(table.names) <= set(headings):
        raise InputError(
            f"line {line} of {path} names the columns of a track, but the rows below it do not fill them; give "
            "each photon a row with a cell under every heading"
        )
    if not asked:
        return None
    if table.names or len(table.headings) != 2:
        raise _not_a_track(
            path, f"the columns {some_of(table.headings)}" if table.names else "no headings to tell them by"
        )
    return _unnamed(path, table.values.T, choice).noting(*table.notes)


def _columns(table: Table) -> list[Column]:
    held: list[tuple[str, np.ndarray | Words]] = [
        *zip(table.headings, table.values.T, strict=True),
        *table.words,
    ]
    return [Column(heading, partial(lambda x: x, values)) for heading, values in held]


def _headings_above(text: Text, asked: bool) -> tuple[int, list[str]]:
    """Return the last of the first lines that names a track's columns, however separated, and those names."""
    found: tuple[int, list[str]] = 0, []
    candidates = ((at, line) for at, line in text.head().lines().items() if _MAY_NAME_HEIGHTS.search(line))
    for at, line in islice(candidates, _MOST_CANDIDATES):
        splits = (between.split(line.replace('"', "").strip("#% \t")) for between in _BETWEEN_HEADINGS)
        found = next(((at, cells) for cells in splits if find_roles(cells, asked)), found)
    return found
