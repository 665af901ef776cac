"""From a file of named arrays to a scan."""

import re
from typing import Any

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.arrival_times import from_cells
from lidar_ppl.io.arrays.coordinates import own_width, with_coordinates
from lidar_ppl.io.arrays.gaps import check_any_left, without_gaps
from lidar_ppl.io.arrays.indexing import parse_index, split_index
from lidar_ppl.io.arrays.layout import arrange
from lidar_ppl.io.arrays.mistaken_times import check_holds_counts
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.sparse import from_sparse
from lidar_ppl.io.arrays.variables import BROKEN_LINK, Contents, unreadable
from lidar_ppl.measurement.corrections import correct, without_pixels
from lidar_ppl.measurement.dark_level import with_dark_level
from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.pile_up import with_detector
from lidar_ppl.measurement.range_calibration import RangeCalibration
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import amounts
from lidar_ppl.measurement.units import parse_time, parse_width

LISTS = "row", "col", "band", "bin"
_RESERVED = {
    *("irf", "irf_peak", "bin_width", "dwell", "recorded", "background_shape", "mask", "acquisition_offset"),
    *("wavelengths", "endmembers", "reflectances", "materials", "class_shape", "class_rate", "class_names"),
    *("time_offset", "dark_counts", "bin_widths", "refractive_index", "corrected", "guide"),
    *("detector_pulses", "detector_bins", "dwell_share", "range_calibration"),
}
_HISTOGRAMS = re.compile(r"(.*[./])?hist(ogram)?s?", re.IGNORECASE)
_SPECTRAL = {"wavelengths", "endmembers", "reflectances", "class_shape"}
_BANDS_OR_FRAMES = (
    "of the four axes, one is taken as bands; if it is frames, say so, as in --axes frame,row,col,bin"
)


def from_contents(
    contents: Contents, choice: Choice, taken: set[str], usual_width: float | None = None
) -> Scan:
    """The photons on their time axis.

    Args:
        taken: Variables that are known to hold something else.
        usual_width: The bin width, if neither `choice` nor the file gives one.
    """
    choice.refuse(contents.path, "frames")
    scan, missing = contents.photons, None
    name = None if scan else counts_variable(contents, choice, taken)
    variable = unreadable("numbers") if scan else contents.variable(name or "bin")
    own = choice.bin_width or stored_width(contents) or own_width(contents, variable)
    choice = choice._replace(bin_width=own or (scan.bin_width if scan else None) or usual_width)
    if scan is None:
        scan, missing = (_listed(contents), None) if name is None else _counted(contents, name, choice)
    scan = _with_dwell(scan.with_instrument(bin_width=choice.bin_width), contents)
    for key, field, least in (
        ("first_bin", "start", -(2**53)),
        ("merged_bins", "stride", 1),
        ("period_bins", "period", 1),
    ):
        if key in contents.variables:
            scan = scan.replace(**{field: checks.whole(least, 2**53)(key, one_value(contents, key))})
    if "acquisition_offset" in contents.variables:
        offset, label = one_value(contents, "acquisition_offset"), f"acquisition_offset in {contents.path}"
        seconds = parse_time(offset, label) if isinstance(offset, str) else checks.number()(label, offset)
        scan = scan.replace(acquisition_offset=float(seconds))
    if "refractive_index" in contents.variables:
        scan = scan.with_instrument(refractive_index=one_value(contents, "refractive_index"))
    if "corrected" in contents.variables:
        scan = scan.replace(corrected=tuple(map(str, contents.load("corrected", "text").ravel())))
    if "range_calibration" in contents.variables:
        text = "".join(map(str, contents.load("range_calibration", "text").ravel()))
        scan = scan.replace(range_calibration=RangeCalibration.from_json(text))
    if "recorded" in contents.variables:
        recorded = amounts(
            np.ma.filled(contents.load_masked("recorded"), 0).ravel(), "recorded", (scan.bins,)
        )
        scan = scan.replace(recorded=recorded > 0).with_bins(np.arange(scan.bins)[:, None])
    if missing is not None:
        scan = without_gaps(scan, missing)
        if not contents.cropped:
            check_any_left(contents.path, scan)
    scan = with_coordinates(scan, contents, variable)
    return _with_stored_detector(correct(scan, background_shape=contents.get("background_shape")), contents)


def _with_stored_detector(scan: Scan, contents: Contents) -> Scan:
    if "dwell_share" in contents.variables:
        share = amounts(contents.load("dwell_share"), "dwell_share", (scan.rows, scan.cols))
        if not ((share > 0) & (share <= 1 + 1e-6)).all():
            raise InputError(
                f"dwell_share in {contents.path} must be above 0 and at most 1; correct it, or drop it"
            )
        scan = scan.replace(dwell_share=share)
    if "detector_pulses" not in contents.variables:
        return scan
    pulses = checks.whole(1, 2**53)("detector_pulses", one_value(contents, "detector_pulses"))
    if "detector_bins" not in contents.variables:
        return with_detector(scan, Detector(pulses))
    dead, electronics, period = amounts(
        contents.load("detector_bins").ravel(), "detector_bins", (3,)
    ).tolist()
    period = checks.number(scan.bins)("the period in detector_bins", period)
    return with_detector(scan, Detector.free_running(pulses, dead, electronics, period))


def _with_dwell(scan: Scan, contents: Contents) -> Scan:
    """Photons say nothing of a pixel whose dwell is missing."""
    if "dwell" not in contents.variables:
        return scan
    dwell = contents.load_masked("dwell")
    scan, unknown = scan.with_instrument(dwell=np.ma.filled(dwell, 1)), np.ma.getmaskarray(dwell)
    note = f"left out {unknown.sum():,} pixels whose dwell is missing"
    return without_pixels(scan, unknown).noting(note) if unknown.any() else scan


def stored_width(contents: Contents) -> float | None:
    if "bin_width" not in contents.variables:
        return None
    return parse_width(one_value(contents, "bin_width"), f"bin_width in {contents.path}")


def one_value(contents: Contents, name: str) -> Any:
    value = contents.load(name, "text" if contents.variables[name].kind == "text" else "numbers")
    if np.size(value) != 1:
        raise InputError(f"{name} in {contents.path} has {value.size} values; store one")
    return value.item()


def counts_variable(contents: Contents, choice: Choice, taken: set[str]) -> str | None:
    """None for a file that lists its photons."""
    variables = contents.variables
    if choice.var is not None or not {"row", "col", "bin"} <= set(variables):
        others = taken | {split_index(name)[0] for name in taken} | _RESERVED
        return _choose(contents, choice.var and choice.var.lstrip("/"), others)
    if "counts" in variables or "shape" not in variables or choice.axes or choice.pixels:
        raise InputError(
            f"{contents.path} lists photons by row, col and bin; such a file needs a 'shape', has no "
            "'counts' (choose those with --var counts), and takes neither --axes nor --pixels"
        )
    return None


def is_documented(contents: Contents, name: str) -> bool:
    """Whether the variable follows the documented layout, so that its axes need no guess."""
    return name == "counts" and contents.order == "C"


def _listed(contents: Contents) -> Scan:
    """A list that was never filled to its end has missing entries, which are no photons."""
    lists = {name: contents.load_masked(name).ravel() for name in LISTS if name in contents.variables}
    notes = []
    if any(map(np.ma.is_masked, lists.values())) and len({x.size for x in lists.values()}) == 1:
        missing = np.any([np.ma.getmaskarray(x) for x in lists.values()], 0)
        lists = {name: np.ma.getdata(x)[~missing] for name, x in lists.items()}
        notes.append(f"left out {missing.sum():,} entries of the list that the file marks as missing")
    return Scan.from_photons(**lists, shape=contents.load("shape").ravel().tolist()).noting(*notes)


def _counted(contents: Contents, name: str, choice: Choice) -> tuple[Scan, np.ndarray | None]:
    """With the counts that are missing, on (row, col, band, bin), if any are."""
    variable, axes, pixels, missing = contents.variable(name), choice.axes, choice.pixels, None
    if variable.kind == "cells":
        scan = from_cells(contents.load(name, "cells"), axes, pixels, contents.order, choice.window)
    elif variable.kind == "sparse":
        scan = from_sparse(contents.load(name, "sparse"), axes, pixels, contents.order)
    else:
        counts, notes, warnings = _arranged(contents, name, choice)
        unnamed = len(variable.shape) == 4 and not choice.axes and "band" not in variable.names
        notes += [_BANDS_OR_FRAMES] * (
            unnamed and counts.shape[2] > 1 and not _SPECTRAL & set(contents.variables)
        )
        counts, restored = with_dark_level(counts, choice.dark_level)
        scan = Scan.from_counts(np.ma.getdata(counts)).noting(*notes, *restored).replace(warnings=warnings)
        if np.ma.is_masked(counts):
            missing = np.ma.getmaskarray(counts)
            if choice.channel is not None and choice.channel < scan.bands:
                missing = missing[:, :, choice.channel, None]
    guessed = name not in (choice.var, "counts") and len(contents.variables) > 1
    notes = [f"counts taken from variable {name} (--var changes that)"] * guessed
    if name not in contents.variables and (whole := contents.variables.get(split_index(name)[0])):
        shifted = any(isinstance(x, slice) and x.start for x in parse_index(name, whole.shape))
        notes += [f"pixels and bins are numbered from the first that {name} selects"] * shifted
    return scan.replace(notes=(*notes, *scan.notes)), missing


def _arranged(contents: Contents, name: str, choice: Choice) -> tuple[np.ndarray, list[str], tuple[str, ...]]:
    """Return the counts on (row, col, band, bin), with notes and warnings."""
    values, axes = contents.load_masked(name), choice.axes or contents.variable(name).names or None
    trusted, checked = is_documented(contents, name), choice.no_photon is None
    try:
        counts, notes = arrange(values, axes, choice.pixels, contents.order, trusted)
    except InputError:
        if checked and values.ndim:  # Timestamp frames often have a shape that no histograms have.
            along = -1 if contents.order == "F" else 0
            check_holds_counts(contents.path, np.moveaxis(values, along, -1), trusted)
        raise
    return counts, notes, check_holds_counts(contents.path, counts, name == "counts") if checked else ()


def _choose(contents: Contents, var: str | None, taken: set[str]) -> str:
    """The variable named `counts`, or the only cube, or else the only array; within `var`, if that has parts.

    Among several, one that is named as histograms is taken.
    """
    variables = contents.variables
    if var:
        variables = {
            name: x for name, x in variables.items() if name.startswith(tuple(var + mark for mark in "./{("))
        }
        if var in contents.variables or not variables:
            return var
    if "counts" in variables or len(variables) == 1:
        return "counts" if "counts" in variables else next(iter(variables))
    spoken_for = {contents.variables[name].identity for name in taken & set(contents.variables)} - {None}
    free = {
        name: x
        for name in contents.distinct(variables)
        if name not in taken and (x := variables[name]).kind != "text" and x.identity not in spoken_for
    }
    names = [
        name for name, x in free.items() if len(x.shape) > 2 or (x.kind in ("cells", "sparse") and x.axes > 1)
    ]
    names = names or [name for name, x in free.items() if x.axes > 0 or x.kind.startswith(BROKEN_LINK)]
    unreadable_ones = [name for name, x in free.items() if not x.shape and x.kind != "numbers"]
    if len(named := [name for name in {*names, *unreadable_ones} if _HISTOGRAMS.fullmatch(name)]) == 1:
        return named[0]
    if len(names) != 1:
        raise InputError(
            f"cannot tell which variable of {contents.path} holds the counts; choose one with --var NAME, "
            f"from: {contents.listing(names)}"
        )
    return names[0]
