"""Random scenes, for tuning and testing a model on what it has not seen."""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lidar_ppl._util import checks
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.parts import spad_response

Image = Float[np.ndarray, "row col"]


def random_scene(
    seed: int = 0, size: tuple[int, int] = (48, 48), bins: int = 512, signal: float | None = None
) -> tuple[Scan, dict[str, np.ndarray]]:
    """Boxes, balls, wires and bushes before a wall or the sky, at random slopes, textures and brightnesses.

    Objects differ in brightness by up to two decades. The response, the background, and how far that follows the
    scene's brightness, are random too.

    Args:
        seed: Each gives another scene.
        size: Rows and columns.
        bins: Of the window.
        signal: Mean photons from a surface. By default it is drawn from 0.05 to 1000, evenly in its logarithm.

    Returns:
        The scan, and the true maps `presence`, `depth_bin`, `signal` and `background`.
    """
    rng = np.random.default_rng(checks.whole(0)("the seed", seed))
    drawn, sigma = _log_uniform(rng, 0.05, 1000), bins * _log_uniform(rng, 0.002, 0.008)
    signal = drawn if signal is None else checks.number(0, 1e9, above=True)("signal", signal)
    row, col = np.indices(size, float)
    depth, albedo = _sheet(rng, row, col, bins * rng.uniform(0.6, 0.8), sigma), _texture(rng, size)
    presence = np.full(size, rng.random() < 0.6)
    for _ in range(rng.integers(3, 9)):
        middle, level = rng.uniform(0, size), bins * rng.uniform(0.15, 0.6)
        inside, relief = _solid(rng, row - middle[0], col - middle[1], min(size), sigma)
        own = _sheet(rng, row - middle[0], col - middle[1], level, sigma) + relief
        front = inside & ((own < depth) | ~presence)
        depth, presence = np.where(front, own, depth), presence | inside
        albedo = np.where(front, _log_uniform(rng, 0.1, 10) * _texture(rng, size), albedo)
    depth, shade = depth.clip(4 * sigma, bins - 1 - 4 * sigma), albedo / albedo[presence].mean()
    # At least a fifth of the counts under a mean return's peak are its own.
    level = min(signal / _log_uniform(rng, 0.02, 3), signal * bins / sigma)
    background = level * np.where(presence, shade, 1) ** rng.choice([0, 0.5, 1])
    truth = {
        "presence": presence,
        "depth_bin": depth,
        "signal": presence * signal * shade,
        "background": background,
    }
    like = Scan.blank((*size, bins), irf=spad_response(sigma), bin_width="50ps")
    scene = Scene.single(truth["signal"], depth, background)
    return draw_photons(jax.random.key(seed), scene, like), truth


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sheet(rng: np.random.Generator, row: Image, col: Image, level: float, sigma: float) -> Image:
    down, across = rng.normal(0, sigma * _log_uniform(rng, 0.03, 1), 2)
    return level + down * row + across * col


def _texture(rng: np.random.Generator, size: tuple[int, int]) -> Image:
    noise = ndimage.gaussian_filter(rng.normal(size=size), _log_uniform(rng, 0.5, 5))
    return np.exp(rng.uniform(0, 0.4) * noise / (noise.std() + 1e-12))


def _solid(
    rng: np.random.Generator, row: Image, col: Image, side: int, sigma: float
) -> tuple[Bool[np.ndarray, "row col"], Image | float]:
    """Its outline around the origin, and its relief."""
    angle, (long, wide) = rng.uniform(0, np.pi), side * rng.uniform(0.08, 0.3, 2) + 1
    along, across = row * np.cos(angle) + col * np.sin(angle), col * np.cos(angle) - row * np.sin(angle)
    kind = rng.choice(["box", "ball", "wire", "bush"], p=[0.4, 0.3, 0.2, 0.1])
    if kind == "wire":
        return abs(across) < rng.uniform(0.5, 1.2), 0.0
    if kind == "box":
        return (abs(along) < long) & (abs(across) < wide), 0.0
    bulge = 1 - (along / long) ** 2 - (across / wide) ** 2
    if kind == "ball":
        return bulge > 0, -sigma * rng.uniform(2, 10) * np.sqrt(bulge.clip(0))
    return bulge > 0, rng.normal(0, sigma * _log_uniform(rng, 0.5, 5), row.shape)
