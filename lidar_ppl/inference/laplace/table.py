"""Each pixel's log-evidence as a function of its depth, with its continuous sites integrated out.

It is held at the middles of equal cells, and at a few knots around the likeliest depth. The knots crowd at that peak
as closely as its width needs. Between them the logarithm is interpolated by cubics, which are exact for a Gaussian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.xla import look_up, tuned, unfused
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE

SIDE_KNOTS, SIDE_CELLS = 5, 2.0  # On each side of the peak, so many knots span so many cells.
_PARTS = 3  # For draws, the gap between two knots is cut into so many intervals.
_GROWTHS = np.geomspace(1, 20, 200)


class Cells(NamedTuple):
    """The depths that a pixel may have, in the input's bins, cut into `number` equal cells."""

    low: Float[np.ndarray, "*combination pixel"]
    step: Float[np.ndarray, "*combination pixel"]
    number: int

    @property
    def high(self) -> Float[np.ndarray, "*combination pixel"]:
        return self.low + self.number * self.step

    def middle(self, cell: Int[np.ndarray, "... pixel"]) -> Float[np.ndarray, "... pixel"]:
        return (self.low + (cell + 0.5) * self.step).astype(np.float32)

    def holding(self, depth: Float[np.ndarray, "... pixel"]) -> Int[np.ndarray, "... pixel"]:
        return ((depth - self.low) // self.step).astype(int).clip(0, self.number - 1)

    def knots(self, peak: np.ndarray, deviation: np.ndarray) -> Float[np.ndarray, "pixel knot"]:
        """Return knots whose gaps grow by a constant factor, from 1.5 standard deviations at the peak."""
        first = 1.5 * deviation.clip(self.step / 300, self.step)
        # At the very ends of the support, a prior may be zero or infinite.
        low, high = self.low + self.step / 1000, self.high - self.step / 1000
        peak = peak.clip(low + first / 2, high - first / 2)
        sums = np.cumsum(_GROWTHS[:, None] ** np.arange(SIDE_KNOTS), 1)[:, -1]

        def side(room: np.ndarray) -> np.ndarray:
            span = np.minimum(room, SIDE_CELLS * self.step)
            ends = np.cumsum(np.interp(span / first, sums, _GROWTHS)[:, None] ** np.arange(SIDE_KNOTS), 1)
            return span[:, None] * ends / ends[:, -1:]

        offsets = np.c_[-side(peak - low)[:, ::-1], 0 * peak, side(high - peak)]
        return (peak[:, None] + offsets).astype(np.float32)


class Table(NamedTuple):
    """The log-evidence of each combination of a pixel's discrete values. It includes any prior that is no field."""

    low: Float[Any, "combination pixel"]
    step: Float[Any, "combination pixel"]
    at_cells: Float[Any, "combination pixel cell"]
    knots: Float[Any, "combination pixel knot"]
    at_knots: Float[Any, "combination pixel knot"]

    def at(self, depth: Float[Array, "*combination pixel"]) -> Float[Array, "combination pixel"]:
        return self.with_bend(depth)[0]

    def with_bend(self, depth: Float[Array, "*combination pixel"]) -> tuple[Array, Array]:
        """Also return (gap / σ)², where σ is the width of a Gaussian that is as curved as the table is there."""
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self)
        value, bend = _interpolated(flat, jnp.broadcast_to(depth, self.low.shape).ravel())
        return value.reshape(self.low.shape), bend.reshape(self.low.shape)


class Intervals(NamedTuple):
    """They cover a pixel's depths once, and are short where its peak is."""

    start: Float[Any, "combination pixel interval"]
    length: Float[Any, "combination pixel interval"]
    log_mass: Float[Any, "combination pixel interval"]

    def draw(self, combination: Int[np.ndarray, "draw pixel"], rng: np.random.Generator) -> np.ndarray:
        """Draw each pixel's depth, given its combination."""
        rows, number = np.arange(self.start[..., 0].size).reshape(self.start.shape[:2]), self.start.shape[2]
        running = np.exp(self.log_mass - self.log_mass.max(2, keepdims=True)).cumsum(2, dtype=float)
        # With its row's number added, one sorted list serves all pixels.
        running = (running / running[..., -1:] + rows[..., None]).ravel()
        row = np.take_along_axis(rows, combination, 0)
        found = np.searchsorted(running, row + rng.random(row.shape), "right").clip(
            max=(row + 1) * number - 1
        )
        return self.start.ravel()[found] + rng.random(row.shape, np.float32) * self.length.ravel()[found]


@tuned
def intervals_of(table: Table) -> Intervals:
    edges = table.low[..., None] + table.step[..., None] * jnp.arange(table.at_cells.shape[2] + 1)
    first, last = table.knots[..., :1], table.knots[..., -1:]
    # Each cell keeps the part of it that lies outside the knots.
    before = edges[..., :-1] + edges[..., 1:] < first + last
    start = jnp.where(before, edges[..., :-1], jnp.maximum(edges[..., :-1], last))
    length = (jnp.where(before, jnp.minimum(edges[..., 1:], first), edges[..., 1:]) - start).clip(0)
    part = jnp.diff(table.knots)[..., None] / _PARTS
    within = (table.knots[..., :-1, None] + part * jnp.arange(_PARTS)).reshape(*table.low.shape, -1)
    start, length = (
        jnp.concatenate([start, within], 2),
        jnp.concatenate([length, part[..., 0].repeat(_PARTS, 2)], 2),
    )
    logs = jnp.moveaxis(lax.map(table.at, jnp.moveaxis(start + length / 2, 2, 0)), 0, 2)
    return Intervals(start, length, jnp.where(length > 0, logs + jnp.log(length), 2 * IMPOSSIBLE))


@tuned
def at_draws(table: Table, depth: Float[Array, "draw pixel"], combination: Int[Array, "draw pixel"]) -> Any:
    """Return `Table.with_bend` for the combination of each draw."""
    found = lax.map(table.with_bend, depth)
    return jax.tree.map(lambda x: jnp.take_along_axis(x, combination[:, None], 1)[:, 0], found)


def _interpolated(table: Table, depth: Float[Array, "pixel"]) -> tuple[Array, Array]:
    """The table has one axis for its combinations and its pixels."""
    cells, knots = table.at_cells.shape[1], table.knots.shape[1]
    passed = unfused(sum((table.knots[:, knot] <= depth).astype(int) for knot in range(knots)))
    place, (first, final) = (
        (x - table.low) / table.step - 0.5 for x in (depth, table.knots[:, :: knots - 1].T)
    )
    # Knots that come close to an end of the cells serve up to that end.
    is_near = ((passed > 0) | (first < -0.49)) & ((passed < knots) | (final > cells - 0.51))
    last = jnp.where(is_near, knots, cells) - 1
    below = jnp.where(is_near, passed - 1, jnp.floor(place).astype(int)).clip(0, last - 1)
    pixel, node = jnp.arange(len(depth)), unfused((below + jnp.arange(-1, 3)[:, None]).clip(0, last))
    knot, cell = pixel * knots + node * is_near, pixel * cells + node * ~is_near
    x = jnp.where(is_near, look_up(table.knots, knot), table.low + (node + 0.5) * table.step)
    x, y = unfused((x, jnp.where(is_near, look_up(table.at_knots, knot), look_up(table.at_cells, cell))))
    gaps = [jnp.maximum(x[i + 1] - x[i], 1e-9) for i in range(3)]
    slopes = [(y[i + 1] - y[i]) / gaps[i] for i in range(3)]
    left, right = (2 * (slopes[i] - slopes[i + 1]) / (gaps[i] + gaps[i + 1]) * gaps[1] ** 2 for i in range(2))
    left, right = jnp.where(below > 0, left, right), jnp.where(below < last - 1, right, left)
    share = (depth - x[1]) / gaps[1]
    # Beside a cliff, a cubic would swing far beyond its nodes.
    most = 4 * jnp.minimum(abs(left), abs(right)) * (left * right > 0) + 2
    bend = (((2 - share) * left + (1 + share) * right) / 3).clip(-most, most)
    value = (1 - share) * y[1] + share * y[2] + share * (1 - share) * bend / 2
    # Beyond the middle of the last cell it may rise only a little, since a steep rise would have drawn the knots.
    value = jnp.where(abs(share - 0.5) > 0.5, jnp.minimum(value, jnp.where(share > 0, y[2], y[1]) + 1), value)
    inside = (place >= -0.5) & (place <= cells - 0.5) & (jnp.minimum(y[1], y[2]) > IMPOSSIBLE)
    return jnp.where(inside, value, IMPOSSIBLE), bend
