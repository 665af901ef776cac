"""The widths and tails that a fit has learned, and the returns that the window cuts, as maps and in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.measurement.scan import Scan

SHAPE_NAMES = "width_bin", "tail_share", "tail_length_bin"


def spread_maps(spread: Spread, scan: Scan, prefix: str = "") -> dict[str, np.ndarray]:
    """Return the maps, with lengths in the input's bins."""
    scales = scan.stride, 1, scan.stride
    return {
        prefix + name: np.asarray(x * scale, np.float32)
        for name, x, scale in zip(SHAPE_NAMES, spread, scales, strict=True)
    }


def spread_of(maps: Mapping[str, np.ndarray], scan: Scan, prefix: str = "") -> Spread | None:
    """Return the spread that the maps hold, on (row, col, return), or None if no return has any."""
    if prefix + SHAPE_NAMES[0] not in maps:
        return None
    width, share, length = (np.nan_to_num(np.atleast_3d(maps[prefix + name])) for name in SHAPE_NAMES)
    spread = Spread(width / scan.stride, share, length / scan.stride)
    return spread if spread.is_any() else None


def with_shapes_of(params: Mapping[str, Any], scene: Scene, scan: Scan) -> Scene:
    """Return the scene with the widths and tails that `params` hold, which have the names and units of the maps."""
    if not any(name in params for name in SHAPE_NAMES):
        return scene
    width, share, length = (params.get(name, 0.0) for name in SHAPE_NAMES)
    return scene.with_spread(width / scan.stride, share, length / scan.stride)


def shape_lines(
    spread: Spread, cut: np.ndarray, found: Bool[np.ndarray, "..."], footprint: float | None, scan: Scan
) -> tuple[tuple[str, str], ...]:
    """Return a labelled line for each term that some of the returns that were `found` have."""
    (width, share, length), lines = (x[found] for x in spread), []

    def counted(chosen: np.ndarray) -> str:
        return f"{chosen.sum():,} of {chosen.size:,} returns"

    def metres(bins: np.ndarray) -> str:
        return f"{np.median(bins) * scan.stride * scan.metres_per_bin:.2g} m"

    if (wide := width > 0).any():
        words = f"{counted(wide)} are wider than the response, typically by {metres(width[wide])} rms"
        if footprint:
            words += f"; the slope predicts widths, by a footprint with a standard deviation of {footprint:.2g} pixels"
        lines.append(("Widths", words))
    if (tailed := share > 0).any():
        words = (
            f"{counted(tailed)} have a tail, typically with {np.median(share[tailed]):.0%} of their photons and a mean "
            f"length of {metres(length[tailed])}; their depth is where it begins"
        )
        lines.append(("Tails", words))
    if (outside := cut[found]).any():
        words = (
            f"{counted(outside)} may come from outside the window, so their depths and signals are extrapolated from "
            "the response's shape; a wider gate would measure them"
        )
        lines.append(("Cut off", words))
    return tuple(lines)
