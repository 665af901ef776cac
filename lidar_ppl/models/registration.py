"""Finds a small shift between the camera and the lidar, from their edges and from their brightness."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lidar_ppl.measurement.guide import at_pixels, factors, shifted
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.guide_image import contrast, in_usual_steps

_REACH = 3  # of the scan's pixels
_MOST_PIXELS = 512  # of the guide's along a side, that are compared
_SURE = 6.0  # standard deviations, which the best shift must gain over none
Images = Float[np.ndarray, "3 row col"]


def find_shift(scan: Scan, maps: Mapping[str, np.ndarray]) -> tuple[int, int]:
    """The guide's pixels by which to move it down and across, from the `maps` of a first fit. None without need."""
    assert scan.guide is not None
    sides = factors(scan.guide, scan.shape)
    middle = tuple(
        slice(first := max(length - _MOST_PIXELS // side, 0) // 2, length - first)
        for length, side in zip(scan.shape, sides, strict=False)
    )
    seen = _standard(_lidar(scan, maps)[:, *middle])
    guide = scan.guide[
        tuple(slice(x.start * side, x.stop * side) for x, side in zip(middle, sides, strict=True))
    ]
    scores: dict[tuple[int, int], float] = {}

    def score(shift: tuple[int, int]) -> float:
        if shift not in scores:
            down, across, light = (seen * _standard(_camera(shifted(guide, *shift), seen.shape[1:]))).sum(
                (1, 2)
            )
            scores[shift] = float(max(down + across, 0) / np.sqrt(2) + abs(light)) / np.sqrt(seen[0].size)
        return scores[shift]

    reach = range(-_REACH, _REACH + 1)
    best = max(((i * sides[0], j * sides[1]) for i, j in product(reach, reach)), key=score)
    while True:
        better = max(((best[0] + i, best[1] + j) for i, j in product((0, -1, 1), repeat=2)), key=score)
        if better == best:
            break
        best = better
    # Near the peak the scores of two shifts share their noise, and a small gain is real.
    gain, clear = score(best) - score((0, 0)), score(best) > 2 * _SURE
    return best if clear and gain > min(_SURE, 0.02 * score(best)) else (0, 0)


def _lidar(scan: Scan, maps: Mapping[str, np.ndarray]) -> Images:
    """Jumps down and across, and the photons."""
    width, dwell = scan.stride * scan.require_response().fwhm, scan.exposure()
    depth = np.where(maps["detected"], maps["depth_bin"], -1e9)
    jumps = (abs(np.diff(depth, axis=axis, append=np.nan)) > 2 * width for axis in (0, 1))
    return np.stack([*jumps, np.sqrt(scan.pixel_photons() / np.where(dwell > 0, dwell, np.nan))])


def _camera(guide: np.ndarray, size: tuple[int, ...]) -> Images:
    scaled = in_usual_steps(at_pixels(guide, size))
    return np.stack([contrast(scaled, 1, 0), contrast(scaled, 0, 1), scaled.mean(-1)])


def _standard(images: Images) -> Images:
    """Only the detail, since two smooth images agree by chance. It has unit variance, and is zero where unknown."""
    known, values = np.isfinite(images), np.nan_to_num(images)
    smooth, weight = (ndimage.uniform_filter(1.0 * x, (1, 5, 5)) for x in (values, known))
    detail = known * (values - smooth / weight.clip(1e-9))
    return detail / (detail.std((1, 2), keepdims=True) + 1e-6)
