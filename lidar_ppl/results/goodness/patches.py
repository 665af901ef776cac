"""The pixels that are tested: small patches, spread evenly over the image."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int, Shaped

_MEMBERS = 9  # pixels in a patch
_REGIONS = 4  # along each side of the image


class Patches(NamedTuple):
    """
    Attributes:
        pixels: Numbered row by row. A patch that reaches over the image's edge repeats some.
        inside: False for those repeats.
        nearest: For the rows and for the columns of the image, the place in the grid of patches.
    """

    pixels: Int[np.ndarray, "patch member"]
    inside: Bool[np.ndarray, "patch member"]
    nearest: tuple[Int[np.ndarray, "row"], Int[np.ndarray, "col"]]

    @classmethod
    def covering(cls, rows: int, cols: int, most: float) -> Self:
        """About `most` pixels, or all if there are no more."""
        high = min(rows, max(3, _MEMBERS // cols))
        sides = high, min(cols, _MEMBERS // high)
        room = [-(-size // side) for size, side in zip((rows, cols), sides, strict=True)]
        wanted = max(1.0, min(most / (rows * cols), 1) * room[0] * room[1])
        down = int(np.clip(round(np.sqrt(wanted * room[0] / room[1])), 1, room[0]))
        numbers = down, int(np.clip(round(wanted / down), 1, room[1]))
        lines, nearest = [], []
        for size, side, places, number in zip((rows, cols), sides, room, numbers, strict=True):
            chosen = ((np.arange(number) + 0.5) * places / number).astype(int)
            lines.append(side * chosen[:, None] + np.arange(side))
            nearest.append(np.searchsorted((chosen[1:] + chosen[:-1]) / 2, np.arange(size) // side))
        row, col = lines[0][:, None, :, None], lines[1][None, :, None, :]
        pixels, inside = row.clip(max=rows - 1) * cols + col.clip(max=cols - 1), (row < rows) & (col < cols)
        shape = -1, sides[0] * sides[1]
        return cls(pixels.reshape(shape), inside.reshape(shape), (nearest[0], nearest[1]))

    @property
    def grid(self) -> tuple[int, int]:
        return int(self.nearest[0][-1]) + 1, int(self.nearest[1][-1]) + 1

    def regions(self) -> Int[np.ndarray, "patch"]:
        """A coarser division of the image, for residuals that one patch has too few photons to show."""
        down, across = (np.arange(number) * _REGIONS // number for number in self.grid)
        return (down[:, None] * _REGIONS + across).ravel()

    def as_image(self, values: Shaped[np.ndarray, "patch"]) -> Shaped[np.ndarray, "row col"]:
        """Each pixel takes the value of the nearest patch."""
        return values.reshape(self.grid)[np.ix_(*self.nearest)]
