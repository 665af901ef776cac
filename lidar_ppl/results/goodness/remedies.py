"""What each finding advises. None of it is already in use."""

import numpy as np

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.calibration.background import FEWEST_PIXELS, SHARED_BACKGROUND
from lidar_ppl.measurement.scan import Scan


def for_second_surface(scene: Scene, layered: bool, layers_would_help: bool) -> str:
    gate = "keep one with --gate A:B"
    if layers_would_help:
        return f"fit both with --model layers, or {gate}"
    is_full = layered and np.asarray(scene.signal).any(2).all(-1).any()
    return f"allow more returns in a pixel, or {gate}" if is_full else gate


def for_response(scan: Scan) -> str:
    measure = (
        "unless each pixel spans a range of depths, measure the response again and give it with --irf FILE"
    )
    response = scan.require_response()
    is_estimated = response.doubt is not None or any("estimated from the scene" in x for x in response.notes)
    return measure if is_estimated else f"{measure}, or learn it with --irf auto"


def for_pile_up(scan: Scan) -> str:
    if "pile-up" in scan.corrected and not scan.learned_pulses:
        return "check the number of pulses, and the dead time of a free-running detector"
    return "give the pulses in a pixel with --pulses N, and add --dead-time for a free-running detector"


def for_background(scan: Scan) -> str:
    gate = "leave it out with --gate A:B"
    pixels, settled = scan.rows * scan.cols, scan.settled
    is_learned = (
        "learn background" in settled
        or SHARED_BACKGROUND in settled
        or (pixels >= FEWEST_PIXELS and "flat background" not in settled)
    )
    if scan.background_shape is None and not is_learned:
        return f"learn it with --background-shape learn, or {gate}"
    return f"fit parts of the image one by one with --crop, or {gate}" if pixels > 1 else gate


def for_too_few_photons(scan: Scan) -> str:
    grid = scan.pixel_grid()
    side = round(max(grid.rows.step, grid.cols.step)) if grid.merged else 1
    return f"record more photons, or pool them with --bin-pixels {2 * side}"
