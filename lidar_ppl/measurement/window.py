"""A part of an image."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped


class Window(NamedTuple):
    """Where some runs of rows cross some runs of columns: one rectangle, or a grid of them pushed together."""

    rows: tuple[slice, ...]
    cols: tuple[slice, ...]

    @property
    def indices(self) -> tuple[Int[np.ndarray, "row"], Int[np.ndarray, "col"]]:
        return np.r_[self.rows], np.r_[self.cols]

    @property
    def size(self) -> tuple[int, int]:
        rows, cols = self.indices
        return rows.size, cols.size

    def of(self, image: Shaped[np.ndarray, "row col ..."]) -> Shaped[np.ndarray, "row col ..."]:
        return image[np.ix_(*self.indices)]
