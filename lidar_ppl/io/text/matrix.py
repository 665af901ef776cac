"""A table of pixels × bins, or bins × pixels, with the headings and the index or time columns around its counts."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.layout import arrange, matrix_axes, parse_pixels
from lidar_ppl.io.arrays.recordings import Choice, Curve
from lidar_ppl.io.arrays.variables import Contents, some_of
from lidar_ppl.io.frames.stack import Stack, frame_numbers
from lidar_ppl.io.text.axis import time_axis
from lidar_ppl.io.text.headings import holds_times, number_in, role_of, unit_in
from lidar_ppl.io.text.table import Table
from lidar_ppl.measurement.dark_level import with_dark_level
from lidar_ppl.measurement.frames import sum_of
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole
from lidar_ppl.measurement.units import even_step

# Counts hardly ever run 0, 1, 2, 3 by chance, or rise evenly over eight bins.
_FEWEST_NUMBERED, _FEWEST_EVEN = 4, 8
_FEWEST_ALIKE = 3


class _Matrix(NamedTuple):
    """`labels` are the other columns by their headings, and `names` are the headings of the counts."""

    counts: Float[np.ndarray, "row column"]
    names: list[str]
    labels: dict[str, Float[np.ndarray, "row"]]

    @property
    def series(self) -> tuple[str, np.ndarray] | None:
        """The stem and the numbers of headings such as bin_0, bin_1, ..."""
        parts = [part for name in self.names if (part := number_in(name))]
        if len(parts) < len(self.names) or len({stem for stem, _ in parts}) != 1:
            return None
        return parts[0][0], np.array([number for _, number in parts])

    def label(self, *roles: str) -> np.ndarray | None:
        return next((column for name, column in self.labels.items() if role_of(name) in roles), None)

    @property
    def bins_across(self) -> bool | None:
        """Whether the headings say that each row is a histogram, or each column."""
        stem = self.series[0] if self.series and len(self.names) >= _FEWEST_ALIKE else ""
        if "bin" in stem.lower():
            return True
        if any(map(holds_times, self.labels)) or role_of(stem) == "pixel":
            return False
        placed = self.label("pixel") is not None or {"row", "col"} <= set(map(role_of, self.labels))
        return (len(self.names) >= _FEWEST_ALIKE and (placed or holds_times(stem))) or None


def numbers_rows(heading: str, column: np.ndarray) -> bool:
    """Whether this is an index column, such as pandas writes."""
    return (
        (not heading or role_of(heading) == "index")
        and bool((column[1:] > column[:-1]).all())
        and (_counts_up(column) or bool(heading))
    )


def with_numbered_headings(table: Table) -> Table:
    """A first row such as pandas' 0, 1, 2, ... is no row of values."""
    if table.names or len(table.values) < 2:
        return table
    first, left = table.values[0], table.values[:, 0]
    if corner := int(np.isnan(first).argmin()):
        headed = _counts_up(first[corner:]) or even_step(first[corner:]) is not None
    else:
        many = first.size >= _FEWEST_NUMBERED or (first.size > 1 and _is_axis(left[1:]))
        headed = many and _counts_up(first) and not even_step(left)
    return _headed(table, corner) if headed else table


def _with_time_headings(table: Table) -> Table:
    """Above a column of labels, the row of times starts with a number that means nothing."""
    if table.names or len(table.values) < 2:
        return table
    if _is_axis(table.values[0]):
        return _headed(table, 0)
    return _headed(table, 1) if _is_axis(table.values[0, 1:]) and even_step(table.values[1:, 0]) else table


def _headed(table: Table, corner: int) -> Table:
    names = [""] * corner + [f"{number:.12g}" for number in table.values[0, corner:]]
    return Table(names, table.values[1:], (*table.notes, "the first row of numbers taken as headings"))


def places_pixels(table: Table) -> bool:
    """Each row is a histogram, beside its pixel's row and column."""
    matrix = _split(table)
    return bool(matrix.bins_across) and {"row", "col"} <= set(map(role_of, matrix.labels))


def row_curves(path: Path, table: Table, stated: float | None) -> list[Curve] | None:
    """The rows, if the headings say that they are histograms."""
    if not (matrix := _split(table)).bins_across:
        return None
    counts, axis = _histograms(path, matrix, True, stated)
    notes = (*table.notes, *axis.notes, *_skipped(matrix))
    return [axis._replace(values=row, notes=notes) for row in counts]


def matrix_frames(path: Path, table: Table, choice: Choice, stated: float | None) -> Stack | None:
    """From histograms in rows, beside a column that numbers their frames. None if there is no such column."""
    roles = list(map(role_of, table.headings))
    if "frame" not in roles:
        return None
    at = roles.index("frame")
    frame, values = frame_numbers(path, table.values[:, at]), np.delete(table.values, at, 1)
    numbers, order = np.unique(frame), np.argsort(frame, kind="stable")
    starts = np.asarray(np.searchsorted(frame[order], np.r_[numbers, numbers[-1] + 1]))
    names = [*table.headings[:at], *table.headings[at + 1 :]]
    if np.diff(starts).max() == 1 and not (choice.axes or choice.pixels):
        choice = choice._replace(axes="col,bin")

    def summed(first: int, stop: int) -> Contents:
        tables = (
            Table(names, values[order[starts[x] : starts[x + 1]]], table.notes) for x in range(first, stop)
        )
        return Contents(path, {}, "C", photons=sum_of([from_matrix(path, x, choice, stated) for x in tables]))

    return Stack(numbers, summed)


def from_matrix(path: Path, table: Table, choice: Choice, stated: float | None) -> Scan:
    choice.refuse(path, "var", "channel")
    table = _with_time_headings(with_numbered_headings(table))
    matrix = _split(table)
    if not matrix.counts.size:
        raise InputError(
            f"{path} has no columns of counts, going by its headings; head them bin_0, bin_1, ..."
        )
    across, names, notes = _orientation(matrix, choice)
    counts, axis = _histograms(path, matrix, across, stated)
    restored, added = with_dark_level(counts[None, None], choice.dark_level)
    counts, notes = np.ma.getdata(restored)[0, 0], [*notes, *added]
    check_whole(counts, f"the counts in {path}", "give a raw photon count in every cell")
    if across:
        counts, names, summed = _by_labels(path, counts, matrix, names)
        notes += summed
    if not table.names and len(counts) > 2 and _counts_up(counts[:, 0]):
        notes.append("the first bin runs like an index, but was taken as counts; a heading would settle it")
    counts, more = arrange(counts, names, choice.pixels, "C", trusted=False)
    scan = Scan.from_counts(counts, bin_width=axis.bin_width)
    return scan.noting(*table.notes, *_skipped(matrix), *axis.notes, *notes, *more)


def _split(table: Table) -> _Matrix:
    """The counts are the columns whose headings differ only in numbers, or else all that are not labels."""
    headings, columns = table.headings, table.values.T
    stems = [re.sub(r"-?\d+([.,]\d+)?(e[-+]?\d+)?", "0", heading) for heading in headings]
    stem, alike = Counter(stems).most_common(1)[0]
    if "0" in stem and alike >= _FEWEST_ALIKE and alike > sum(not role_of(s) for s in stems if s != stem):
        counted = [own in (stem, "") for own in stems]
    else:
        counted = [role_of(name) in ("", "counts") and not holds_times(name) for name in headings]
    for at, column in enumerate(columns[:-1][:2]):  # an index may stand before the times
        blank = not headings[at] and any(headings)
        numbered = at == 0 and _counts_up(column) and column.size >= _FEWEST_NUMBERED
        ordered = _is_axis(column) or numbered or (blank and (column[1:] > column[:-1]).all())
        # One of a series of headings is never a label.
        if ordered and not any(counted[:at]) and not ("0" in stems[at] and stems.count(stems[at]) > 1):
            counted[at] = False
    labels = {name or f"#{at + 1}": columns[at] for at, name in enumerate(headings) if not counted[at]}
    names = [name for name, kept in zip(headings, counted, strict=True) if kept]
    return _Matrix(table.values[:, counted], names, labels)


def _orientation(matrix: _Matrix, choice: Choice) -> tuple[bool, list[str], list[str]]:
    """Whether the bins run along each row, the names of the two axes with "bin" last, and what was assumed."""
    if choice.axes is not None:
        names = matrix_axes(matrix.counts.shape, choice.axes, choice.pixels)
        return names[1] == "bin", sorted(names, key=lambda name: name == "bin"), []
    across = matrix.bins_across
    if across is None or (not across and np.prod(parse_pixels(choice.pixels)) != len(matrix.names)):
        across = matrix_axes(matrix.counts.shape, None, choice.pixels)[1] == "bin"
        if (
            across
            and matrix.bins_across is False
            and not any(role_of(name) == "clock" for name in matrix.labels)
        ):
            across = matrix.label("pixel") is not None
    return (
        across,
        ["pixel", "bin"],
        [f"each {'row' if across else 'column'} taken as a pixel (--axes changes that)"],
    )


def _histograms(path: Path, matrix: _Matrix, across: bool, stated: float | None) -> tuple[np.ndarray, Curve]:
    """One in each row, and their time axis."""
    counts, axis, falling = matrix.counts, Curve(np.zeros(0), stated), False
    if series := matrix.series:
        # Sorted as text, bin_10 comes before bin_2.
        counts = counts[:, np.argsort(series[1], kind="stable")]
    if across and series:
        axis, _ = time_axis(np.sort(series[1]), unit_in(series[0]), stated, f"the headings of {path}")
    elif not across:
        times = [name for name, column in matrix.labels.items() if holds_times(name) or even_step(column)]
        if times:
            name = max(times[::-1], key=lambda name: (unit_in(name) is not None, holds_times(name)))
            axis, falling = time_axis(
                matrix.labels[name], unit_in(name), stated, f"the column {name} of {path}"
            )
    return counts if across else counts[:: -1 if falling else 1].T, axis


def _by_labels(
    path: Path, counts: np.ndarray, matrix: _Matrix, names: list[str]
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each row at the place that its labels give, the names of the axes, and what was assumed."""
    keys = {"row": matrix.label("row"), "col": matrix.label("col")}
    if any(key is None for key in keys.values()):
        keys = {names[0]: matrix.label("pixel")}
    found = {name: key for name, key in keys.items() if key is not None}
    if not found:
        return counts, names, []
    if (band := matrix.label("band", "channel")) is not None:
        found["band"] = band
    for key in found.values():
        if not np.isfinite(key).all():
            raise InputError(f"{path} has empty cells among its rows' labels; give each row its pixel")
    levels, places = zip(*(np.unique(key, return_inverse=True) for key in found.values()), strict=True)
    shape = [level.size for level in levels]
    repeats = np.unique(np.column_stack(places), axis=0, return_counts=True)[1]
    gaps = "row" in found and any(level.size > 1 and not even_step(level) for level in levels[:2])
    if gaps or repeats.size != np.prod(shape, dtype=float) or np.ptp(repeats):
        raise InputError(
            f"the rows of {path} do not cover every pixel equally often, going by its columns "
            f"{some_of(list(matrix.labels))}; give each pixel one row"
        )
    placed = np.zeros((*shape, counts.shape[1]))
    np.add.at(placed, places, counts)
    return placed, [*found, "bin"], [f"summed {repeats[0]} rows for each pixel"] * int(repeats[0] > 1)


def _skipped(matrix: _Matrix) -> list[str]:
    return [f"columns not taken as counts: {some_of(list(matrix.labels))}"] * bool(matrix.labels)


def _counts_up(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((values == values[0] + np.arange(values.size)).all())


def _is_axis(values: np.ndarray) -> bool:
    fewest = _FEWEST_ALIKE if np.sum(values != np.floor(values)) > 1 else _FEWEST_EVEN
    return values.size >= fewest and even_step(values) is not None
