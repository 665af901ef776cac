"""Several returns in a pixel, and a range-gated camera."""

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.parts import Truth, grid, spad_response


def histograms(
    like: Scan, depth: ArrayLike, signal: ArrayLike, background: ArrayLike, seed: int = 0
) -> tuple[Scan, Truth]:
    """Returns whose `depth` and `signal` broadcast to (row, col, layer). A signal of zero is no return.

    Args:
        like: A scan with the shape and the instrument.
        background: Photons over the whole window.
        seed: Of the random numbers. The same seed gives the same draws.
    """
    size = like.rows, like.cols
    depth, signal, _ = np.broadcast_arrays(depth, signal, np.zeros((*size, 1)))
    scene = Scene(1.0 * signal[:, :, None], 1.0 * depth, np.full((*size, 1), background))  # type: ignore[arg-type]
    truth = {"n_returns": np.sum(signal > 0, -1), "return_bin": np.sort(np.where(signal > 0, depth, np.nan))}
    return draw_photons(jax.random.key(seed), scene, like), truth


def fence(seed: int = 0) -> tuple[Scan, Truth]:
    """A slatted fence before a bush and a wall: 64 × 64 histograms, with about 40 photons in a return.

    Args:
        seed: Of the random numbers. The same seed gives the same draws.
    """
    y, x = grid((64, 64))
    bush = (1 - ((x - 0.45) / 0.3) ** 2 - ((y - 0.7) / 0.45) ** 2).clip(0)
    depth = np.dstack([300 + 120 * x, 820 - 200 * np.sqrt(bush), 1150 - 60 * x])
    signal = np.dstack([30 * (8 * x % 1 < 0.6) * (y > 0.3), 35 * (bush > 0), 50 * (y > 0.15)])
    return histograms(
        Scan.blank((64, 64, 1500), irf=spad_response(11), bin_width="2ps"), depth, signal, 30, seed
    )


def gated_dome(size: int = 64, seed: int = 0) -> tuple[Scan, Truth]:
    """A dome on a plinth before a wall, in 30 gates that are 1 ns apart and 5 ns long, with no background.

    Args:
        size: Pixels along each side.
        seed: Of the random numbers. The same seed gives the same draws.
    """
    lag = np.arange(-6, 7)
    gate = ndtr((lag + 2.5) / 0.8) - ndtr((lag - 2.5) / 0.8)
    y, x = grid((size, size))
    dome = np.sqrt((1 - ((x - 0.5) ** 2 + (y - 0.45) ** 2) / 0.3**2).clip(0))
    depth = np.where(y > 0.75, 16 - 10 * (y - 0.75), np.where(dome > 0, 14 - 4 * dome, 20 + x))
    like = Scan.blank((size, size, 30), irf=gate, bin_width="1ns")
    return histograms(like, depth[..., None], 300 * (0.6 + dome[..., None]), 0, seed)
