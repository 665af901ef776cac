"""Learns the background along a track."""

import numpy as np

from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.levels import Counts
from lidar_ppl.models.terrain.pooling import BACKGROUND_REACH, pooled


def background_from(stray: Columns, frame: Frame) -> Columns:
    """Return its photons in one bin. At night the nearby segments have few, and a wider stretch decides."""
    wide, near = (
        [pooled(x, reach, frame).clip(0) for x in (stray, frame.recorded_bins)]
        for reach in (10 * BACKGROUND_REACH, BACKGROUND_REACH)
    )
    return (near[0] + 3) / (near[1] + 3 * (wide[1] + 1) / (wide[0] + 1))


def stray_photons(counts: Counts, frame: Frame) -> Columns:
    """Return each segment's photons of background, as the parts of the window that are not crowded show it."""
    parts = np.linspace(0, frame.bins, min(frame.bins, 24) + 1).round().astype(int)
    recorded = np.diff(parts.clip(frame.first[:, None], frame.stop[:, None])) * frame.dwell[:, None]
    photons = np.add.reduceat(counts, parts[:-1], 1)
    nearby, exposure = (pooled(x, BACKGROUND_REACH, frame).clip(0) for x in (photons, recorded))
    rates = np.where(exposure > exposure.max(1, keepdims=True) / 2, nearby / exposure.clip(1e-9), np.inf)
    # In a table that was cleaned of its background, a canopy may fill most of the parts.
    usual_rate = np.take_along_axis(np.sort(rates), np.isfinite(rates).sum(1, keepdims=True) // 6, 1)
    expected = np.nan_to_num(usual_rate, posinf=0) * exposure
    clear = nearby < expected + 3 * np.sqrt(expected) + 2
    return (photons * clear).sum(1) * recorded.sum(1) / (recorded * clear).sum(1).clip(1e-9)
