"""A scene that is hidden behind a net."""

import numpy as np

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.layered import histograms
from lidar_ppl.scenes.parts import Truth, grid, spad_response


def behind_a_net(size: int = 64, photons: float = 4.0, seed: int = 0) -> tuple[Scan, Truth]:
    """A billowing net with a tear in it, before a vase that stands before a wall, in 1,000 bins of 10 ps.

    The truth has `n_returns` and `return_bin`, and the depths `net_bin` and `hidden_bin`, with NaN for no surface.

    Args:
        size: The image's side, in pixels.
        photons: The mean signal of a return. A pixel has as many photons of background.
        seed: Another one gives other photons of the same scene.
    """
    y, x = grid((size, size))
    torn = ((x - 0.2) / 0.07) ** 2 + ((y - 0.3) / 0.16) ** 2 < 1
    net = 220 + 40 * y + 14 * np.sin(9 * x + 2 * y) * (0.3 + y)
    radius = (0.17 + 0.09 * np.sin(8.2 * y - 3.6)) * ((y > 0.14) & (y < 0.92))
    bulge = np.sqrt((radius**2 - (x - 0.55) ** 2).clip(0))
    hidden = np.where(bulge > 0, 560 - 150 * bulge, 760 + 50 * x)
    weave = 1 + 0.25 * np.sin(25 * x) * np.sin(25 * y)
    signal = np.dstack([weave * ~torn, np.where(bulge > 0, 1.3, 0.9) * np.where(torn, 2, 1)])
    like = Scan.blank((size, size, 1000), irf=spad_response(4), bin_width="10ps")
    signal *= photons / signal[signal > 0].mean()
    scan, truth = histograms(like, np.dstack([net, hidden]), signal, photons, seed)
    return scan, truth | {"net_bin": np.where(torn, np.nan, net), "hidden_bin": hidden}
