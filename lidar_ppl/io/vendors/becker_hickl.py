"""Becker & Hickl's .sdt files, through `sdtfile`."""

import io
import math
import struct
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.arrays.recordings import (
    Choice,
    Curve,
    choose_curve,
    recorded_within,
    saturation_warning,
    whole_bins,
    with_warnings,
)
from lidar_ppl.io.arrays.variables import check_memory, damaged, some_of, unlogged
from lidar_ppl.measurement.scan import Scan

# The second and the first hexadecimal digit of a block's type: what it holds, and how it came about.
_DECAY, _PAGE, _IMAGE, _WIDE_FIELD_IMAGE = 0x00, 0x10, 0x60, 0xB0
_CALCULATED, _SIMULATED, _MOMENTS = 4, 5, (10, 11)
_COMPRESSED = 0x1000
_MANY_BLOCKS = 0x7FFF  # their number is then in a wider field
_FIFO_IMAGE_MODE = 13
_FIFO_OVERFLOW_STATUS, _FIFO_OVERRUN_FLAG, _REVERSED_FLAG, _ZOOM_ON = 0x400, 0x10, 0x4, 0x10
_SAME_PERIOD = 0.05  # the TAC's scale is analogue, and the sync rate one reading of a rate meter


def read_sdt(path: Path, choice: Choice) -> Scan:
    """Each block of decays is a channel, and so is each image of a block that routes several detectors."""
    choice.refuse(path, "var", "frames", "axes", "pixels")
    curves, settings, others = [], {}, []
    with unlogged("sdtfile"), path.open("rb") as handle:
        check_memory(path, _claimed_bytes(path, handle))
        with _opened(path, handle) as file:
            for at, block in enumerate(file.block_headers):
                kind, info = int(block.block_type), file.measure_info[block.meas_desc_block_no]
                if kind & 0xF0 not in (_DECAY, _PAGE, _IMAGE, _WIDE_FIELD_IMAGE) or kind & 0xF in _MOMENTS:
                    others.append(str(at))
                    continue
                name, time = f"block {at}", file.times[at]
                width = float(time[1]) if time.size > 1 and 0 < time[1] < 1 else None
                notes = (f"{name} was calculated, and not measured",) * (
                    kind & 0xF in (_CALCULATED, _SIMULATED)
                )
                curves += [Curve(part, width, name, notes=notes) for part in _parts(file.data[at], info)]
                settings[name] = info
    curve = choose_curve(path, curves, choice)
    info = settings[curve.name]
    scan = _within_limits(_in_photons(curve, int(_field(info, "incr"))).as_scan(), info)
    skipped = f"passed over the blocks that hold no decays: {some_of(others)}"
    scan = scan.noting(*[skipped] * bool(others), *_axis_notes(info))
    return with_warnings(scan, *saturation_warning(curve.values), *_faults(scan, info))


def _opened(path: Path, handle: BinaryIO) -> Any:
    try:
        return optional("sdtfile").SdtFile(handle)
    except NotImplementedError as error:
        raise InputError(
            f"{path} is a kind of Becker & Hickl file that is not read ({error}); load it in SPCM, and save it as "
            "setup and data, or as ASCII"
        ) from error


def _claimed_bytes(path: Path, handle: BinaryIO) -> int:
    """The library unpacks every block at once, and takes a short one for a whole one."""
    offset, blocks, many = struct.unpack("<14xIh14xI4x", handle.read(42))
    total, size = 0, path.stat().st_size
    for left in reversed(range(many if blocks == _MANY_BLOCKS else blocks)):
        handle.seek(offset)
        if len(fields := handle.read(22)) < 22:
            raise damaged(path, "it ends before its last block")
        start, following, kind, length = struct.unpack("<2xIIH6xI", fields)
        if (left and following <= offset) or (not kind & _COMPRESSED and start + length > size):
            raise damaged(path, "it ends within a block")
        if kind & _COMPRESSED:
            handle.seek(start)
            with zipfile.ZipFile(io.BytesIO(handle.read(min(following, size) - start))) as archive:
                length = max(length, archive.filelist[0].file_size)
        offset, total = following, total + length
    handle.seek(0)
    return total


def _field(info: Any, *names: str) -> float:
    """Zero for one that the file's version lacks."""
    for name in names:
        if name not in info.dtype.names:
            return 0
        info = info[name]
    return value if math.isfinite(value := np.ravel(info)[0].item()) else 0


def _parts(counts: np.ndarray, info: Any) -> np.ndarray:
    rows, cols = int(_field(info, "image_y")), int(_field(info, "image_x"))
    # The library tries the size of the other scan modes first, which is stale in this one.
    is_fifo_image = _field(info, "meas_mode") == _FIFO_IMAGE_MODE and counts.ndim > 2 and min(rows, cols) > 0
    if is_fifo_image and math.prod(counts.shape[:-1]) % (rows * cols) == 0:
        return counts.reshape(-1, rows, cols, counts.shape[-1])
    return np.atleast_2d(counts) if counts.ndim < 3 else counts.reshape(-1, *counts.shape[-3:])


def _in_photons(curve: Curve, increment: int) -> Curve:
    """The module adds the count increment for each photon. Histograms that software built from time tags do not."""
    if increment <= 1:
        return curve
    filled = curve.values[curve.values > 0]
    if (filled[filled != np.iinfo(np.uint16).max] % increment).any():
        note = f"the counts are no multiples of the count increment of {increment}, and were taken as photons"
        return curve._replace(notes=(*curve.notes, note))
    note = f"divided the counts by the count increment of {increment}, which each photon added"
    return curve._replace(values=curve.values // increment, notes=(*curve.notes, note))


def _within_limits(scan: Scan, info: Any) -> Scan:
    """The TAC's limits are percentages of the window, which the memory may hold in either direction."""
    low, high = (_field(info, name) / 100 for name in ("tac_ll", "tac_lh"))
    for first, stop in ((low, high), (1 - high, 1 - low)) if 0 <= low < high <= 1 else ():
        ends = math.floor(first * scan.bins + 1e-3), whole_bins(stop * scan.bins)
        if (limited := recorded_within(scan, *ends, "outside the TAC's limits")) is not scan:
            scan = limited
            break
    # A window longer than the sync's period fills for one period only, at a place that the cables decide.
    period, filled = _laser_period(scan, info) * max(1, _field(info, "syn_fd")), np.flatnonzero(scan.pooled())
    is_longer = period < (1 - _SAME_PERIOD) * np.count_nonzero(scan.relative_background())
    if is_longer and filled.size and math.isclose(np.ptp(filled) + 1, period, rel_tol=_SAME_PERIOD):
        return recorded_within(scan, filled[0], filled[-1] + 1, "outside the sync's period")
    return scan


def _laser_period(scan: Scan, info: Any) -> float:
    """In bins."""
    rate = _field(info, "StopInfo", "max_sync_rate")
    return 1 / (rate * scan.bin_width) if rate > 0 and scan.bin_width else math.inf


def _axis_notes(info: Any) -> list[str]:
    notes = []
    if offset := _field(info, "tac_of"):
        notes.append(
            f"the TAC offset of {offset:.3g}% moves the window; the file does not fix its distance from the sync, "
            "so that belongs in --range-offset"
        )
    if int(_field(info, "dig_flags")) & _REVERSED_FLAG:
        notes.append(
            "the instrument's software reversed the time axis; if returns rise slowly, add --reversed"
        )
    return notes


def _faults(scan: Scan, info: Any) -> list[str]:
    warnings = []
    if (
        int(_field(info, "StopInfo", "status")) & _FIFO_OVERFLOW_STATUS
        or int(_field(info, "StopInfo", "flags")) & _FIFO_OVERRUN_FLAG
        or _field(info, "FCSInfo", "overruns")
    ):
        warnings.append(
            "the instrument reported a FIFO overrun: photons were lost; lower the count rate, and measure again"
        )
    if (divider := _field(info, "syn_fd")) > 1 and scan.bins > (1 + _SAME_PERIOD) * _laser_period(scan, info):
        warnings.append(
            f"the sync divider is {divider} and the window is longer than the laser's period of "
            f"{_laser_period(scan, info):.0f} bins, so returns repeat; keep one period with --gate A:B"
        )
    if int(_field(info, "adc_zoom")) & _ZOOM_ON:
        warnings.append(
            "the ADC zoom was on, so the bins may be narrower than the TAC's range implies; give --bin-width"
        )
    return warnings
