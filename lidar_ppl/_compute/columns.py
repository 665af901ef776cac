"""A list of photons in arrays of a fixed size, of which only the part in use is ever visited.

A pixel's photons fill as many short columns as they need, so a bright pixel costs only its own. Columns are visited
in chunks. The room follows from the scan's shape, so other photons compile nothing new.
"""

from typing import Self

import numpy as np
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.devices import on_cpu
from lidar_ppl._util.struct import Struct

NO_PHOTON = -(2**28)  # a time that no return reaches
_NARROWEST = 2**7  # columns in a chunk
_CPU_CHUNK, _OTHER_CHUNK = 2**18, 2**20  # slots; an accelerator wants few, large steps
_ROOM_EACH, _LEAST_ROOM, _MOST_ROOM = 2**9, 2**16, 2**23  # slots
_GROWTH = 4  # of the room, for a scan that is too bright for it


class Columns(Struct):
    """Pixel p's `number[p]` entries fill the columns from `first[p]` on, counted through the chunks.

    Attributes:
        used: The chunks that hold any.
        count, running: Where an entry is a bin and not a photon: its photons, and its pixel's up to and with these.
    """

    time: Int[Array, "chunk slot column"]
    owner: Int[Array, "chunk column"]
    used: Int[Array, ""]
    first: Int[Array, "pixel"]
    number: Int[Array, "pixel"]
    count: Float[Array, "chunk column"] | None = None
    running: Float[Array, "chunk column"] | None = None

    @classmethod
    def of_photons(
        cls, owner: Int[np.ndarray, "entry"], time: Int[np.ndarray, "entry"], pixels: int, height: int
    ) -> Self:
        """`owner` ascends."""
        number = np.bincount(owner, minlength=pixels)
        columns = -(-number // height)
        widest = (_CPU_CHUNK if on_cpu() else _OTHER_CHUNK) // height
        first, width = np.cumsum(columns) - columns, int(np.clip(_round_up(pixels), _NARROWEST, widest))
        used = -(-columns.sum() // width)
        chunks = max(int(np.clip(_ROOM_EACH * pixels, _LEAST_ROOM, _MOST_ROOM)) // (width * height), 1)
        while chunks < used:
            chunks *= _GROWTH

        owners = np.full((chunks, width), pixels - 1, np.int32)
        owners.ravel()[: columns.sum()] = np.repeat(np.arange(pixels), columns)
        column, slot = np.divmod(np.arange(owner.size) - (np.cumsum(number) - number)[owner], height)
        chunk, column = np.divmod(first[owner] + column, width)
        table = np.full((chunks, height, width), NO_PHOTON, np.int32)
        table[chunk, slot, column] = time
        return cls(table, owners, *map(np.int32, (used, first, number)))  # type: ignore[arg-type]

    @classmethod
    def of_bins(
        cls,
        owner: Int[np.ndarray, "entry"],
        time: Int[np.ndarray, "entry"],
        count: Int[np.ndarray, "entry"],
        pixels: int,
    ) -> Self:
        """Each bin has a column to itself."""
        bins, before = cls.of_photons(owner, time, pixels, 1), np.r_[0, np.cumsum(count)]
        sums = np.zeros((2, bins.owner.size), np.float32)
        sums[:, : count.size] = count, before[1:] - before[bins.first[owner]]
        counts, running = sums.reshape(2, *bins.owner.shape)
        return bins.replace(count=counts, running=running)


def _round_up(number: int) -> int:
    """To a power of two."""
    return 1 << (number - 1).bit_length()
