"""What the coordinates of an array of counts say about its bins and bands."""

import numpy as np

from lidar_ppl.io.arrays.variables import Contents, Variable, reading, unmasked
from lidar_ppl.measurement.response import MOST_BINS
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import even_step, format_time, metres_in, parse_width, seconds_in

_SHORTEST_NM = 100  # a smaller wavelength with no unit is in some other one, or is an index


def own_width(contents: Contents, variable: Variable) -> float | None:
    """The bin width from the variable's attribute, or else from its time coordinate."""
    name = f"the bin width in {contents.path}"
    if variable.bin_width is not None:
        return parse_width(variable.bin_width, name)
    times, unit = _values(contents, variable, "bin")
    step, seconds = _step(times), seconds_in(unit)
    return parse_width(abs(step) * seconds, name) if step and seconds else None


def with_coordinates(scan: Scan, contents: Contents, variable: Variable) -> Scan:
    return _with_wavelengths(
        _with_times(scan, *_values(contents, variable, "bin")), *_values(contents, variable, "band")
    )


def _values(contents: Contents, variable: Variable, axis: str) -> tuple[np.ndarray, str]:
    coordinate = variable.coordinates.get(axis)
    if coordinate is None or coordinate.size > MOST_BINS:
        return np.zeros(0), ""
    with reading(contents.path):
        return unmasked(coordinate.load()).astype(float), coordinate.unit


def _step(times: np.ndarray) -> float | None:
    """Negative if they fall. Bins at either end that were never written have no time."""
    known = np.flatnonzero(np.isfinite(times))
    times = times[known[0] : known[-1] + 1] if known.size else times
    return even_step(times) or -(even_step(-times) or 0) or None


def _with_times(scan: Scan, times: np.ndarray, unit: str) -> Scan:
    if times.size < 2:
        return scan
    if (step := _step(times)) is None:
        warning = "the time coordinate is uneven, but the bins are taken as equal; rebin the counts evenly"
        return scan.replace(warnings=(*scan.warnings, warning))
    if step < 0:
        return scan.noting(
            "the time coordinate falls; the bins are read as stored, and --reversed turns them"
        )
    if (seconds := seconds_in(unit)) is None:
        unknown = bool(unit) and scan.bin_width is None
        return scan.noting(
            *[f"the time coordinate's unit {unit!r} is not a time; give --bin-width"] * unknown
        )
    if abs(times[0]) > step and not (scan.start or scan.acquisition_offset or "since" in unit):
        return scan.noting(
            f"the time coordinate starts at {format_time(times[0] * seconds)}; ranges count from the first bin"
        )
    return scan


def _with_wavelengths(scan: Scan, values: np.ndarray, unit: str) -> Scan:
    if values.size != scan.bands:
        return scan
    if (metres := metres_in(unit)) and (values > 0).all():
        return scan.with_instrument(wavelengths=np.round(values * metres * 1e9, 6))
    if not unit and (values >= _SHORTEST_NM).all():
        return scan.with_instrument(wavelengths=values).noting("the wavelength coordinate taken as nm")
    return scan.noting("the wavelength coordinate has gaps or no known unit; give --wavelengths in nm")
