"""When the pulse left the sensor: given, or found from a reference pulse."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.cleaning import clean, full_width
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import parse_span, parse_time


def is_span(given: Any) -> bool:
    return isinstance(given, tuple) or (isinstance(given, str) and ":" in given)


def with_time_zero(scan: Scan, given: Any) -> Scan:
    """Distances count from there. `correct` lists the forms that it takes. Depths stay on the input's axis."""
    width = scan.require_bin_width() / scan.stride
    if isinstance(given, numbers.Real):
        zero = checks.number()("time zero", given)
    elif is_span(given):
        first, end = scan.start, scan.start + scan.stride * scan.bins
        low, high = map(scan.input_bin, parse_span(given, "the reference pulse's span"), (first, end))
        if not first <= low < high <= end:
            raise InputError(
                f"the reference pulse cannot lie in bins {low}:{high}; choose within {first}:{end}"
            )
        part = scan.gate(low, high)
        zero = _pulse_position(part.pooled(), part)
    elif isinstance(given, str):
        zero = parse_time(given, "time zero, which is neither a bin, a span nor a file,") / width
    else:
        curve = np.squeeze(given)
        if curve.ndim != 1 or curve.dtype.kind not in "iuf" or not np.isfinite(curve).all():
            raise InputError(
                f"the reference pulse is {curve.dtype} of shape {np.shape(given)}; give one finite histogram that "
                "starts at the scan's first bin"
            )
        zero = _pulse_position(curve, scan)
    return scan.replace(acquisition_offset=-zero * width).noting(
        f"distances count from time zero, at bin {zero:.2f}"
    )


def _pulse_position(counts: np.ndarray, scan: Scan) -> float:
    """On the input's axis, marked as a return's depth is."""
    pulse = counts - np.median(counts)
    response = scan.response.aligned()[0] if scan.response else None
    if pulse.max() > 5 * np.sqrt(abs(np.median(counts)) + (counts.dtype.kind != "f")):
        response = response or Response.gaussian(full_width(clean(counts * 1.0)[0]))
        (position,), _ = best_matches(pulse[None], response.values[0], response.peak)
        return float(scan.start + scan.stride * (position + response.offset))
    raise InputError("no reference pulse stands above the noise for --time-zero; check its span or its file")


def best_matches(
    counts: Float[np.ndarray, "histogram bin"], kernel: Float[np.ndarray, "lag"], peak: int
) -> tuple[Float[np.ndarray, "histogram"], Float[np.ndarray, "histogram"]]:
    """Where the kernel's `peak` falls when it correlates best with each histogram, between bins; and how well."""
    bins = counts.shape[1]
    size = fft.next_fast_len(bins + kernel.size + 2, real=True)
    scores = fft.irfft(fft.rfft(counts, size) * fft.rfft(kernel, size).conj(), size)
    scores = np.roll(scores, peak + 1, 1)[:, : bins + 2]
    best = scores[:, 1:-1].argmax(1)
    early, top, late = (scores[np.arange(len(counts)), best + step] for step in range(3))
    return best + ((late - early) / (2 * (2 * top - early - late)).clip(1e-12)).clip(-0.5, 0.5), top
