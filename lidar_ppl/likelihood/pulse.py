"""The response as JAX sees it: values at any depth, and the share that the window cuts off."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from lidar_ppl._compute.buckets import grown, rounded_up
from lidar_ppl._compute.xla import look_up
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan

_MOST_MISSED = 0.9999  # a return that is wholly hidden would have no likeliest signal
_LEAST_ROOM = 4096  # bins


class Pulse(Struct):
    """A response within a window of `bins`. Between whole bins it is interpolated linearly.

    A depth is passed as a whole bin and a small remainder, which keeps float32 exact far down a long window.
    `band` is a band, or a histogram's number in the scan.

    Attributes:
        table: The response, with a zero at each end.
        slope: What `table` gains in each column when the depth grows by one bin.
        before, after: Sums of the response before each column of `table`, and from it on.
        peak: The column of `table` that marks the depth.
        shape: g(t), the background's shape in time, unless it is flat. Its mean is one, and it is zero in the bins
            that were not recorded.
        lost: The share of a return that falls in those bins, at depths from −1 to `bins`.
    """

    table: Float[Array, "band width"]
    slope: Float[Array, "band width"]
    before: Float[Array, "band width"]
    after: Float[Array, "band width"]
    peak: int = static()
    bins: int = static()
    shape: Float[Array, "bin"] | None = None
    lost: Float[Array, "band bin+2"] | None = None

    @classmethod
    def in_window(cls, scan: Scan) -> Self:
        """The scan's response, with its background's shape and its excluded bins."""
        pulse = cls.of(scan.require_response(), scan.bins)
        if scan.background_shape is None and scan.recorded is None:
            return pulse
        pulse = pulse.replace(shape=jnp.asarray(scan.relative_background(), jnp.float32))
        return pulse if scan.recorded is None else pulse.with_gaps(scan.recorded)

    def with_gaps(self, recorded: ArrayLike) -> Self:
        """Return the pulse with the share that is `lost` in the bins that are not recorded."""
        first, gaps = self.width - 2 - self.peak, 1.0 - jnp.asarray(recorded)[None]
        lost = jax.scipy.signal.fftconvolve(gaps, self.table[:, ::-1])[:, first : first + self.bins + 2]
        return self.replace(lost=lost.clip(0))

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
        table, before, after = (
            xp.asarray(x[:, first : last + 1], xp.float32) for x in (table, before, after)
        )
        return cls(table, xp.roll(table, 1, 1) - table, before, after, peak - first, bins)

    @property
    def width(self) -> int:
        return self.table.shape[1]

    def padded(self) -> "PaddedPulse":
        """The same pulse, in arrays whose shapes serve nearby windows and responses too."""
        room, width = grown(self.bins, _LEAST_ROOM), rounded_up(self.width, 4)

        def behind(values: Any, size: int, mode: Any = "constant") -> Any:
            more = [(0, 0)] * (np.ndim(values) - 1) + [(0, size - np.shape(values)[-1])]
            return np.pad(values, more, mode)

        return PaddedPulse(
            *(behind(x, width) for x in (self.table, self.slope)),
            *(behind(x, width, "edge") for x in (self.before, self.after)),
            self.peak,
            self.bins,
            None if self.shape is None else behind(self.shape, room),
            None if self.lost is None else behind(self.lost, room + 2),
            room,
        )  # type: ignore[call-arg]

    def band(self, index: Any) -> Self:
        rows = {name: getattr(self, name) for name in ("table", "slope", "before", "after", "lost")}
        return self.replace(**jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)][None], rows))

    def at(
        self, time: Int[ArrayLike, "..."], whole: ArrayLike, rest: ArrayLike = 0.0, band: ArrayLike = 0
    ) -> Float[Array, "..."]:
        """h(time − depth), where depth = whole + rest."""
        shift, last = jnp.floor(rest), self.width - 1
        column = jnp.asarray(time) - (whole + shift.astype(jnp.int32) - self.peak)
        # Samplers spend most of their time here. Counted backwards and unsigned, one bound serves both ends.
        back = jnp.minimum((last - column).astype(jnp.uint32), last).astype(jnp.int32)
        index = self._row(band) + last - back
        return look_up(self.table, index) + (rest - shift) * look_up(self.slope, index)

    def background_at(self, time: Int[ArrayLike, "..."]) -> Float[Array, "..."] | float:
        """g(time)."""
        return 1.0 if self.shape is None else jnp.take(self.shape, jnp.asarray(time), mode="clip")

    def over_background(
        self, values: Float[Array, "..."], time: Int[ArrayLike, "..."]
    ) -> Float[Array, "..."]:
        """values / g(time), and zero where nothing was recorded."""
        if self.shape is None:
            return values
        level = self.background_at(time)
        return values * jnp.where(level > 0, 1 / jnp.maximum(level, 1e-30), 0.0)

    def height(
        self, time: Int[ArrayLike, "..."], whole: ArrayLike, rest: ArrayLike = 0.0, band: ArrayLike = 0
    ) -> Float[Array, "..."]:
        """h(time − depth) / g(time). In a likelihood ratio, that is all that the background's shape changes."""
        return self.over_background(self.at(time, whole, rest, band), time)

    def missed(self, whole: ArrayLike, rest: ArrayLike = 0.0, band: ArrayLike = 0) -> Float[Array, "..."]:
        """1 − H(depth): the share of a return that falls outside the window, or in excluded bins."""
        early = self._read(self.before, -jnp.asarray(whole), rest, band)
        outside = early + self._read(self.after, self.bins - jnp.asarray(whole), rest, band)
        if self.lost is None:
            return outside
        shift, row = jnp.floor(rest), jnp.asarray(band) % len(self.lost)
        below = whole + shift.astype(jnp.int32) + 1
        here, later = (jnp.asarray(self.lost)[row, jnp.clip(below + on, 0, self.bins + 1)] for on in (0, 1))
        return jnp.minimum(outside + here + (rest - shift) * (later - here), _MOST_MISSED)

    def _read(self, table: Array, lag: Array, rest: ArrayLike, band: ArrayLike) -> Array:
        shift = jnp.floor(rest)
        column = lag + self.peak - shift.astype(jnp.int32)
        here, earlier = (
            look_up(table, self._row(band) + jnp.clip(column - back, 0, self.width - 1)) for back in (0, 1)
        )
        return here + (rest - shift) * (earlier - here)

    def _row(self, band: ArrayLike) -> Array | int:
        return lax.rem(jnp.int32(band), len(self.table)) * self.width if len(self.table) > 1 else 0


class PaddedPulse(Pulse):
    """Under `jit` its `peak` and `bins` are values, and no part of the compiled code. `room` is at least `bins`."""

    peak: int = dataclasses.field()
    bins: int = dataclasses.field()
    room: int = static(default=_LEAST_ROOM)


def split_depth(depth: Float[ArrayLike, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """A depth as its nearest whole bin and the remainder."""
    whole = jnp.round(depth)
    return whole.astype(jnp.int32), jnp.subtract(depth, whole)
