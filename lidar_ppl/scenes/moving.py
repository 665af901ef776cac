"""Simulated sequences of frames."""

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.layered import histograms


def crossing(
    size: int = 48,
    frames: int = 30,
    signal: float = 0.5,
    background: float = 3.0,
    sideways: float = 1.0,
    radial: float = 1.5,
    pan: float = 0.0,
    seed: int = 0,
) -> tuple[list[Scan], dict[str, np.ndarray]]:
    """Frames of a yard under the sky, in 192 bins. A cart crosses it, and a sign is taken away after half the frames.

    Args:
        size: Pixels along each side.
        frames: Their number.
        signal, background: Mean photons in a pixel of one frame.
        sideways: The cart's speed across the image, in pixels a frame. It turns round at the borders.
        radial: Its speed away from the sensor, in bins a frame. It turns round too.
        pan: The speed of the whole view across the image, in pixels a frame.
        seed: Of the photons.

    Returns:
        The frames, and the true `presence`, `depth_bin` and `moving` on (frame, row, col).
    """
    size, frames = checks.whole(8)("size", size), checks.whole(1)("frames", frames)
    time, row, col = np.ogrid[:frames, :size, :size]
    y, x = row / size, (col + pan * time) / size
    depth = np.where(y < 0.25, np.nan, np.minimum(170 + 8 * np.sin(5 * x), 170 - 170 * (y - 0.75)))
    depth = np.where((abs(x % 1 - 0.8) < 0.03) & (y < 0.8), 140, depth)
    depth = np.where((abs(x - 0.25) < 0.14) & (abs(y - 0.14) < 0.1) & (time < frames / 2), 100, depth)

    def to_and_fro(way: np.ndarray, span: float) -> np.ndarray:
        return span - abs(way % (2 * span) - span)

    lag = col - 0.15 * size - to_and_fro(sideways * time, 0.7 * size)
    cart = (abs(lag) < 0.15 * size) & (abs(y - 0.55) < 0.12)
    depth = np.where(cart, 30 + 0.4 * lag + to_and_fro(radial * time + 80 * (radial < 0), 80), depth)
    there = np.isfinite(depth)
    light = signal * there * np.where(cart, 0.9, 1 + 0.3 * np.sin(9 * x + 4 * y))
    like = Scan.blank((size, size, 192), irf=Response.gaussian(3.0), bin_width="200ps")
    scans = [
        histograms(
            like, np.nan_to_num(depth[t, ..., None]), light[t, ..., None], background, seed * frames + t
        )[0]
        for t in range(frames)
    ]
    return scans, {"presence": there, "depth_bin": depth, "moving": cart}
