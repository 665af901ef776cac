"""What is learned of the instrument before any model sees a scan."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lidar_ppl.measurement.calibration.background import (
    FEWEST_PIXELS,
    SHARED_BACKGROUND,
    learn_background_shape,
)
from lidar_ppl.measurement.calibration.pixels import without_faulty_pixels
from lidar_ppl.measurement.calibration.pulses import with_learned_pulses
from lidar_ppl.measurement.calibration.refining import with_refined_response
from lidar_ppl.measurement.calibration.stray import with_stray_light
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.pile_up import cut_short
from lidar_ppl.measurement.scan import IDEAL, Scan

_FOGGY = 2.0  # Where the background is so many times its median, it counts as fog.


def screened(scan: Scan) -> Scan:
    """Return Poisson counts, without the faulty pixels."""
    scan = scan.without_pile_up()
    return (
        scan
        if "mask" in scan.settled
        else without_faulty_pixels(scan).replace(settled=(*scan.settled, "mask"))
    )


def with_detector_learned(scan: Scan) -> Scan:
    """Return the scan with the detector that its photons show. Hot pixels go first, since they would hide it."""
    if scan.range_calibration:  # Its range walk holds the pile-up already.
        return scan
    return scan if scan.detector or IDEAL in scan.settled else with_learned_pulses(screened(scan))


def prepared(scan: Scan, settings: Mapping[str, Any]) -> Scan:
    """Return the scan without faulty pixels, and with its learned response, background's shape and stray light.

    The last two are not learned if the model's `settings` fix its background.
    """
    given = screened(scan)
    scan = _refined(given)
    open_question = (
        settings.get("background_photons", 0) is None
        and settings.get("ambient", True)
        and scan.rows * scan.cols >= FEWEST_PIXELS
        and "flat background" not in scan.settled
    )
    if not (open_question or "learn background" in scan.settled):
        return scan
    if SHARED_BACKGROUND not in scan.settled:
        scan = _with_background_shape(scan)
        level = scan.relative_background()
        clear = (level > 0) & (level < _FOGGY * np.median(level[level > 0]))
        if scan.response is not given.response and (level[~clear] > 0).any():
            # Fog under a return makes it look wider, so the response is learned again from the returns outside it.
            outside = given.edit(given.bins, lambda x: (x.bin, x.photons * clear[x.bin])).replace(
                recorded=clear
            )
            scan = _with_background_shape(given.replace(response=_refined(outside).response))
    return with_stray_light(scan)


def _refined(scan: Scan) -> Scan:
    """Returns that pile-up has cut short have no say in the response."""
    return scan.replace(response=with_refined_response(without_pixels(scan, cut_short(scan))).response)


def _with_background_shape(scan: Scan) -> Scan:
    if scan.background_shape is not None or (shape := learn_background_shape(scan)) is None:
        return scan
    return scan.replace(background_shape=shape).noting(
        f"the background is not flat: it runs from {shape.min():.2g} to {shape.max():.2g} times its mean, and peaks "
        f"at bin {scan.start + scan.stride * shape.argmax()} (--background-shape flat changes that)"
    )


def as_recorded(scan: Scan, recorded: Scan) -> Scan | None:
    """Return the piled-up counts of `recorded` with all that was learned in `scan`, or None if it has no detector."""
    if not recorded.detector or not np.array_equal(
        scan.relative_background() > 0, recorded.relative_background() > 0
    ):
        return None
    recorded = without_pixels(recorded, scan.exposure() == 0)
    own = "histograms", "detector", "dwell", "dwell_share", "corrected"
    return scan.replace(**{name: getattr(recorded, name) for name in own})
