"""One band, at most one surface a pixel, and much sunlight."""

from pathlib import Path

import jax
import numpy as np

from lidar_ppl._util import checks
from lidar_ppl.io.reading import read
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.parts import Truth, grid, spad_response


def courtyard(
    size: tuple[int, int] = (128, 128),
    bins: int = 1024,
    signal: float = 3,
    background: float = 30,
    seed: int = 0,
) -> tuple[Scan, Truth]:
    """A house, a ball, a lamp post and a distant kite under an empty daylit sky.

    Args:
        signal: Mean photons from a surface.
        background: Mean photons of sunlight in a pixel.
        size: The image's rows and columns.
        bins: The window's length.
        seed: Of the random numbers. The same seed gives the same draws.

    Returns:
        The scan, and the true `presence`, `depth_bin`, `signal` and `background`.
    """
    signal, background = (
        checks.number(0, 1e9)("signal", signal),
        checks.number(0, 1e9)("background", background),
    )
    bins, seed = checks.whole(16, 2**20)("bins", bins), checks.whole(0)("the seed", seed)
    like = Scan.blank((*size, bins), irf=spad_response(max(1.0, bins / 256)), bin_width=40e-9 / bins)
    y, x = grid(size)
    bulge = np.sqrt((1 - ((x - 0.66) ** 2 + (y - 0.72) ** 2) / 0.15**2).clip(0))
    house = (abs(x - 0.3) < 0.22) & (y > 0.2 + 0.8 * abs(x - 0.3)) & (y < 0.8)
    window = (abs(abs(x - 0.3) - 0.1) < 0.05) & (abs(y - 0.48) < 0.07)
    lamp = (abs(x - 0.88) < 0.013) & (y > 0.3) & (y < 0.93) | (np.hypot(x - 0.88, y - 0.28) < 0.045)
    things = [  # where, depth as a share of the window, albedo; later ones stand in front
        (abs(x - 0.68) + 0.7 * abs(y - 0.14) < 0.06, 0.85, 1.0),
        (y > 0.68, 0.7 - 1.3 * (y - 0.68), 0.6),
        (house, 0.5 + 0.12 * x, 0.9),
        (window, 0.55 + 0.12 * x, 0.5),
        (bulge > 0, 0.44 - 0.07 * bulge, 0.5 + 0.7 * bulge),
        (lamp, 0.36, 1.1),
    ]
    depth, albedo = np.full(size, np.nan), np.zeros(size)
    for where, distance, brightness in things:
        depth, albedo = np.where(where, distance * bins, depth), np.where(where, brightness, albedo)
    return illuminate(like, depth, albedo, 1.1 - 0.3 * y + 0.4 * albedo, signal, background, seed)


def bust(photons: float = 30, sbr: float = 0.29, seed: int = 0) -> tuple[Scan, Truth]:
    """A stand-in for the detection papers' head: 200 × 200 pixels and 2700 bins of 2 ps, with a dim rim.

    Args:
        photons: The mean over all pixels.
        sbr: A surface's mean signal over the mean background.
        seed: Of the random numbers. The same seed gives the same draws.
    """
    like = Scan.blank((200, 200, 2700), irf=spad_response(11), bin_width="2ps")
    y, x = grid((200, 200))
    parts = [(0.42, 0.27, 0.31), (0.9, 0.17, 0.45), (0.5, 0.04, 0.07)]  # skull, neck, nose: middle, half-axes
    skull, neck, nose = (
        np.sqrt((1 - ((x - 0.5) / a) ** 2 - ((y - at) / b) ** 2).clip(0)) for at, a, b in parts
    )
    facing = np.where(skull > 0, skull, neck)
    depth = np.where(
        facing > 0, 1500 - 150 * neck * (skull == 0) - (100 + 300 * skull) * (skull > 0) - 70 * nose, np.nan
    )
    albedo = (facing > 0) * (0.15 + facing**2)
    background = photons / (1 + sbr * np.mean(facing > 0))
    return illuminate(like, depth, albedo, 1 + facing * (1.3 - x), sbr * background, background, seed)


def measured_head(path: Path) -> tuple[Scan, Truth]:
    """Heriot-Watt University's head (docs/data.md). It has no truth, so two regions are model-labelled.

    `presence` lies well inside the head and `empty` well clear of it; the rim is in neither.
    """
    y, x = grid((200, 200))
    inside = (np.hypot((x - 0.47) / 0.24, (y - 0.5) / 0.29) < 1) | (abs(x - 0.45) < 0.14) & (y > 0.5)
    clear = (x < 0.1) | (x > 0.87) & (y > 0.35) | (y < 0.1) & (x < 0.85)
    return read(path, irf=f"{path}:h", bin_width="2ps"), {"presence": inside, "empty": clear}


def illuminate(
    like: Scan,
    depth: np.ndarray,
    albedo: np.ndarray,
    sunlight: np.ndarray,
    signal: float,
    background: float,
    seed: int,
) -> tuple[Scan, Truth]:
    """Draw photons, with `albedo` scaled to a mean `signal` where it is not zero, and `sunlight` to `background`."""
    presence = albedo > 0
    returned = signal * albedo * presence.sum() / max(albedo.sum(), 1e-9)
    stray = background * sunlight / sunlight.mean()
    scan = draw_photons(jax.random.key(seed), Scene.single(returned, np.nan_to_num(depth), stray), like)
    return scan, {"presence": presence, "depth_bin": depth, "signal": returned, "background": stray}
