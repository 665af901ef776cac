"""PicoQuant's time tags (.ptu) and histograms (.phu), through `ptufile`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.arrays.layout import parse_pixels
from lidar_ppl.io.arrays.recordings import (
    Choice,
    Curve,
    Tags,
    choose_curve,
    choose_detector,
    one_histogram,
    saturation_warning,
    with_warnings,
)
from lidar_ppl.io.arrays.variables import Contents, check_memory, damaged, unlogged
from lidar_ppl.io.frames.stack import SUMMED, Stack
from lidar_ppl.io.vendors import picoquant_header as header
from lidar_ppl.io.vendors.picoquant_header import Header, TimeAxis
from lidar_ppl.io.vendors.raster import Placed, Raster, place_photons
from lidar_ppl.measurement.pile_up import pile_up_warning
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import full_shape

_PICOHARP_T2 = 0x00010203  # has its sync on channel 0; later records mark it by these seven leading bits:
_SYNC_BITS = 0b1000000
_JITTER = 0.01  # of the period
_ALIKE = 0.1  # how far the photons of two periods may differ, beyond their Poisson noise
_MARKERS = range(1, 5)
_BYTES_A_RECORD, _BYTES_A_PIXEL = 40, 40  # while they are decoded
_Image = tuple[Placed, Tags]  # with the bin of each photon that was kept


def read_phu(path: Path, choice: Choice) -> Scan:
    choice.refuse(path, "var", "frames", "axes", "pixels")
    with unlogged("ptufile"), path.open("rb") as handle, optional("ptufile").PhuFile(handle) as file:
        sizes = 4.0 * np.array(file.tags["HistResDscr_HistogramBins"])
        if sizes.min() < 0 or np.max(file.tags["HistResDscr_DataOffset"] + sizes) > path.stat().st_size:
            raise damaged(path, "it ends within a curve")
        check_memory(path, int(sizes.sum()))
        # The library's own `histogram_resolutions` ignores the binning.
        settings = [header.of_curve(file.tags, at) for at in range(sizes.size)]
        curves = list(map(Curve, file.histograms(), (_bin_width(path, tags) for tags in settings)))
    curve = choose_curve(path, curves, choice)
    tags = next(tags for tags, other in zip(settings, curves, strict=True) if other.values is curve.values)
    rate, photons = tags.get("TTResult_SyncRate", 0), np.max(tags.get("TTResult_InputRate", 0))
    period = 1 / rate if rate > 0 else math.inf
    axis = TimeAxis(_bin_width(path, tags), curve.values.size, period, 1, header.acquisition_offset(tags))
    warnings = *saturation_warning(curve.values), *pile_up_warning(photons / rate if rate > 0 else 0)
    if rate > 0 and axis.reach > 1 and curve.values[math.ceil((1 + _JITTER) * axis.reach) + 1 :].any():
        curve, axis = _beyond_period(curve, axis, header.sync_divider(tags))
    scan = axis.applied(curve.as_scan()).noting(*header.divider_notes(tags, axis), *header.delay_notes(tags))
    return with_warnings(scan, *header.fault_warnings(tags), *warnings)


def _beyond_period(curve: Curve, axis: TimeAxis, divider: int) -> tuple[Curve, TimeAxis]:
    """Only the counts tell a divided sync, whose periods are alike, from a header whose rate is out of date."""
    delay, period = np.flatnonzero(curve.values), axis.sync_period / axis.width
    divided = axis._replace(sync_period=divider * axis.sync_period, pulses=divider)
    kept, time, _, notes = divided.binned(delay)
    photons = curve.values[delay[kept]]
    each = np.bincount(((delay[kept] + 0.5) // period).astype(int), photons, max(1, divided.whole_periods))
    if each.size == divided.whole_periods and np.ptp(each) < _ALIKE * each.mean() + 8 * np.sqrt(each.mean()):
        counts = np.bincount(time[kept], photons, curve.values.size)
        return curve._replace(values=counts, notes=(*curve.notes, *notes)), divided
    periods = (delay[-1] + 1 + axis.offset / axis.width) / period
    if math.isclose(periods, round(periods), rel_tol=_JITTER):
        note = f"the photons span {round(periods)} periods of the header's sync rate, which were taken as one"
        longer = axis._replace(sync_period=round(periods) * axis.sync_period)
        return curve._replace(notes=(*curve.notes, note)), longer
    return curve, axis


def read_ptu(path: Path, choice: Choice) -> Scan:
    """`--pixels 1x1` sums all photons, whatever the markers say."""
    return _read_tags(path, choice)[0]


def ptu_frames(path: Path, choice: Choice) -> Stack | None:
    """None if it is no image. A frame that was cut short has no dwell in its last rows."""
    whole, image = _read_tags(path, choice._replace(frames=None))
    if image is None:
        return None
    (placed, delay), whole = (
        image,
        whole.replace(notes=tuple(x for x in whole.notes if not x.startswith(SUMMED))),
    )
    numbers = np.unique(placed.line_frame)
    lines = np.asarray(np.searchsorted(placed.line_frame, np.r_[numbers, numbers[-1] + 1]))
    photons = np.searchsorted(placed.line, lines)

    def summed(first: int, stop: int) -> Contents:
        own = slice(photons[first], photons[stop])
        found = Scan.from_photons(placed.row[own], placed.col[own], delay[own], shape=whole.shape)
        passes = np.bincount(placed.line_row[lines[first] : lines[stop]], minlength=whole.rows) / (
            stop - first
        )
        dwell = passes[:, None] * placed.widths / placed.widths.max()
        scan = whole.replace(histograms=found.histograms, dwell=None if np.allclose(dwell, 1) else dwell)
        return Contents(path, {}, "C", photons=scan)

    return Stack(numbers, summed, {"channel": None})


def _read_tags(path: Path, choice: Choice) -> tuple[Scan, _Image | None]:
    choice.refuse(path, "var", "axes")
    if choice.pixels is not None and parse_pixels(choice.pixels) != (1, 1):
        raise InputError(
            f"{path} gives its own image size; drop --pixels, or sum all photons with --pixels 1x1"
        )
    with unlogged("ptufile"), path.open("rb") as handle, optional("ptufile").PtuFile(handle) as file:
        spare = (path.stat().st_size - file.record_offset) // 4 - file.number_records
        if spare < 0:
            raise damaged(path, f"it ends before its {file.number_records:,} records do")
        check_memory(path, _BYTES_A_RECORD * file.number_records)
        source = path, file, file.decode_records(), choice
        scan, image = _read_t3(*source) if file.is_t3 else (_read_t2(*source), None)
        uncounted = f"left out {spare:,} records behind the {file.number_records:,} that the header counts"
        scan = scan.noting(*header.delay_notes(file.tags), *[uncounted] * (spare > 0))
        return with_warnings(scan, *header.fault_warnings(file.tags)), image


def _read_t3(path: Path, file: Any, records: np.ndarray, choice: Choice) -> tuple[Scan, _Image | None]:
    tags, period = file.tags, file.global_resolution
    pulses = header.sync_divider(tags) if header.spans_divided_sync(tags, period) else 1
    axis = TimeAxis(
        _bin_width(path, tags),
        file.number_bins_max,
        period if period > 0 else math.inf,
        pulses,
        header.acquisition_offset(tags),
    )
    index = np.flatnonzero(records["channel"] >= 0)
    chosen, notes = choose_detector(path, records["channel"][index], choice.channel)
    kept, delay, bins, folded = axis.binned(records["dtime"][index[chosen]])
    index, delay = index[chosen][kept], delay[kept]

    is_point = file.measurement_ndim == 1 or choice.pixels is not None
    raster = None if is_point else _raster(path, file, records["marker"])
    warnings: list[str] = []
    image = None
    if raster is None:
        choice.refuse(path, "frames")
        scan, syncs = one_histogram(delay, bins, axis.width), float(records["time"].max(initial=1))
    else:
        placed = place_photons(path, raster, records["time"], records["marker"], index, choice.frames)
        scan = Scan.from_photons(
            placed.row,
            placed.col,
            delay[placed.kept],
            shape=(raster.rows, raster.cols, bins),
            bin_width=axis.width,
            dwell=placed.dwell,
        )
        notes, warnings, syncs = notes + placed.notes, placed.warnings, placed.pulses
        image = placed, delay[placed.kept]
    if header.sync_divider(tags) > 1 and not tags.get("TTResult_SyncRate"):
        warnings.append(
            f"the sync divider is {header.sync_divider(tags)} but the header gives no laser rate, so the window may "
            "hold several periods; if returns repeat, keep one with --gate A:B"
        )
    warnings += pile_up_warning(scan.histograms.totals().max() / (pulses * syncs)) if syncs >= 100 else ()
    scan = scan.noting(
        *notes, *folded, *header.divider_notes(tags, axis), *_unused_markers(records["marker"], raster)
    )
    return with_warnings(axis.applied(scan), *warnings), image


def _raster(path: Path, file: Any, marker: np.ndarray) -> Raster:
    tags = file.tags
    start, stop, frame = (
        1 << (number - 1) if (number := tags.get(f"ImgHdr_{name}")) in _MARKERS else 0
        for name in ("LineStart", "LineStop", "Frame")
    )
    no_pixels = "so its photons have no pixels; sum them into one histogram with --pixels 1x1"
    if not (marker & start).any():
        raise InputError(
            f"{path} is an image by its header, but no line was marked in it, {no_pixels}, or check the scanner's "
            "marker cables and settings"
        )
    rows = tags.get("ImgHdr_PixY", 0) if file.measurement_ndim == 3 else 1
    cols = tags.get("ImgHdr_PixX", 0)
    if not cols and file.measurement_ndim == 2 and {"ImgHdr_TimePerPixel", "ImgHdr_LineFrequency"} <= {*tags}:
        cols = file.pixels_in_line
    if rows < 1 or cols < 1:
        raise InputError(f"{path} gives no image size in its header, {no_pixels}, or export it as a cube")
    check_memory(path, _BYTES_A_PIXEL * math.prod(full_shape((rows, cols, 1))))
    swing = tags.get("ImgHdr_SinCorrection", 0) / 100
    if not 0 <= swing <= 1:
        raise damaged(path, f"its sinusoidal correction is {swing:.0%} of the mirror's amplitude")
    line_time = cols * tags.get("ImgHdr_TimePerPixel", 0) * 1e-3 / (file.global_resolution or math.inf)
    return Raster(rows, cols, start, stop, frame, file.is_bidirectional, swing, line_time)


def _unused_markers(marker: np.ndarray, raster: Raster | None) -> list[str]:
    used = raster.line_start | raster.line_stop | raster.frame if raster else 0
    marker = marker[marker > 0]
    counts = {number: np.count_nonzero(marker & (1 << (number - 1) & ~used)) for number in _MARKERS}
    listing = ", ".join(f"{count:,} of marker {number}" for number, count in counts.items() if count)
    why = "that the header gives no meaning" if raster else "and made one histogram of all photons"
    return [f"ignored the markers {why} ({listing})"] * bool(listing)


def _read_t2(path: Path, file: Any, records: np.ndarray, choice: Choice) -> Scan:
    """A photon's delay is its time since the last sync."""
    choice.refuse(path, "frames")
    tags, width = file.tags, _bin_width(path, file.tags, "MeasDesc_GlobalResolution")
    if tags["TTResultFormat_TTTRRecType"] == _PICOHARP_T2:
        is_sync = records["channel"] == 0
    else:
        is_sync = file.read_records() >> 25 == _SYNC_BITS
    syncs = records["time"][is_sync].astype(np.int64)
    ticks = float(np.median(np.diff(syncs))) if syncs.size > 2 else 0.0
    if ticks <= 0 or np.median(abs(np.diff(syncs) - ticks)) > _JITTER * ticks:
        raise InputError(
            f"{path} was recorded in T2 mode with no regular sync, so its photons have no time of flight; record in "
            "T3 mode, or with the laser's trigger on the sync input"
        )
    photons = records[(records["channel"] >= 0) & ~is_sync & (records["time"] >= syncs[0])]
    chosen, notes = choose_detector(path, photons["channel"], choice.channel)
    time, period = photons["time"][chosen].astype(np.int64), ticks * width
    rate = tags.get("TTResult_SyncRate", 0)
    pulses = header.sync_divider(tags) if rate <= 0 or header.spans_divided_sync(tags, period) else 1
    # The rate in the header does not vary with the recording's jitter.
    if math.isclose(period * rate, pulses, rel_tol=1e-3):
        period = pulses / rate
    axis = TimeAxis(width, 2**62, period, pulses)
    _, delay, bins, folded = axis.binned(time - syncs[np.searchsorted(syncs, time, "right") - 1])
    scan = with_warnings(one_histogram(delay, bins, width), *pile_up_warning(time.size / syncs.size / pulses))
    return scan.noting(
        "T2 records: times count from the last sync",
        *notes,
        *folded,
        *header.divider_notes(tags, axis),
        *_unused_markers(records["marker"], None),
    )


def _bin_width(path: Path, tags: Header, name: str = "MeasDesc_Resolution") -> float:
    if not 0 < (width := tags.get(name, 0)) < math.inf:
        raise damaged(path, f"its header gives no bin width in {name}")
    return width
