"""Learns the slope of the ground along a track, and the scale of its steps about that slope."""

import numpy as np

from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain.conditions import Columns, Conditions, Frame
from lidar_ppl.models.terrain.evidence import Edges
from lidar_ppl.models.terrain.pooling import (
    SHAPE_REACH,
    SLOPE_REACH,
    WATER_REACH,
    pooled_mean,
)
from lidar_ppl.models.terrain.statistics import Statistics

_KNOWN_GROUND = 0.5  # m; a ground that is less certain than this says little about the slope


def with_steps(
    known: Conditions, found: Statistics, edges: Edges, frame: Frame
) -> tuple[Conditions, Columns]:
    """Return the conditions with the ground's drift and the scale of its steps, and the slope itself."""
    cells = found.cells.sum(1)
    seen, middle = cells.sum(1), (edges[:, 1:] + edges[:, :-1] - 1) / 2
    mean = (cells * middle).sum(1) / seen.clip(1e-9)
    squares = (middle - mean[:, None]) ** 2 + np.diff(edges) ** 2 / 12
    variance = frame.step**2 * (cells * squares).sum(1) / seen.clip(1e-9)
    both = seen * np.roll(seen, -1) * ~frame.gaps()
    weight = both / (1 + variance / _KNOWN_GROUND**2)

    rise = np.diff(frame.top, append=frame.top[-1]) * ~frame.gaps()
    last = rise - known.drift * frame.step
    scale = known.step_scale * frame.step

    def robust(steps: Columns) -> Columns:
        return (usual.STEP_DEGREES + 1) / (usual.STEP_DEGREES + ((steps - last) / scale) ** 2)

    steps, drawn = (np.diff(frame.height(x), append=frame.top[-1]) for x in (mean, found.ground))
    drift = pooled_mean(steps, weight * robust(steps), SLOPE_REACH, frame, frame.tilt * frame.segment, 0.3)
    # A draw is uniform within its cell, which adds to its steps.
    cell = (edges[:, 1:] - 0.5 <= found.ground[:, None]).sum(1, keepdims=True).clip(0, cells.shape[1] - 1)
    noise = (np.take_along_axis(np.diff(edges), cell, 1)[:, 0] * frame.step) ** 2 / 12
    squares = robust(drawn) * ((drawn - drift) ** 2 - noise - np.roll(noise, -1))
    prior = usual.USUAL_STEP**2 * frame.lengths
    scale = np.sqrt(pooled_mean(squares, weight, SHAPE_REACH, frame, prior, 1.5).clip(prior / 25))
    # The drift is as uncertain as the ground that it was learned from, which the chain takes as further steps.
    vague = (variance - _KNOWN_GROUND**2 / 2).clip(0, 4)
    doubt = pooled_mean(vague, both, SLOPE_REACH, frame, 0.0, 0.3).clip(0)
    scale = np.sqrt(scale**2 + doubt * frame.segment / (4 * SLOPE_REACH))
    slope = drift / frame.segment
    # The slope across the track is not seen, and is taken to be like that along it nearby.
    across = np.sqrt(pooled_mean(slope**2, weight, WATER_REACH, frame, 0.0).clip(0))
    return known._replace(
        drift=(rise - drift) / frame.step,
        step_scale=scale / frame.step,
        wooded_width=usual.wooded_width(np.hypot(slope, across), frame.step),
    ), slope
