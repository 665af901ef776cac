"""Bins listed arrival times, which lie on the grid of their timer's ticks."""

import math
from typing import NamedTuple

import numpy as np

from lidar_ppl.measurement.units import format_time

_FEWEST_GAPS, _LONGEST_GAP = 8, 4.5  # so many gaps between times, of at most so many ticks, show a grid
_SAME = 0.01  # of a tick


class Grid(NamedTuple):
    """`rounding` is how far the printed digits have moved a time off the grid."""

    tick: float
    rounding: float


def find_grid(times: np.ndarray) -> Grid | None:
    """
    >>> find_grid(16.0 * np.array([3, 4, 5, 7, 8, 9, 10, 12, 13, 90]))
    Grid(tick=16.0, rounding=0.0)
    """
    gaps = np.diff(levels := np.unique(times))
    gaps = gaps[gaps > 1e-12 * abs(levels).max(initial=0)]
    if gaps.size < _FEWEST_GAPS:
        return None
    tick = gaps[gaps < 1.5 * gaps.min()].mean()
    gaps = gaps[gaps < _LONGEST_GAP * tick]
    ticks = np.round(gaps / tick)
    tick = gaps.sum() / ticks.sum()
    rounding = abs(gaps - ticks * tick).max()
    return Grid(float(tick), float(rounding)) if gaps.size >= _FEWEST_GAPS and rounding < tick / 4 else None


def bin_times(times: np.ndarray, width: float | None) -> tuple[np.ndarray, list[str], list[str]]:
    """Each time's bin, with notes and warnings. `times` count bins, which last `width` seconds if they had a unit."""
    grid = find_grid(times)
    if width is None:
        if not grid:
            return times, [], []
        warning = (
            f"the times step by {grid.tick:.4g}, so the bins between stay empty and the histogram is a comb"
        )
        advice = "; if they are no ticks, put their unit in the heading, as in 'time (ps)'"
        return times, [], [warning + advice] * (grid.tick > 1.5)
    ticks = 1 / grid.tick if grid else math.inf
    # From a hundred ticks a bin on, a comb is under 1% deep.
    if not grid or ticks > 100:
        return np.floor(times + 1e-6), [], []
    if abs(ticks - max(round(ticks), 1)) < _SAME:
        return np.floor(times + 1e-6 + grid.rounding), [], []
    tick, fewest = grid.tick * width, math.floor(ticks)
    comb = (
        f"the times lie on ticks of {format_time(tick)}, so bins of {format_time(width)} hold {fewest} or "
        f"{fewest + 1} ticks and the histogram is a comb; choose a multiple, as in --bin-width "
        f"{max(round(ticks), 1) * tick * 1e12:.6g}ps"
    )
    return np.floor(times + 1e-6), [comb] * (ticks >= 10), [comb] * (ticks < 10)
