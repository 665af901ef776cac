"""A table with one photon in each row: a list of pixels and times, or a dump of time tags."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.arrival_times import from_ticks, tick_window
from lidar_ppl.io.arrays.layout import parse_pixels
from lidar_ppl.io.arrays.recordings import Choice, Curve, choose_detector
from lidar_ppl.io.frames.stack import Stack, by_frame
from lidar_ppl.io.text.headings import TIMES, holds_times, number_in, role_of, unit_in
from lidar_ppl.io.text.matrix import numbers_rows
from lidar_ppl.io.text.table import Table
from lidar_ppl.io.text.ticks import bin_times, find_grid
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole, full_shape
from lidar_ppl.measurement.units import even_step, parse_width

_NO_PHOTON = re.compile(r"\b(mar|mark|marker|ofl|overflow|sync)\b", re.IGNORECASE)
_USED = "row", "col", "pixel", "band", "channel", "time", "counts"
_FEWEST_RISING = 16  # so many times in order are not so by chance

Columns = dict[str, np.ndarray]


def lists_photons(table: Table) -> bool:
    """It names a pixel's coordinates, or its times are not those of an axis and nothing else looks like counts."""
    roles = _roles(table)
    bins = sum(
        not role and number_in(name) is not None for role, name in zip(roles, table.headings, strict=True)
    )
    if "time" not in roles or bins > len(roles) / 2:
        return False
    if {"row", "col"} <= set(roles):
        return True
    columns = dict(zip(roles, table.values.T, strict=True))
    times = [
        column[~np.isnan(column)]
        for role, column in zip(roles, table.values.T, strict=True)
        if role == "time"
    ]
    if any(even_step(time) or even_step(time[::-1]) for time in times):
        return False
    # A histogram's bins may be numbered as channels, but then none comes twice.
    keys = [columns[role] for role in ("pixel", "band", "channel", "frame", "marker") if role in columns]
    tagged = "clock" in roles or any(np.unique(key).size < key.size for key in keys)
    return tagged or not {"", "counts", "row", "col"} & set(roles)


def from_list(path: Path, table: Table, choice: Choice) -> Scan:
    """All its frames are summed."""
    return _listed(path, table, choice, _USED)[0](slice(None))


def listed_frames(path: Path, table: Table, choice: Choice) -> Stack | None:
    """None if no column numbers the frames."""
    if "frame" not in _roles(table):
        return None
    scan_of, columns = _listed(path, table, choice, (*_USED, "frame"))
    return by_frame(
        path, columns["frame"], scan_of, int(columns["counts"].sum()) if "counts" in columns else None
    )


def _listed(
    path: Path, table: Table, choice: Choice, used: tuple[str, ...]
) -> tuple[Callable[[Any], Scan], Columns]:
    """A function from some of the photons' places to their scan, whose size and window are those of all."""
    choice.refuse(path, "var", "axes")
    columns, heading, notes = _photon_columns(path, table, used)
    if "channel" in columns:
        check_whole(columns["channel"], f"the channels in {path}", "give each photon's detector as a number")
        wanted = None if "band" in columns else choice.channel
        kept, summed = choose_detector(path, columns["channel"].astype(np.int64), wanted)
        columns, notes = {role: column[kept] for role, column in columns.items()}, notes + summed
    time, width = columns["time"], None
    if unit := unit_in(heading):
        if choice.bin_width is None:
            raise InputError(
                f"{path} lists times, not bins; say how finely to bin them, as in --bin-width 10ps"
            )
        width = parse_width(choice.bin_width, "the bin width")
        time = time * (unit / width)
    time, comb, warnings = bin_times(time, width)
    if unit and (first := time.min()) < 0:
        time = time - first
        notes.append(f"bin 0 is the earliest photon's, {-first:.0f} bins before time zero")
    if (photons := columns.get("counts")) is not None:
        check_whole(photons, f"the counts in {path}", "give whole counts")
    owner, size, placed = _owners(path, columns, choice.pixels)
    window, judged = tick_window(time, choice.window)

    def scan_of(own: Any) -> Scan:
        weights = None if photons is None else photons[own].astype(np.int64)
        scan = from_ticks(owner[own], time[own], weights, size, window)
        if choice.channel is not None and ("band" in columns or "channel" not in columns):
            scan = scan.band(choice.channel)
        return scan.replace(notes=(*notes, *comb, *placed, *judged, *scan.notes), warnings=tuple(warnings))

    return scan_of, columns


def pooled_list(path: Path, table: Table) -> Curve:
    """The histogram of all the photons, on their own ticks."""
    columns, heading, _ = _photon_columns(path, table)
    width = None
    if unit := unit_in(heading):
        if (grid := find_grid(columns["time"])) is None:
            raise InputError(
                f"{path} lists times that lie on no grid of ticks; give their histogram, as columns of time and counts"
            )
        width = grid.tick * unit
    times = Table(
        [heading, "counts"], np.c_[columns["time"], columns.get("counts", np.ones_like(columns["time"]))], ()
    )
    scan = from_list(path, times, Choice(bin_width=width))
    return Curve(scan.pooled(), width, notes=("made from a list of photons", *scan.warnings))


def _roles(table: Table) -> list[str]:
    """The role "time" goes to what is most surely a delay, and "clock" to the other columns of times."""
    headings = table.headings
    roles = [role_of(name) or "time" * holds_times(name) for name in headings]
    if table.names and numbers_rows(headings[0], table.values[:, 0]):
        roles[0] = "index"
    named = [role_of(name) for name in headings]
    timed = [at for at, role in enumerate(roles) if role in TIMES and "sync" not in headings[at].lower()]
    timed += [at for at, role in enumerate(named) if role in TIMES[:2] and at not in timed]
    best = next((role for role in (*TIMES, "") if any(named[at] == role for at in timed)), None)
    return [
        "time" if at in timed and named[at] == best else "clock" if role in TIMES else role
        for at, role in enumerate(roles)
    ]


def _photon_columns(
    path: Path, table: Table, used: tuple[str, ...] = _USED
) -> tuple[Columns, str, list[str]]:
    """By their roles, with the heading of the times, and what was assumed."""
    roles, headings = _roles(table), table.headings
    if twice := [role for role in used if roles.count(role) > 1]:
        raise InputError(f"two columns of {path} may be the {twice[0]}; rename the one that is not")
    kept, heading = _photon_rows(table, roles), headings[roles.index("time")]
    rows = slice(None) if kept.all() else kept  # A slice makes no copy.
    columns = {role: column[rows] for role, column in zip(roles, table.values.T, strict=True) if role in used}
    if not kept.any() or not (abs(time := columns["time"]) < 1e100).all():
        problem = (
            "has empty cells or infinite values" if kept.any() else "holds no photons, only other events"
        )
        raise InputError(f"the column {heading} of {path} {problem}; give a time for every photon")
    free_running = role_of(heading) == "clock" or ("channel" in roles and role_of(heading) != "delay")
    if free_running and "counts" not in roles and time.size >= _FEWEST_RISING and (np.diff(time) >= 0).all():
        raise InputError(
            f"the times in the column {heading} of {path} only rise, as if they counted from the start of the "
            "recording; give each photon's time since the last sync, in a column headed 'delay'"
        )
    if (
        "" in roles
        and "counts" not in roles
        and (repeats := np.unique(time, return_counts=True)[1]).size >= _FEWEST_RISING
        and 1 < repeats.min() == repeats.max()
    ):
        raise InputError(
            f"{path} has every time equally often, like histograms one below another; head their counts 'counts'"
        )
    notes = [*table.notes, "each row taken as a photon"]
    notes += [
        f"skipped the column {name}"
        for name, role in zip(headings, roles, strict=True)
        if role not in used and name
    ]
    notes += [f"left out {np.sum(~kept):,} rows of markers, syncs or overflows"] * (not kept.all())
    return columns, heading, notes


def _photon_rows(table: Table, roles: list[str]) -> Bool[np.ndarray, "row"]:
    kept = np.ones(len(table.values), bool)
    for _, words in table.words:
        kept &= np.array([not _NO_PHOTON.search(word) for word in words.distinct])[words.which]
    for role, column in zip(roles, table.values.T, strict=True):
        if role == "marker":
            kept &= np.nan_to_num(column) == 0
        elif role == "channel":
            kept &= ~(column < 0)
    return kept


def _owners(
    path: Path, columns: Columns, pixels: str | tuple[int, int] | None
) -> tuple[np.ndarray, list[int], list[str]]:
    """Each photon's histogram, the scan's (rows, cols, bands), and what was assumed."""
    zeros, notes = np.zeros(len(columns["time"])), []
    index = [columns.get(role, zeros) for role in ("row", "col", "band")]
    flat = zeros if {"row", "col"} <= set(columns) else columns.get("pixel", zeros)
    for values in (*index, flat):
        check_whole(values, f"the columns of {path}", "give whole pixel indices from 0")
    given = None if pixels is None else parse_pixels(pixels)
    if flat.any() and (given or np.ptp(flat)):
        if given is None:
            raise InputError(
                f"{path} numbers its pixels up to {flat.max():.0f}; give the image size, as in --pixels "
                f"1x{flat.max() + 1:.0f}"
            )
        first = int(flat.min() > 0 and flat.max() == given[0] * given[1])
        index[:2] = np.divmod(flat - first, given[1])
        notes.append(f"pixels taken row by row, counting from {first}")
    size = [int(values.max()) + 1 for values in index]
    if given:
        if np.any(np.less(given, size[:2])):
            raise InputError(
                f"{path} has pixels up to row {size[0] - 1}, column {size[1] - 1}; count from 0, or mend --pixels"
            )
        size[:2] = given
    elif "row" in columns:
        notes.append(f"the image taken as {size[0]} x {size[1]}, counting from 0 (--pixels changes that)")
    places = [values.astype(np.int64) for values in index]
    return np.ravel_multi_index(places, full_shape((*size, 1))[:3]), size, notes
