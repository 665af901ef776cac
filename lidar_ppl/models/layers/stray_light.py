"""Tells light that a first surface has scattered sideways from the surfaces behind it.

Through a diffusing sheet, each pixel also sees a little of what its neighbours look at. Those returns are real photons
at real depths, so they are fitted; but they come from no surface along the pixel's own line of sight.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

_LARGE = 0.1  # of the pixels
_SOURCE = 0.02  # A sheet that is the strongest in this share of its pixels has a source from which light may scatter.


def is_stray(
    depth: Float[np.ndarray, "row col slot"],
    signal: Float[np.ndarray, "row col slot"],
    sheet: Int[np.ndarray, "row col slot"],
    limit: float,
) -> Bool[np.ndarray, "row col slot"]:
    """A return whose signal, as a share of the pixel's strongest behind the first, times its share of its own sheet's
    bright part, is below the `limit`. The first return and that strongest one never are, nor is a large sheet that is
    hardly anywhere the strongest. `sheet` is −1 for none.
    """
    found = sheet >= 0
    behind = found & (depth > np.where(found, depth, np.inf).min(-1, keepdims=True))
    share = signal / (signal * behind).max(-1, keepdims=True).clip(1e-30)
    if not (doubtful := behind & (share < 1)).any():
        return doubtful
    sizes, total, squares = (np.bincount(sheet[found], signal[found] ** power) for power in range(3))
    # A mean over the sheet's photons does not depend on how far its faint edge was followed.
    bright = squares / total.clip(1e-30)
    faint = np.bincount(sheet[doubtful], minlength=sizes.size)
    own = (faint > (1 - _SOURCE) * sizes) & (sizes > _LARGE * found[..., 0].size)
    return doubtful & ~own[sheet] & (share * np.minimum(signal / bright[sheet], 1) < limit)
