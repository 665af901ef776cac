"""The photons of a stretch of segments, in arrays of fixed shapes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.buckets import grown

_ROW, _BATCH = 4, 16  # entries in a row, and rows that are worked on at once
_LEAST_ROWS = 2048


class Entries(NamedTuple):
    """The bins that hold photons. Each row belongs to one segment, and is padded with entries of no photons."""

    owner: Int[Any, "row 1"]
    bin: Int[Any, "row entry"]
    photons: Float[Any, "row entry"]
    used: Any

    @classmethod
    def of(cls, counts: Int[np.ndarray, "col bin"]) -> Self:
        owner, bin = np.nonzero(counts)
        sizes = np.bincount(owner, minlength=len(counts))
        rows = -(-sizes // _ROW)
        place = np.arange(owner.size) + (_ROW * (rows.cumsum() - rows) - (sizes.cumsum() - sizes))[owner]
        used = int(rows.sum())
        shape = grown(used, _LEAST_ROWS), _ROW
        found = cls(
            np.zeros((shape[0], 1), np.int32), np.zeros(shape, np.int32), np.zeros(shape, np.float32), used
        )
        found.owner[:used, 0] = np.repeat(np.arange(len(counts)), rows)
        found.bin.flat[place], found.photons.flat[place] = bin, counts[owner, bin]
        return found

    def total(self, terms: Callable[[Array, Array], Any], segments: int) -> Any:
        """Return each segment's sum over its photons of `terms(owner, bin)`, which may add axes to its arguments'."""

        def of_batch(turn: Array | int) -> tuple[Array, Any]:
            owner, bin, photons = (lax.dynamic_slice_in_dim(x, turn * _BATCH, _BATCH) for x in self[:3])

            def summed(x: Array) -> Array:
                weights = photons.reshape(*photons.shape, *[1] * (x.ndim - 2))
                return sum(weights[:, entry] * x[:, entry] for entry in range(_ROW))  # type: ignore[return-value]

            return owner[:, 0], jax.tree.map(summed, terms(owner, bin))

        def add(turn: Array, totals: Any) -> Any:
            owner, sums = of_batch(turn)
            return jax.tree.map(
                lambda whole, x: whole.at[owner].add(x, mode="promise_in_bounds"), totals, sums
            )

        start = jax.tree.map(lambda x: jnp.zeros((segments, *x.shape[1:])), jax.eval_shape(of_batch, 0)[1])
        return lax.fori_loop(0, -(-self.used // _BATCH), add, start)
