"""Cuts an image into tiles that overlap."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from lidar_ppl.measurement.window import Window

HALO = 16  # pixels that are fitted, and then dropped, on each side where a tile meets another
_PATCH, _PATCHES = 64, 5  # the sample: the side of a patch, and their number along the image's side
_STRIP = 4  # pixels


class Tile(NamedTuple):
    """`window` is fitted, and the `core` within it is kept. Both count the whole image's pixels."""

    window: Window
    core: tuple[slice, slice]

    @property
    def origin(self) -> tuple[int, int]:
        return self.window.rows[0].start, self.window.cols[0].start


def cut(size: tuple[int, int], side: int) -> list[Tile]:
    """All windows are equally large, so that they share their compiled code, and `side` long at most.

    >>> [(tile.window.cols[0].stop, tile.core[1].stop) for tile in cut((10, 200), 100)]
    [(88, 72), (144, 128), (200, 200)]
    """
    return [
        Tile(Window((rows[0],), (cols[0],)), (rows[1], cols[1]))
        for rows, cols in product(*(_along(length, side) for length in size))
    ]


def sample(size: tuple[int, int]) -> Window:
    """Patches spread evenly over the image, or all of a small one."""

    def along(length: int) -> tuple[slice, ...]:
        if length <= _PATCH * _PATCHES:
            return (slice(0, length),)
        starts = (round((index + 0.5) * length / _PATCHES - _PATCH / 2) for index in range(_PATCHES))
        return tuple(slice(start, start + _PATCH) for start in starts)

    return Window(*map(along, size))


def trial_parts(size: tuple[int, int]) -> list[Window]:
    """Return a corner and a strip along each axis, on which a program is tested for reading a pixel's place."""
    sides = (2 * _PATCH, 2 * _PATCH), (_STRIP, size[1]), (size[0], _STRIP)
    return [Window(*((slice(0, min(x, y)),) for x, y in zip(own, size, strict=True))) for own in sides]


def _along(length: int, side: int) -> list[tuple[slice, slice]]:
    """Each window with its core, which ends halfway through the overlap with the next."""
    number = max(1, -(-(length - 2 * HALO) // (side - 2 * HALO)))
    side = -(-(length - 2 * HALO) // number) + 2 * HALO
    starts = np.linspace(0, length - side, number).round().astype(int).tolist()
    edges = [0, *((first + side + second) // 2 for first, second in pairwise(starts)), length]
    return [(slice(x, x + side), slice(*ends)) for x, ends in zip(starts, pairwise(edges), strict=True)]
