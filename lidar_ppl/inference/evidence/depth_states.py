"""A short list of depth ranges, on which spatial priors work, and its relation to the evidence's own grid."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

MOST_STATES = 256


class DepthStates(NamedTuple):
    """Equal runs of the grid's cells. Stretches of the window that hold nothing may lie between them.

    Attributes:
        first: Each state's first cell, ascending.
        size: The cells in a state.
        cells: The cells in the window. The last state may reach beyond.
    """

    first: Int[np.ndarray, "state"]
    size: int
    cells: int

    @classmethod
    def covering(cls, wanted: Bool[np.ndarray, "cell"], most: int) -> Self:
        """The finest states, `most` at most, that cover the wanted cells. Spare ones widen the margins."""
        index = np.arange(wanted.size)
        size = next(size for size in index + 1 if np.unique(index[wanted] // size).size <= most)
        distance = ndimage.distance_transform_cdt(np.bincount(index // size, wanted) == 0)
        # Two lengths serve all scenes, since each costs a compilation.
        number = min(most, MOST_STATES // 2 if np.sum(distance == 0) <= MOST_STATES // 2 else MOST_STATES)
        return cls(np.sort(np.argsort(distance, kind="stable")[:number]) * size, int(size), wanted.size)

    @property
    def number(self) -> int:
        return len(self.first)

    def members(self) -> Float[np.ndarray, "cell most_states"]:
        """One where the cell belongs to the state."""
        offset = np.arange(self.cells)[:, None] - self.first
        return _padded((offset >= 0) & (offset < self.size))

    def spread(self) -> Float[np.ndarray, "cell most_states"]:
        """Interpolates a density linearly between the states' middles."""
        distance = abs(np.arange(self.cells)[:, None] - self.first - (self.size - 1) / 2)
        weight = (1 - distance / self.size).clip(0)
        return _padded(
            weight / weight.sum(1, keepdims=True).clip(1e-9) * self.members().any(1, keepdims=True)
        )


class DepthPrior(NamedTuple):
    """Each pixel's probability of each state. What is missing to one lies evenly over the whole window."""

    states: DepthStates
    weights: Float[np.ndarray, "row col state"]


def _padded(matrix: np.ndarray) -> Float[np.ndarray, "cell most_states"]:
    return np.pad(matrix.astype(np.float32), ((0, 0), (0, MOST_STATES - matrix.shape[1])))
