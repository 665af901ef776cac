"""How far depths would move under another response, where the returns do not quite have the fitted shape."""

import numpy as np
from scipy import special

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.tallies import Tallies

_FEWEST_PHOTONS = 50.0  # in a return; with fewer, its depth's errors are not Gaussian
_CHANCE = 1e-4
_MEDIAN = float(special.chdtri(1, 0.5))  # of a squared Gaussian


def shape_error(tallies: Tallies, scene: Scene, patches: Patches) -> float:
    """Return a standard deviation in the scan's bins, which is zero unless the misfit is beyond chance.

    The likelihood places a return by its flanks, and least squares place it by its top. Both agree within their
    noise if the return has the fitted shape. The median of their difference beyond that noise is the error.
    """
    place = np.divmod(patches.pixels.ravel(), scene.depth.shape[1])
    near = abs(np.asarray(scene.depth)[place] - tallies.depth[:, None]) < np.ptp(tallies.lags) / 2
    near &= np.asarray(scene.signal)[place].sum(1) > 0
    used = tallies.confirmed & (near.sum(1) <= 1) & (tallies.lag_returned.sum(1) > _FEWEST_PHOTONS)
    if not used.any():
        return 0.0
    # The far tail tells nothing of the depth, and other surfaces may stand in it.
    core = abs(tallies.lags[:-1]) <= -tallies.lags[0] * 2 / 3
    returned = tallies.lag_returned[used].astype(float)
    expected = (returned + tallies.level()[used, None] * tallies.lag_shape[used] + 1)[:, core]
    columns = np.stack([-np.gradient(returned, tallies.lags[:-1], axis=1), returned], 1)[..., core]

    def shift_per_photon(weight: np.ndarray) -> np.ndarray:
        weighted = columns * weight[:, None]
        return (np.linalg.pinv(weighted @ columns.swapaxes(1, 2)) @ weighted)[:, 0]

    contrast = shift_per_photon(np.ones_like(expected)) - shift_per_photon(1 / expected)
    squared = np.sum(contrast * (tallies.lag_counts[used][:, core] + 1 - expected), 1) ** 2
    noise = np.sum(contrast**2 * expected, 1) + 1e-30
    middle = (used.sum() + 1) // 2
    median = np.sort(squared / noise)[middle - 1]
    if special.betainc(used.sum() - middle + 1, middle, special.chdtrc(1, median)) > _CHANCE:
        return 0.0
    return float(np.sqrt(max(np.median(squared / _MEDIAN - noise), 0)))
