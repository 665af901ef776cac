"""The test that the fitted photons add up to the counted ones."""

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.findings import PHOTON_TOTAL, finding
from lidar_ppl.results.goodness.counted import SIGMAS
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.tallies import Tallies

_OFF = 0.1  # The totals may differ by this share, beyond chance.


def wrong_total(tallies: Tallies, patches: Patches, undecided: Float[np.ndarray, "row col"]) -> str | None:
    """Return the warning, if the returns and the background of the tested pixels are not their photons.

    Args:
        undecided: The photons by which each pixel's total may differ, since the maps decide whether it has a surface.
    """
    counted = tallies.counts.sum(dtype=float)
    fitted = tallies.returned.sum(dtype=float) + tallies.background.sum(dtype=float) * tallies.shape.sum()
    allowed = (
        SIGMAS * np.sqrt(max(counted, fitted) + 1) + undecided.flat[patches.pixels[patches.inside]].sum()
    )
    if not counted or abs(fitted - counted) <= allowed + _OFF * counted:
        return None
    return finding(
        PHOTON_TOTAL,
        f"the fitted signal and background add up to {fitted / counted:.0%} of the photons that were counted, so they "
        "are not to be read as brightness; check the response, and any mean number of photons that was given",
    )
