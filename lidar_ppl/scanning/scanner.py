"""What a scanner can measure at once, and how long it takes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lidar_ppl._util import checks
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.inference.evidence.marginal import Map
from lidar_ppl.measurement.units import parse_time


class Plan(NamedTuple):
    """Where to look next, and for how long. No pixel is listed twice.

    Attributes:
        dwell: In units of the dwell that the class priors refer to.
        shot: Pixels with the same number are under the detector array together.
        zoom: The distance between the array's elements, in pixels.
        row, col: Of each pixel to measure.
    """

    row: Int[np.ndarray, "pixel"]
    col: Int[np.ndarray, "pixel"]
    dwell: Float[np.ndarray, "pixel"]
    shot: Int[np.ndarray, "pixel"]
    zoom: int = 1


def _seconds(name: str, value: str | float) -> float:
    return checks.number(0)(name, parse_time(value, name) if isinstance(value, str) else value)


class Scanner(Struct):
    """
    Attributes:
        array: The detector has array × array elements.
        zoom: It can spread them over every second pixel, every fourth, and so on up to this.
        parallel: All of a round's shots are taken at once, as by a micromirror device.
        unit_time, mirror_time: Of a dwell of one, and of a move.
    """

    array: int = static(checks.whole(1, 4096), default=1)
    zoom: int = static(checks.whole(1, 4096), default=8)
    parallel: bool = static(checks.flag, default=False)
    unit_time: float = static(_seconds, default=0.01)
    mirror_time: float = static(_seconds, default=150e-6)

    def aim(self, priority: Map, pixels: int, spread: bool) -> tuple[Int[np.ndarray, "row col"], int]:
        """The shots of highest total priority, with about so many pixels, and their zoom.

        Each pixel gets the rank of its shot, or −1. `spread` takes the widest zoom.
        """
        zooms = [2**power for power in range(self.zoom.bit_length())] if self.array > 1 else [1]
        zooms = [zoom for zoom in zooms if zoom == 1 or zoom * self.array <= max(priority.shape)]
        (row, col), choices = np.indices(priority.shape), []
        for zoom in zooms[-1:] if spread else zooms:
            down, across = (index // (self.array * zoom) * zoom + index % zoom for index in (row, col))
            shot = down * (across.max() + 1) + across
            worth = np.bincount(shot.ravel(), priority.ravel())
            best = np.argsort(-worth, kind="stable")[: max(1, pixels // self.array**2)]
            rank = np.full(worth.size, -1)
            rank[best] = np.arange(best.size)
            choices.append((worth[best].sum(), np.where(priority > 0, rank[shot], -1), zoom))
        return max(choices, key=lambda choice: choice[0])[1:]

    def seconds(self, plan: Plan) -> tuple[float, float]:
        """Spent in dwelling, and in moving."""
        longest = np.zeros(plan.shot.max() + 1)
        np.maximum.at(longest, plan.shot, plan.dwell)
        if self.parallel:
            return self.unit_time * longest.max(), self.mirror_time
        return self.unit_time * longest.sum(), self.mirror_time * np.count_nonzero(longest)
