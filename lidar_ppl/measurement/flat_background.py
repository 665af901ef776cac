"""Prepares a profile for the models that take its background as flat over the whole window.

A profile's window may reach beyond what some of its segments recorded. To such a model, the background of those
segments would look like a layer, so it gets a narrower window, and loses the segments that still fall short of that.
"""

import numpy as np

from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.scan import Scan

_MOST_MISSING = 0.03  # the share of the window that a segment may have left unrecorded
_SAMPLES = 200  # heights in each segment's window, at which that share is measured


def within_recorded(scan: Scan) -> Scan:
    """Return the scan with only the bins and the segments in which the background was recorded throughout."""
    profile = scan.profile
    if profile is None or profile.recorded is None or profile.common_bins is None:
        return scan
    end = scan.start + scan.stride * scan.bins
    first, stop = max(profile.common_bins[0], scan.start), min(profile.common_bins[1], end)
    if stop - first <= 2 * scan.stride:
        first, stop = scan.start, end
    step = scan.metres_per_bin / scan.stride
    missing = 1 - profile.is_recorded(
        profile.top[:, None] - step * np.linspace(first, stop - 1, _SAMPLES)
    ).mean(1)
    notes = list(scan.notes)
    if (first, stop) != (scan.start, end):
        scan = scan.gate(first, stop)
        notes.append(
            f"kept the {step * (stop - first):.1f} m of the window that nearly all segments recorded"
        )
    if (short := (missing > _MOST_MISSING) & (scan.exposure()[0] > 0)).any():
        scan = without_pixels(scan, short[None])
        scan = scan.replace(profile=profile.replace(bin=np.where(short[profile.column], -1, profile.bin)))
        notes.append(
            f"left out {short.sum():,} segments that recorded only part of the window, since this model takes the "
            "background as flat; the model terrain can use them"
        )
    return scan.replace(notes=tuple(notes))
