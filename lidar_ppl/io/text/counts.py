"""Histograms and lists of photons in text files, PicoQuant's .dat and Becker & Hickl's .asc among them."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice, Curve, choose_curve, with_warnings
from lidar_ppl.io.arrays.variables import some_of
from lidar_ppl.io.frames.stack import Stack
from lidar_ppl.io.text.axis import time_axis
from lidar_ppl.io.text.bare_lists import check_is_histogram
from lidar_ppl.io.text.headings import holds_times, role_of, unit_in
from lidar_ppl.io.text.matrix import (
    from_matrix,
    matrix_frames,
    places_pixels,
    row_curves,
    with_numbered_headings,
)
from lidar_ppl.io.text.numbers import NUMBER, parse_numbers
from lidar_ppl.io.text.photons import from_list, listed_frames, lists_photons, pooled_list
from lidar_ppl.io.text.source import BLOCK, Text, open_text
from lidar_ppl.io.text.table import Table, parse_table
from lidar_ppl.measurement.dark_level import with_dark_level
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole
from lidar_ppl.measurement.units import even_step

_BLOCK = re.compile(r"^[ \t]*\*BLOCK\b[^(\n]*(?:\((.*)\))?", re.MULTILINE)
_STARRED = re.compile(r"^[ \t]*\*.*", re.MULTILINE)
_WIDTHS = re.compile(r"#\s*([pn]s)\s*/\s*(?:channel|bin)", re.IGNORECASE)
_STATED = re.compile(
    r"(?:bin[ _]?width|time per (?:bin|channel))\W+(?P<number>\d[\d.,]*(?:e-?\d+)?)\s*(?P<unit>[fpnuµ]?s)\b",
    re.IGNORECASE,
)
_FEWEST_BINS = 3


def read_text(path: Path, choice: Choice) -> Scan:
    if choice.frames is not None and (stack := text_frames(path, choice)):
        chosen, notes = stack.chosen(choice.frames)
        assert chosen.photons
        return chosen.photons.noting(*notes)
    choice.refuse(path, "frames")
    found, stated = _parsed(path)
    if isinstance(found, Table):
        if lists_photons(found):
            return from_list(path, found, choice)
        if choice.axes or choice.pixels or places_pixels(found):
            return from_matrix(path, found, choice, stated)
    curves = _curves(path, found, stated) if isinstance(found, Table) else found
    choice.refuse(path, "axes", "pixels")
    flag = "--channel N (or for an image --pixels, and for a list of photons a header row: row, col, bin)"
    curve = choose_curve(path, curves, choice, flag)
    warnings = _doubts(path, found, curve) if isinstance(found, Table) else ()
    restored, added = with_dark_level(curve.values.reshape(1, 1, 1, -1), choice.dark_level)
    curve = curve._replace(
        values=np.ma.getdata(restored).reshape(curve.values.shape), notes=(*curve.notes, *added)
    )
    check_whole(
        curve.values, f"the counts in {path}", "give raw photon counts, with no separator of thousands"
    )
    return with_warnings(curve.as_scan(), *warnings)


def text_frames(path: Path, choice: Choice) -> Stack | None:
    """None unless a column numbers the frames."""
    found, stated = _parsed(path)
    if not isinstance(found, Table):
        return None
    if lists_photons(found):
        return listed_frames(path, found, choice)
    return matrix_frames(path, found, choice, stated)


def read_curves(path: Path) -> list[Curve]:
    """Their values need not be counts."""
    found, stated = _parsed(path)
    if not isinstance(found, Table):
        return found
    if lists_photons(found):
        return [pooled_list(path, found)]
    if len(curves := _curves(path, found, stated)) == 1:
        return [curves[0]._replace(notes=(*curves[0].notes, *_doubts(path, found, curves[0])))]
    return curves


def _parsed(path: Path) -> tuple[Table | list[Curve], float | None]:
    """Return the curves of a vendor's export, or else the table; and the bin width that the file states."""
    text = open_text(path)
    return _becker_hickl_curves(text) or _picoquant_curves(text) or parse_table(text), _stated_width(text)


def _doubts(path: Path, table: Table, curve: Curve) -> tuple[str, ...]:
    """Refuse or warn of a list of arrival times, unless the headings say that the curve is a histogram."""
    stated = any(holds_times(name) or role_of(name) == "counts" for name in table.headings)
    return () if stated else check_is_histogram(path, curve.values)


def _becker_hickl_curves(text: Text) -> list[Curve]:
    blocks = list(_BLOCK.finditer(text.content)) if "*BLOCK" in text.content else []
    curves = []
    for block, after in pairwise([*blocks, None]):
        assert block
        part = text.part(block.start(), after.start() if after else None)
        table, names = parse_table(_without_stars(part)), (block[1] or "").split()
        curves += _curves(
            text.path, table._replace(names=names if len(names) == table.values.shape[1] else None)
        )
    return curves


def _picoquant_curves(text: Text) -> list[Curve]:
    lines = text.head().lines()
    marks = {line.strip().lower(): number for number, line in lines.items() if line.startswith("#")}
    start = marks.get("#counts")
    widths = [(found, at) for line, at in marks.items() if (found := _WIDTHS.match(line))]
    if not (start and widths and widths[0][1] < start):
        return []
    unit, at = widths[0]
    steps = [float(word.replace(",", ".")) for word in lines[at + 1].split()]
    below = text._replace(content="".join(text.content.split("\n", start)[start:]), first=start + 1)
    counts = parse_table(_without_stars(below)).values.T
    stated = [lines.get(at + 1, "").strip() for line, at in marks.items() if line.endswith("per curve")]
    if len(steps) != len(counts) or any(size.isdecimal() and int(size) != counts.shape[1] for size in stated):
        raise InputError(f"{text.path} holds other curves or bins than its header says; export it again")
    return [
        Curve(own, step * (unit_in(unit[1]) or 0), notes=text.notes)
        for own, step in zip(counts, steps, strict=True)
    ]


def _without_stars(text: Text) -> Text:
    """Empty the lines of keywords, such as *END."""
    return text._replace(content=_STARRED.sub("", text.content))


def _stated_width(text: Text) -> float | None:
    """Return the bin width in seconds, if a title or a footer states it."""
    footer = text.part(text.content.rfind("\n", 0, -BLOCK) + 1)
    lines = text.head().lines() | footer.lines()
    for at, line in lines.items():
        if (
            (":" in line or "=" in line)
            and (found := _STATED.search(line))
            and NUMBER.fullmatch(found["number"])
        ):
            values, _, _ = parse_numbers(text.path, {at: [found["number"]]}, [found["unit"]], "", {})
            return values.item() * (unit_in(found["unit"]) or 0) or None
    return None


def _curves(path: Path, table: Table, stated: float | None = None) -> list[Curve]:
    """A column is an axis or a curve. A curve takes the last axis before it, or the last that had a unit."""
    if (curves := row_curves(path, table, stated)) is not None:
        return curves
    if len(table.values) <= 2 < table.values.shape[1]:
        table = Table(None, table.values.T, table.notes)
    table = with_numbered_headings(table)
    headings, names = table.headings, table.names or table.headings
    columns = [_filled(path, column, at) for at, column in enumerate(table.values.T)]
    if len(columns) == 1 and even_step(columns[0]):
        raise InputError(f"{path} holds only evenly rising numbers, like times; add the column of counts")
    order, notes = _used_columns(path, headings, columns)
    notes = [*table.notes, *notes, *["one column, taken as counts by bin"] * (len(order) == 1)]
    curves = []
    axis, backwards = Curve(np.zeros(0), stated), False
    for at in order:
        column, steps = columns[at], np.sign(np.diff(columns[at]))
        ordered = _is_even(column) or (at == order[0] and abs(steps.sum()) == steps.size)
        if not holds_times(headings[at]) and (at == order[-1] or not ordered):
            values = column[::-1] if backwards else column
            curves.append(axis._replace(values=values, name=names[at], notes=(*notes, *axis.notes)))
            continue
        found = time_axis(column, unit := unit_in(headings[at]), stated, f"column {at + 1} of {path}")
        if unit or not axis.bin_width or curves:
            axis, backwards = found
    return curves


def _used_columns(path: Path, headings: list[str], columns: list[np.ndarray]) -> tuple[list[int], list[str]]:
    """The axes and the curves, with each axis before its curves; and notes on the rest."""
    roles = list(map(role_of, headings))
    timed = [at for at, heading in enumerate(headings) if holds_times(heading)]
    labels = [at for at, role in enumerate(roles) if role in ("pixel", "frame")]
    if labels and not timed and _is_even(columns[labels[0]]):
        raise InputError(
            f"the rows of {path} are numbered by {headings[labels[0]]!r}, not by time; give each a column for "
            "every time bin, or if they are time bins, head that column 'bin'"
        )
    labels = [at for at in labels if _is_even(columns[at]) or not np.ptp(columns[at])]
    order = [at for at in range(len(columns)) if at not in labels]
    counted = [at for at in order if at not in timed]
    if not counted or (timed and all(_is_even(columns[at]) and roles[at] != "counts" for at in counted)):
        raise InputError(
            f"{path} has no column of counts, going by its headings ({some_of(headings)}); head that one 'counts', "
            "or for a list of photons keep only one column of times"
        )
    if len(timed) == 1 and timed[0] > counted[-1]:
        order = [*timed, *counted]
    order = order[: order.index(counted[-1]) + 1]
    return order, [f"skipped the column {name}" for at, name in enumerate(headings) if at not in order]


def _is_even(column: np.ndarray) -> bool:
    return bool(even_step(column) or even_step(column[::-1]))


def _filled(path: Path, column: np.ndarray, at: int) -> np.ndarray:
    """Curves side by side may end at different rows."""
    column = column[: np.flatnonzero(~np.isnan(column)).max(initial=-1) + 1]
    if not np.isfinite(column).all() or column.size < _FEWEST_BINS:
        problem = "has empty cells" if column.size >= _FEWEST_BINS else f"holds only {column.size} numbers"
        raise InputError(f"column {at + 1} of {path} {problem}; give a number for every bin")
    return column
