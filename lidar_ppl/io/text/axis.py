"""The times of a histogram's bins, from a column or a row of a text file."""

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Curve
from lidar_ppl.measurement.units import even_step, format_time


def time_axis(times: np.ndarray, unit: float | None, stated: float | None, where: str) -> tuple[Curve, bool]:
    """A curve with no values yet, and whether the times fall.

    Args:
        stated: The bin width that the file gives elsewhere.
    """
    if not np.isfinite(times).all():
        raise InputError(f"{where} has empty cells; give a time for every bin")
    falling = bool(times[-1] < times[0])
    if (step := even_step(times[::-1] if falling else times)) is None:
        raise InputError(
            f"the times in {where} are not evenly spaced; give every bin, the empty ones too, or for a list of "
            "photons keep only the times"
        )
    if unit:
        note = f"the first bin is at {format_time(times.min() * unit)}; depths and gates count from it"
        return Curve(np.zeros(0), step * unit, notes=(note,) * bool(times.min())), falling
    note = f"the time column steps by {step:g} but has no unit, so it gives no bin width"
    numbered = step == 1 or stated is not None
    return Curve(
        np.zeros(0), stated, step=None if numbered else step, notes=(note,) * (not numbered)
    ), falling
