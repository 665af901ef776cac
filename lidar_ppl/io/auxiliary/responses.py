"""The instrument's response from a file of any format, on the scan's bins."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.containers import stored_width
from lidar_ppl.io.arrays.coordinates import own_width
from lidar_ppl.io.arrays.recordings import Choice, Curve, choose_curve
from lidar_ppl.io.arrays.variables import Contents, check_memory, reading
from lidar_ppl.io.formats import format_of, open_any, split_address
from lidar_ppl.io.text.counts import read_curves
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shifted_copies import one_copy
from lidar_ppl.measurement.track import Track
from lidar_ppl.measurement.units import SECONDS, format_time, parse_width

_SAME = 2e-3  # bin widths that differ by less are taken as equal
_FEWEST_BINS = 3  # in which a pulse can rise and fall
_GUESSED_SIZES = range(5, 2**25)  # a shorter list may be any settings, and a larger matrix is the counts


def read_response(address: str | os.PathLike[str]) -> Curve:
    """FILE[:VAR], where VAR may be a column's name, or a channel's number."""
    file, name = split_address(address)
    path = Path(file).expanduser()
    choice = Choice(channel=int(name)) if name and name.isdecimal() else Choice(var=name)
    if (kind := format_of(path)) == "ptu":  # all its photons, whether or not its markers make an image
        choice = choice._replace(pixels="1x1")
    if kind == "text":
        with reading(path):
            curve = choose_curve(path, read_curves(path), choice, f"--irf {file}:N")
    elif isinstance(found := open_any(path, choice), Track):
        raise InputError(
            f"{path} holds photons along a track, and no response; give a histogram, or --irf-fwhm"
        )
    elif isinstance(found, Scan):
        curve = Curve(found.pooled(), found.bin_width, notes=found.notes)
    else:
        name = name or _variable(found)
        width = own_width(found, found.variable(name)) or stored_width(found)
        curve = Curve(
            _values(found, name), width, name, notes=(f"taken from variable {name} of {path.name}",)
        )
    # The documented key is beyond doubt, and rebinning may have left it a bin or two.
    if name != "irf" and (fault := _fault(curve.values)):
        raise InputError(
            f"{f'{name} in ' if name else ''}{path} is no instrument response, since {fault}; name a calibration "
            f"histogram, as in --irf {file}:NAME, or give a Gaussian with --irf-fwhm"
        )
    return curve


def _values(contents: Contents, name: str) -> np.ndarray:
    if (variable := contents.variable(name)).kind != "sparse":
        return contents.load(name)
    check_memory(contents.path, 8 * math.prod(variable.shape))
    matrix: Any = contents.load(name, "sparse")
    with reading(contents.path):
        matrix = matrix.tocsc()
        matrix.check_format()
        return matrix.toarray()


def _variable(contents: Contents) -> str:
    """The variable that is called `irf`, or the only one, or else the only one that looks like a response."""
    if "irf" in contents.variables:
        return "irf"
    names = contents.distinct(contents.variables)
    names = [name for name in names if re.split("[./]", name)[-1].lower() == "irf"] or names
    if len(names) > 1:
        names = [name for name in names if _is_pulse(contents, name)]
    if len(names) != 1:
        raise InputError(
            f"cannot tell which variable of {contents.path} is the irf: {'several look' if names else 'none looks'} "
            f"like one pulse; name it, as in {contents.path}:NAME or '{contents.path}:NAME(:,1)', from: "
            f"{contents.listing(names)}"
        )
    return names[0]


def _is_pulse(contents: Contents, name: str) -> bool:
    variable = contents.variables[name]
    if variable.kind not in ("numbers", "sparse") or variable.axes not in (1, 2):
        return False
    if math.prod(variable.shape) not in _GUESSED_SIZES:
        return False
    try:
        values = _values(contents, name).squeeze()
        if values.ndim == 2:
            return one_copy(values) is not None
        pulse = Response.from_histogram(values).values[0]
    except InputError:
        return False
    # Unlike a list of settings, a pulse falls again, and unlike noise it is high in one place.
    high = np.flatnonzero(pulse >= pulse.max() / 2)
    falls = pulse[-1] <= pulse.max() / 2 or (
        0 < pulse.argmax() < pulse.size - 1 and pulse[0] <= pulse.max() / 2
    )
    return not _fault(values) and bool(
        falls and (high.size > np.ptp(high) / 2 or high.size < pulse.size / 10)
    )


def _fault(values: np.ndarray) -> str | None:
    if values.size < _FEWEST_BINS:
        return f"it has only {values.size} value{'s' * (values.size != 1)}"
    if values.size != max(values.shape) or not np.isfinite(values).all():
        return None
    steps = np.diff(values.ravel().astype(float))
    if steps[0] and np.allclose(steps, steps[0], rtol=1e-2, atol=0):
        return "it changes in equal steps, as an axis does"
    return None


def _one_for_each_band(scan: Scan, raw: Curve, backwards: bool) -> Curve:
    """A matrix holds a response for each band, or else shifted copies of one."""
    values = raw.values.squeeze()
    if values.ndim != 2 or raw.values.ndim == 4 or len(values) == scan.bands:
        return raw
    if copy := one_copy(values, backwards):
        index = f"[:,{copy.number}]" if copy.line == "column" else f"[{copy.number},:]"
        note = f"a matrix of shifted copies, read as its {copy.line} {raw.name}{index}"
        return raw._replace(values=copy.values, notes=(*raw.notes, note))
    if raw.name:
        raise InputError(
            f"the response {raw.name} is {len(values)} x {values.shape[1]}, which is neither a row for each of the "
            f"scan's {scan.bands} bands nor shifted copies of one pulse; choose one, as in 'FILE:{raw.name}(:,1)'"
        )
    return raw


def on_bins_of(scan: Scan, raw: Curve, stated: Any, fit: str | None, backwards: bool) -> Response:
    """Cleaned as time really runs, and resampled if its own bins are known to differ."""
    raw = _one_for_each_band(scan, raw, backwards)
    if raw.name not in ("", "irf") and _only_rises(_turned(raw.values) if backwards else raw.values):
        raise InputError(
            f"the response {raw.name} rises to its end, so it holds no pulse; name a calibration histogram with "
            "--irf FILE:NAME, or give a Gaussian with --irf-fwhm"
        )
    response = Response.from_histogram(_turned(raw.values) if backwards else raw.values, fit)
    response = response.flipped() if backwards else response
    notes = [f"response: {note}" for note in raw.notes if "no unit" not in note and "first bin" not in note]
    width = raw.bin_width if stated is None else parse_width(stated, "the response's bin width")
    if width is None and raw.step:
        if not any(
            math.isclose(raw.step * unit, scan.require_bin_width(), rel_tol=_SAME)
            for unit in SECONDS.values()
        ):
            raise InputError(
                f"the response's times step by {raw.step:g} with no unit, and the scan's by "
                f"{format_time(scan.require_bin_width())}; give the response's step, as in --irf-bin-width 25ps"
            )
        notes.append(f"response: its time step of {raw.step:g} taken as one of the scan's bins")
    elif width and not math.isclose(width, scan.require_bin_width(), rel_tol=_SAME):
        response = response.resampled(scan.require_bin_width() / width)
        notes.append(f"response: resampled from bins of {format_time(width)}")
    return response.replace(notes=(*response.notes, *notes))


def _only_rises(values: np.ndarray) -> bool:
    line = values.squeeze()
    return line.ndim == 1 and bool((line[1:] > line[:-1]).all())


def _turned(values: np.ndarray) -> np.ndarray:
    return np.flip(values if values.ndim == 4 else np.atleast_1d(values.squeeze()), -1)
