"""The peaks of a curve, as `scipy.signal.find_peaks` measures them. Importing that would add half a second to a fit."""

import numpy as np
from jaxtyping import Float, Int


def summits(curve: Float[np.ndarray, "cell"]) -> Int[np.ndarray, "peak"]:
    """Its local maxima, but for its ends. A flat top counts at its middle."""
    steps = np.flatnonzero(np.diff(curve))
    rising = np.diff(curve)[steps] > 0
    return ((steps[:-1] + 1 + steps[1:]) // 2)[rising[:-1] & ~rising[1:]]


def prominences_and_widths(
    curve: Float[np.ndarray, "cell"], peaks: Int[np.ndarray, "peak"], reach: int
) -> tuple[Float[np.ndarray, "peak"], Float[np.ndarray, "peak"]]:
    """How far each stands above the higher of its two bases within `reach` cells, and its width halfway down."""
    sides = curve.take(peaks[:, None] + np.outer([-1, 1], np.arange(reach + 1))[:, None], mode="clip")
    overtopped = np.logical_or.accumulate(sides > sides[..., :1], -1)
    prominence = curve[peaks] - np.where(overtopped, np.inf, sides).min(-1).max(0)
    level = curve[peaks] - prominence / 2
    first = np.argmax(sides[..., 1:] <= level[:, None], -1)
    above, below = (np.take_along_axis(sides, first[..., None] + on, -1)[..., 0] for on in (0, 1))
    return prominence, (first + (above - level) / np.maximum(above - below, 1e-300)).sum(0)
