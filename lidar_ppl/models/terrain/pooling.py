"""Sums and means over the nearby segments of a track."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lidar_ppl.models.terrain.conditions import Columns, Frame

# Over so many metres each is pooled.
SIGNAL_REACH, SLOPE_REACH, BACKGROUND_REACH, SHAPE_REACH, WATER_REACH = 10.0, 15.0, 40.0, 80.0, 250.0


def pooled(
    values: Float[np.ndarray, "col *more"], reach: float, frame: Frame
) -> Float[np.ndarray, "col *more"]:
    """Return sums in which a segment counts once, and others by a bell of `reach` metres. No sum crosses a gap."""
    # Three boxes make a bell at a cost that does not grow with its width.
    size = 2 * max(round(reach / frame.segment), 1) + 1
    peak = (3 * size**2 + 1) / (4 * size**3)
    parts = []
    for part in np.split(np.asarray(values, float), np.flatnonzero(frame.gaps()[:-1]) + 1):
        wide = np.pad(part, [(size, size)] + [(0, 0)] * (part.ndim - 1))
        for _ in range(3):
            wide = ndimage.uniform_filter1d(wide, size, 0, mode="constant")
        parts.append(wide[size:-size] / peak)
    return np.concatenate(parts)


def pooled_mean(
    values: Columns,
    weights: Columns,
    reach: float,
    frame: Frame,
    prior: Columns | float,
    prior_weight: float = 1e-3,
) -> Columns:
    """Return the weighted mean of the nearby values, which tends to `prior` where they weigh little."""
    total = pooled(weights * values, reach, frame) + prior_weight * prior
    return total / (pooled(weights, reach, frame).clip(0) + prior_weight)


def pooled_rate(photons: Columns, frame: Frame) -> Columns:
    """Return the nearby segments' mean of these photons, at unit dwell."""
    total, dwell = (pooled(x, SIGNAL_REACH, frame).clip(0) for x in (photons, frame.dwell))
    return (total + 1e-3) / (dwell + 1e-3)
