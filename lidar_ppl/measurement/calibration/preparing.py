"""What is learned of the instrument before any model sees a scan."""

from collections.abc import Mapping
from typing import Any

from lidar_ppl.measurement.calibration.background import FEWEST_PIXELS, learn_background_shape
from lidar_ppl.measurement.calibration.pixels import without_faulty_pixels
from lidar_ppl.measurement.calibration.refining import with_refined_response
from lidar_ppl.measurement.scan import Scan


def screened(scan: Scan) -> Scan:
    return (
        scan
        if "mask" in scan.settled
        else without_faulty_pixels(scan).replace(settled=(*scan.settled, "mask"))
    )


def prepared(scan: Scan, settings: Mapping[str, Any]) -> Scan:
    """Without faulty pixels, with a refined response, and with the background's shape unless `settings` fix it."""
    scan = with_refined_response(screened(scan))
    open_question = (
        settings.get("background_photons", 0) is None
        and settings.get("ambient", True)
        and scan.rows * scan.cols >= FEWEST_PIXELS
        and "flat background" not in scan.settled
    )
    if scan.background_shape is not None or not (open_question or "learn background" in scan.settled):
        return scan
    if (shape := learn_background_shape(scan)) is None:
        return scan
    return scan.replace(background_shape=shape).noting(
        f"the background is not flat: it runs from {shape.min():.2g} to {shape.max():.2g} times its mean, and peaks "
        f"at bin {scan.start + scan.stride * shape.argmax()} (--background-shape flat changes that)"
    )
