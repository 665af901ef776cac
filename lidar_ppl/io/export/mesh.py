"""Joins the points of neighbouring pixels into triangles."""

import numpy as np
from jaxtyping import Int

from lidar_ppl.results.points import Strip
from lidar_ppl.results.surfaces import largest_step

# Two triangles in each square of pixels, as (down, across) of their corners. They face the sensor.
_TRIANGLES = ((0, 0), (1, 0), (1, 1)), ((0, 0), (1, 1), (0, 1))


class Triangulation:
    """Takes an image's strips in order. No triangle spans two sheets, or a jump in depth."""

    def __init__(self) -> None:
        self._points = 0
        self._last_row: list[np.ndarray] | None = None

    def extended(self, strip: Strip) -> Int[np.ndarray, "triangle 3"]:
        """The triangles within this strip, and between it and the one before, by the points' running numbers."""
        chosen = strip.chosen
        index, sheet = np.full(chosen.shape, -1), np.full(chosen.shape, -1)
        index[chosen] = self._points + np.arange(chosen.sum())
        sheet[chosen] = strip.columns.get("sheet", 0)
        images = [index, sheet, np.where(chosen, strip.depth, np.nan)]
        if self._last_row:
            images = [np.concatenate(pair) for pair in zip(self._last_row, images, strict=True)]
        self._points, self._last_row = self._points + int(chosen.sum()), [x[-1:] for x in images]
        index, sheet, depth = images
        limit = largest_step(depth, strip.maps["depth_confidence"].attrs["radius_bin"])
        row, col, layer = np.nonzero(index[:-1, :-1] >= 0)
        own, found = sheet[row, col, layer][:, None], []
        for corners in _TRIANGLES:
            places = []
            for down, across in corners:
                pixel = row + down, col + across
                gap = np.where(
                    sheet[pixel] == own, abs(depth[pixel] - depth[row, col, layer][:, None]), np.inf
                )
                places.append((*pixel, gap.argmin(-1)))
            numbers, sheets, depths = (np.stack([x[place] for place in places], -1) for x in images)
            found.append(numbers[(sheets == own).all(1) & (np.ptp(depths, 1) <= limit)])
        return np.concatenate(found)
