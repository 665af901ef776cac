"""Each pixel's returns, in a fixed number of slots, so that all pixels move at once."""

from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lidar_ppl._compute.xla import unfused
from lidar_ppl.likelihood.photons import Image

Index = Int[Array, "row col"]
Flags = Bool[Array, "row col"]

FAR = 2.0**26  # the depth of an empty slot: beyond any window, so that it sorts last and sends no photon


class Returns(NamedTuple):
    """The first `number` slots are in use, in order of depth.

    Attributes:
        signal: Each slot's expected photons at unit dwell.
    """

    number: Index
    depth: Float[Array, "slot row col"]
    signal: Float[Array, "slot row col"]

    @classmethod
    def none(cls, slots: int, size: tuple[int, ...]) -> Self:
        """No return in any pixel.

        Args:
            slots: The most returns in a pixel.
            size: The image's rows and columns.
        """
        return cls(
            jnp.zeros(size, jnp.int32), jnp.full((slots, *size), FAR, float), jnp.zeros((slots, *size))
        )

    @property
    def slots(self) -> Int[Array, "slot 1 1"]:
        return jnp.arange(len(self.depth))[:, None, None]

    def any(self, level: Image) -> Index:
        """A uniform choice among the slots in use, if `level` is uniform."""
        return (level * self.number).astype(jnp.int32)

    def at(self, slot: Index) -> tuple[Image, Image]:
        """The depth and the signal."""
        depth, signal = (jnp.take_along_axis(x, slot[None], 0, mode="clip")[0] for x in self[1:])
        return depth, signal

    def without(self, slot: Index, where: Flags | bool = True) -> "Returns":
        slot, where = unfused((slot, where))  # as in `plus`

        def close_up(values: Array, empty: float) -> Array:
            later = jnp.pad(values[1:], ((0, 1), (0, 0), (0, 0)), constant_values=empty)
            return jnp.where(where & (self.slots >= slot), later, values)

        return Returns(self.number - where, close_up(self.depth, FAR), close_up(self.signal, 0))

    def plus(self, depth: Image, signal: Image, where: Flags | bool = True) -> "Returns":
        # Fused with what follows, all that led to these images would be computed again for every slot.
        slot, depth, signal, where = unfused((count(self.depth < depth), depth, signal, where))

        def make_room(values: Array, new: ArrayLike) -> Array:
            moved = jnp.where(self.slots == slot, new, jnp.roll(values, 1, 0))
            return jnp.where(where & (self.slots >= slot), moved, values)

        return Returns(self.number + where, make_room(self.depth, depth), make_room(self.signal, signal))

    def close_pairs(self, reach: ArrayLike) -> Bool[Array, "slot-1 row col"]:
        """Whether the next return lies within reach."""
        return (jnp.diff(self.depth, axis=0) < reach) & (self.slots[1:] < self.number)


def count(flags: Bool[Array, "slot row col"]) -> Index:
    return reduce(jnp.add, flags.astype(jnp.int32))
