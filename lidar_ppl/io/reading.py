"""From a file to a scan."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lidar_ppl import checks
from lidar_ppl.errors import InputError
from lidar_ppl.io.arrival_times import from_cells
from lidar_ppl.io.formats import open_file, read_array, split_address
from lidar_ppl.io.layout import arrange
from lidar_ppl.io.spectra import parse_wavelengths, with_endmembers
from lidar_ppl.io.variables import Contents
from lidar_ppl.measurement.classes import Classes
from lidar_ppl.measurement.endmembers import Endmembers
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import parse_bin

_LISTS = ("row", "col", "bin", "shape")
_INSTRUMENT = ("irf", "bin_width", "dwell")
_SPECTRAL = ("wavelengths", "endmembers", "materials", "class_shape", "class_rate", "class_names")


def read(
    path: str | os.PathLike[str],
    *,
    var: str | None = None,
    irf: str | os.PathLike[str] | Response | ArrayLike | None = None,
    irf_fwhm: str | float | None = None,
    irf_fit: str | None = None,
    bin_width: str | float | None = None,
    wavelengths: str | os.PathLike[str] | ArrayLike | None = None,
    endmembers: str | os.PathLike[str] | Mapping[str, ArrayLike] | ArrayLike | None = None,
    classes: str | os.PathLike[str] | Classes | None = None,
    axes: str | Sequence[str] | None = None,
    pixels: str | Sequence[int] | None = None,
    channel: int | None = None,
    gate: str | tuple[int | str | None, int | str | None] | None = None,
    rebin: int = 1,
) -> Scan:
    """Read a .npz, .npy or MATLAB v5 file. What is given here overrides what the file says.

    Args:
        var: The variable that holds the counts, or cells of arrival times, where several could.
        irf: The instrument's response on the same bins: "FILE[:VAR]", or an array. A raw one is cleaned.
        irf_fwhm: Instead of `irf`, the width of a Gaussian response, such as "60ps".
        irf_fit: "four-piece" replaces the histogram `irf` by a smooth curve that is fitted to it.
        bin_width: Such as "2ps". For arrival times, the length of a tick.
        wavelengths: Of the bands, in nm: numbers, "500:820" for even steps, or "FILE[:VAR]".
        endmembers: A CSV file of named reflectances by wavelength; or photons, as `Scan.with_instrument` takes them.
        classes: A file with `class_shape` and `class_rate`, or the priors themselves.
        axes: The order of the counts' axes, such as "bin,row,col".
        pixels: The image size of a matrix of pixels × bins, such as "256x256".
        channel: Keep this band alone, counting from 0.
        gate: Keep the bins from A up to B: "A:B" or (A, B), in bins or as times.
        rebin: Merge this many bins into one.
    """
    contents = open_file(path)
    taken = {*_INSTRUMENT, *_SPECTRAL}
    if isinstance(irf, str | os.PathLike):
        file, name = split_address(irf)
        irf = read_array(irf, "irf", axes=1)
        taken |= {name} if name and os.path.samefile(os.path.expanduser(file), contents.path) else set()
    instrument: dict[str, Any] = {
        "irf": irf,
        "irf_fwhm": irf_fwhm,
        "irf_fit": irf_fit,
        "bin_width": bin_width,
    }
    for name in _INSTRUMENT:
        if name in contents.variables and instrument.get(name) is None and not (name == "irf" and irf_fwhm):
            instrument[name] = _one_number(contents, name) if name == "bin_width" else contents.load(name)

    ends = (None, None) if gate is None else _gate_ends(gate)
    window = tuple(end if end is None else parse_bin(end, instrument["bin_width"]) for end in ends)
    scan = _photons(contents, var, axes, pixels, taken, window).with_instrument(**instrument)
    scan = _with_spectra(scan, contents, wavelengths, endmembers)
    scan = scan.with_instrument(classes=_classes(contents, classes))
    if channel is not None:
        scan = scan.band(checks.whole(0)("the channel", channel))
    if gate is not None:
        scan = scan.gate(*window)
    return scan if rebin == 1 else scan.rebin(rebin)


def _with_spectra(scan: Scan, contents: Contents, wavelengths: Any, endmembers: Any) -> Scan:
    if isinstance(wavelengths, str | os.PathLike):
        wavelengths = parse_wavelengths(wavelengths, scan.bands)
    scan = scan.with_instrument(
        wavelengths=contents.get("wavelengths") if wavelengths is None else wavelengths
    )
    if isinstance(endmembers, str | os.PathLike):
        return with_endmembers(scan, endmembers)
    if endmembers is None and "endmembers" in contents.variables:
        endmembers = Endmembers.of(contents.load("endmembers"), contents.get("materials", "text"))
    return scan.with_instrument(endmembers=endmembers)


def _classes(contents: Contents, given: Any) -> Classes | None:
    if isinstance(given, str | os.PathLike):
        contents = open_file(given)
    elif given is not None or not {"class_shape", "class_rate"} & set(contents.variables):
        return given
    return Classes.of(
        contents.load("class_shape"), contents.load("class_rate"), contents.get("class_names", "text")
    )


def _photons(
    contents: Contents, var: str | None, axes: Any, pixels: Any, taken: set[str], window: Any
) -> Scan:
    variables = contents.variables
    if var is None and {"row", "col", "bin"} <= set(variables):
        if "counts" in variables or "shape" not in variables or axes or pixels:
            raise InputError(
                f"{contents.path} lists photons by row, col and bin; such a file needs a 'shape', has no "
                "'counts' (choose those with --var counts), and takes neither --axes nor --pixels"
            )
        row, col, time, shape = map(contents.load, _LISTS)
        band = contents.get("band")
        return Scan.from_photons(row, col, time, shape=shape.ravel().tolist(), band=band)

    name = var or _choose(contents, taken)
    trusted = name == "counts" and contents.order == "C"
    if name in variables and variables[name].kind == "cells":
        scan = from_cells(contents.load(name, "cells"), axes, pixels, contents.order, window)
    else:
        counts, notes = arrange(contents.load(name), axes, pixels, contents.order, trusted)
        scan = Scan.from_counts(counts).replace(notes=tuple(notes))
    chosen = [f"counts taken from variable {name} (--var changes that)"]
    guessed = not var and name != "counts" and len(variables) > 1
    return scan.replace(notes=(*chosen * guessed, *scan.notes))


def _choose(contents: Contents, taken: set[str]) -> str:
    """The variable named `counts`, or the only cube or image of cells, or else the only array."""
    if "counts" in contents.variables or len(contents.variables) == 1:
        return "counts" if "counts" in contents.variables else next(iter(contents.variables))
    free = {name: variable for name, variable in contents.variables.items() if name not in taken}
    names = [
        name
        for name, variable in free.items()
        if len(variable.shape) > 2 or (variable.kind == "cells" and variable.axes > 1)
    ]
    names = names or [name for name, variable in free.items() if variable.axes > 0]
    if len(names) != 1:
        raise InputError(
            f"cannot tell which variable of {contents.path} holds the counts; choose one with --var NAME, "
            f"from: {contents.listing(names)}"
        )
    return names[0]


def _one_number(contents: Contents, name: str) -> float:
    value = contents.load(name)
    if np.size(value) != 1:
        raise InputError(f"{name} in {contents.path} has {value.size} values; store one, or give --bin-width")
    return float(value.item())


def _gate_ends(gate: Any) -> list[int | str | None]:
    ends = [end.strip() or None for end in gate.split(":")] if isinstance(gate, str) else list(gate)
    if len(ends) != 2:
        raise InputError(f"the gate is {gate!r}; give its two ends, as in 100:900 or 2ns:5ns")
    return [int(end) if isinstance(end, str) and end.removeprefix("-").isdecimal() else end for end in ends]
