"""Photon-HDF5, whose nanotimes make one histogram."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import (
    Choice,
    Tags,
    choose_detector,
    in_period,
    one_histogram,
    recorded_within,
    whole_bins,
    with_warnings,
    wrapped,
)
from lidar_ppl.io.arrays.variables import check_memory, damaged
from lidar_ppl.io.vendors.picoquant_header import Header, TimeAxis, acquisition_offset, fault_warnings
from lidar_ppl.measurement.pile_up import pile_up_warning
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole
from lidar_ppl.measurement.units import format_time

_SPOT = re.compile(r"photon_data\d*")
_NON_PHOTON = re.compile(r"non_photon_(id|ch)\d*")  # the specification spells it both ways
_BYTES_A_PHOTON = 40  # while it is binned


class _Timers(NamedTuple):
    """The width of a bin in seconds, and for each detector in use its number of bins and its offset in bins."""

    width: float
    bins: np.ndarray
    offset: np.ndarray


def is_photon_hdf5(path: Path) -> bool:
    import h5py

    with h5py.File(path) as file:
        return any(
            _SPOT.fullmatch(name) and isinstance(file[name], h5py.Group) and "timestamps" in file[name]
            for name in file
        )


def read_photon_hdf5(path: Path, choice: Choice) -> Scan:
    import h5py

    choice.refuse(path, "frames", "axes", "pixels")
    with h5py.File(path) as file:
        spot = _choose_spot(path, file, choice.var)
        delay, detector, notes = _photons(path, spot, choice.channel)
        used, owner = np.unique(detector, return_inverse=True)
        timers = _timers(path, spot, used)
        rate, warnings = _laser_rate(path, spot)
        backwards = bool(_numbers(path, spot, "nanotimes_specs/time_reversed").any())
        duration = _numbers(path, file, "acquisition_duration", "acquisition_time").max(initial=0)
        tags = _picoquant_tags(path, file)
    period = 1 / (rate * timers.width) if rate else math.inf
    scan = _histogram(path, delay, owner, timers, period, backwards)
    if offset := acquisition_offset(tags):
        scan = TimeAxis(timers.width, scan.bins, period * timers.width, offset=offset).applied(scan)
    warnings += fault_warnings(tags)
    warnings += pile_up_warning(delay.size / (rate * duration)) if rate and duration else ()
    return with_warnings(scan.replace(notes=(*notes, *scan.notes)), *warnings)


def _choose_spot(path: Path, file: Any, var: str | None) -> Any:
    timed = [name for name in file if _SPOT.fullmatch(name) and "nanotimes" in file[name]]
    if not timed:
        raise InputError(
            f"{path} has no nanotimes, so its photons have no time of flight; record with a pulsed laser and TCSPC"
        )
    if len(chosen := [name for name in timed if var in (None, name)]) != 1:
        raise InputError(f"choose a spot of {path} with --var NAME, from: {', '.join(timed)}")
    return file[chosen[0]]


def _numbers(path: Path, group: Any, *names: str) -> np.ndarray:
    """The first of these fields that is there, flattened; or an empty array."""
    field = next((group[name] for name in names if name in group), None)
    if field is None:
        return np.zeros(0)
    check_memory(path, _BYTES_A_PHOTON * field.size)
    return np.ravel(field[()])


def _photons(path: Path, spot: Any, channel: int | None) -> tuple[Tags, Tags, list[str]]:
    """The nanotime and the detector of each chosen photon."""
    delay, detector = _numbers(path, spot, "nanotimes"), _numbers(path, spot, "detectors")
    if "detectors" not in spot:
        listed = _by_detector(path, spot, "id")
        detector = np.full(delay.size, next(iter(listed)) if len(listed) == 1 else 0)
    elif math.prod(spot["detectors"].shape[1:]) > 1:
        raise InputError(
            f"{path} names each detector by several numbers, which is not read; save it with one number for each, "
            "or as a list of photons with row, col and bin"
        )
    elif detector.size != delay.size:
        raise damaged(path, f"it has {delay.size:,} nanotimes for {detector.size:,} events")
    specs = spot.get("measurement_specs/detectors_specs", ())
    markers = [_numbers(path, specs, name) for name in specs if _NON_PHOTON.fullmatch(name)]
    photon = ~np.isin(detector, np.concatenate([np.zeros(0), *markers]))
    delay, detector = delay[photon], detector[photon]
    check_whole(delay, f"the nanotimes of {path}", "save them in whole bins, as the format asks")
    kept, notes = choose_detector(path, detector, channel)
    note = f"left out {np.sum(~photon):,} markers and other events that the file lists as no photons"
    return delay[kept].astype(np.int64), detector[kept], notes + [note] * (not photon.all())


def _by_detector(path: Path, spot: Any, *names: str) -> dict[int, float]:
    """A column of /setup/detectors, for this spot's detectors: two spots may use the same numbers."""
    table = spot.file.get("setup/detectors", ())
    ids, values, spots = (
        _numbers(path, table, "id"),
        _numbers(path, table, *names),
        _numbers(path, table, "spot"),
    )
    if not values.size:
        return {}
    if values.size != ids.size:
        raise damaged(path, f"it has {values.size} values of {names[0]} for {ids.size} detectors")
    number = spot.name.removeprefix("/photon_data")
    own = spots == int(number) if number and spots.size == ids.size else np.ones(ids.size, bool)
    return dict(zip(ids[own].tolist(), values[own].tolist(), strict=True))


def _timers(path: Path, spot: Any, used: np.ndarray) -> _Timers:
    """A detector's own setting comes before the spot's."""

    def setting(*names: str) -> np.ndarray:
        own = _by_detector(path, spot, *names)
        common = _numbers(path, spot.get("nanotimes_specs", ()), *names)
        numbers = used.tolist() or list(own)[:1] or [0]
        return np.array([own.get(number) or (common[0] if common.size else 0) for number in numbers], float)

    width, bins = setting("tcspc_unit", "tcspc_units"), setting("tcspc_num_bins")
    if not (np.isfinite(width) & (width > 0)).all():
        raise InputError(
            f"{path} gives no tcspc_unit, the width of a bin; add it to nanotimes_specs, in seconds"
        )
    if not np.allclose(width, width[0], rtol=1e-6, atol=0):
        raise InputError(f"the detectors of {path} differ in tcspc_unit; choose one with --channel N")
    bins = np.where(bins > 0, bins, np.rint(setting("tcspc_range") / width))
    if not (np.isfinite(bins) & (bins >= 1)).all():
        raise InputError(f"{path} gives no tcspc_num_bins, the number of bins; add it to nanotimes_specs")
    offset = np.rint(setting("tcspc_offset", "tcspc_offsets"))
    if not (abs(offset) < bins).all():
        raise InputError(f"a tcspc_offset of {path} is longer than the timer's range; give it in bins")
    return _Timers(float(width[0]), bins.clip(max=2**53).astype(np.int64), offset.astype(np.int64))


def _laser_rate(path: Path, spot: Any) -> tuple[float, list[str]]:
    """In Hz, or zero. With several lasers, the window repeats with the slowest."""
    own, lasers = (
        rates[np.isfinite(rates) & (rates > 0)]
        for rates in (
            _numbers(
                path, spot, "measurement_specs/laser_repetition_rate", "measurement_specs/laser_pulse_rate"
            ),
            _numbers(path, spot.file, "setup/laser_repetition_rates"),
        )
    )
    rates = own if own.size else lasers
    several = (
        f"{lasers.size} pulsed lasers share the window, so a surface may return once for each; keep one laser's "
        "part with --gate A:B"
    )
    return float(rates.min()) if rates.size else 0.0, [several] * (lasers.size > 1)


def _picoquant_tags(path: Path, file: Any) -> Header:
    """The format has no fields for these, but phconvert keeps the header of a .ptu file."""
    names = "MeasDesc_Offset", "TTResult_StopReason", "TTResult_MDescWarningFlags"
    values = {name: _numbers(path, file, f"user/picoquant/tags/{name}/value") for name in names}
    return {name: int(value[0]) for name, value in values.items() if value.size}


def _histogram(path: Path, delay: Tags, owner: Tags, timers: _Timers, period: float, backwards: bool) -> Scan:
    """`owner` is each photon's place in `timers`, and `period` is the laser's, in bins."""
    # Converters round the number of bins in a period down.
    periodic = 1 < period < timers.bins.min() + 1
    if not periodic and (delay >= timers.bins[owner]).any():
        raise InputError(
            f"{path} has nanotimes up to {delay.max():,}, beyond its tcspc_num_bins; correct that field"
        )
    bins = int(timers.bins.max())
    notes: list[str] = []
    if periodic:
        whole = whole_bins(period)
        delay, bins, notes = in_period(delay, period, whole if (delay >= bins).any() else bins)
    if timers.offset.any():
        # The sign is that of phconvert, the format's reference software.
        delay = delay - timers.offset[owner]
        notes.append(f"subtracted each detector's tcspc_offset: {', '.join(map(str, timers.offset))} bins")
    if periodic:
        delay, first, stop = np.where((delay < 0) | (delay >= bins), wrapped(delay, period), delay), 0, bins
    else:
        first, stop = max(0, int(-timers.offset.min())), min(bins, int((timers.bins - timers.offset).min()))
    # Where only some detectors record, the background would have a step.
    kept = (delay >= first) & (delay < stop)
    notes += [f"left out {np.sum(~kept):,} photons in bins that not every detector covers"] * (not kept.all())
    delay, start = delay[kept], 0.0
    if backwards:
        delay, first, stop = bins - 1 - delay, bins - stop, bins - first
        notes.append(
            "the nanotimes run from each photon to the next pulse, and were reversed; --reversed undoes that"
        )
        if not periodic and bins < period < math.inf:
            start = (period - bins) * timers.width
            notes.append(
                f"as the window ends at the next pulse, its offset from the last is {format_time(start)}"
            )
    scan = one_histogram(delay, bins, timers.width).replace(acquisition_offset=start).noting(*notes)
    return recorded_within(scan, first, stop, "outside some detector's range")
