"""The response as JAX sees it: values at any depth, and the share that the window cuts off."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from lidar_ppl.measurement.response import Response
from lidar_ppl.struct import Struct, static


class Pulse(Struct):
    """A response within a window of `bins`. Between whole bins it is interpolated linearly.

    A depth is passed as a whole bin and a small remainder, which keeps float32 exact far down a long window.
    `band` is a band, or a histogram's number in the scan.

    Attributes:
        table: The response, with a zero at each end.
        before, after: Sums of the response before each column of `table`, and from it on.
        peak: The column of `table` that marks the depth.
    """

    table: Float[Array, "band width"]
    before: Float[Array, "band width"]
    after: Float[Array, "band width"]
    peak: int = static()
    bins: int = static()

    @classmethod
    def of(cls, response: Response, bins: int) -> Self:
        """Works on a traced response too; a concrete one is cut to the columns that can meet a photon."""
        concrete = isinstance(response.values, np.ndarray)
        xp = np if concrete else jnp
        table = xp.pad(response.values, ((0, 0), (1, 1)))
        before, after = xp.cumsum(table, 1) - table, xp.cumsum(table[:, ::-1], 1)[:, ::-1]
        peak, first, last = response.peak + 1, 0, table.shape[1] - 1
        if concrete:
            used = np.flatnonzero(table.any(0))
            first = int(max(min(used[0], peak) - 1, peak - bins - 2))
            last = int(min(max(used[-1], peak) + 1, peak + bins + 2))
            table[:, [first, last]] = 0
        columns = (xp.asarray(array[:, first : last + 1], xp.float32) for array in (table, before, after))
        return cls(*columns, peak=peak - first, bins=bins)  # type: ignore[misc]

    @property
    def width(self) -> int:
        return self.table.shape[1]

    def band(self, index: Any) -> Self:
        rows = {name: getattr(self, name) for name in ("table", "before", "after")}
        return self.replace(**{name: jnp.asarray(x)[index % len(x)][None] for name, x in rows.items()})

    def at(
        self, time: Int[ArrayLike, "..."], whole: ArrayLike, rest: ArrayLike = 0.0, band: ArrayLike = 0
    ) -> Float[Array, "..."]:
        """h(time − depth), where depth = whole + rest."""
        return self._read(self.table, jnp.asarray(time) - whole, rest, band)

    def missed(self, whole: ArrayLike, rest: ArrayLike = 0.0, band: ArrayLike = 0) -> Float[Array, "..."]:
        """1 − H(depth): the share of a return that falls outside the window."""
        early = self._read(self.before, -jnp.asarray(whole), rest, band)
        return early + self._read(self.after, self.bins - jnp.asarray(whole), rest, band)

    def _read(self, table: Array, lag: Array, rest: ArrayLike, band: ArrayLike) -> Array:
        shift = jnp.floor(rest)
        column = lag + self.peak - shift.astype(jnp.int32)
        flat = jnp.asarray(table).ravel()
        row = jnp.asarray(band) % len(table) * self.width if len(table) > 1 else 0
        here, earlier = (
            flat.at[row + jnp.clip(column - back, 0, self.width - 1)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for back in (0, 1)
        )
        return here + (rest - shift) * (earlier - here)


def split_depth(depth: Float[ArrayLike, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """A depth as its nearest whole bin and the remainder."""
    whole = jnp.round(depth)
    return whole.astype(jnp.int32), jnp.subtract(depth, whole)
