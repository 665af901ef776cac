"""Sum-product belief propagation on a grid of pixels, by whole rows and then whole columns.

Each pixel has a state s, with a likelihood. Along a line the next state is a small step about a slope away, or is drawn
afresh from a distribution μ:

    p(s′ | s) = (1 − jump) · steps[s′ − s − shift] + jump · μ(s′)

Each message is the likelihood of the pixels beyond, for a chain that starts where the message arrives. So it is one
where they say nothing, whatever μ is. Any other normalisation favours common or rare states by a little in each pixel,
which adds up to more than the photons of a faint surface say. On a line, with a uniform μ, the marginals are exact.
"""

from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.xla import unfused
from lidar_ppl.likelihood.photons import Image

Volume = Float[Array, "row col state"]
Edges = Float[Array, "2 row col"]

MOST_SHIFT = 8  # states
_REACH = 5  # pixels either side of a line that may count with it
_OUTLIER = 0.15  # added to their likelihood ratios, since they may lie on another surface
_TINY = 1e-12  # keeps products of three factors clear of float32's subnormal numbers, which are slow


class Grid(NamedTuple):
    """Arrays on edges are, for each axis, between a pixel and the next. The last is unused.

    Attributes:
        prior: μ, which sums to one in each pixel.
        steps: For each axis, the probability of each step, from the longest back to the longest forward. It
            may differ by edge.
        bonds: A line counts the log-likelihoods of the pixels beside it too, times the product of these on the way.
            That pools faint pixels in two dimensions, and no pixel's own photons come back to it.
        across: The power of the columns' messages when rows are swept, and the other way round. Loops count evidence
            many times over, and a power below one makes up for it.
    """

    likelihood: Volume
    prior: Volume
    steps: Float[Array, "2 step #row #col"]
    jumps: Edges
    shifts: Int[Array, "2 row col"]
    bonds: Edges
    across: Image


def propagate(grid: Grid, columns: Volume) -> tuple[Volume, Volume, Edges]:
    """One round, from the log-product of each pixel's messages from above and below, which is zero at first.

    Returns:
        The same for the messages from left and right; the new `columns`; and the posterior probabilities of `jumps`.
    """
    mean = (grid.likelihood * grid.prior).sum(-1, keepdims=True)
    logs = unfused(
        jnp.pad(jnp.log(grid.likelihood / mean + _OUTLIER), ((_REACH,) * 2, (_REACH,) * 2, (0, 0)))
    )
    rows, across = _sweep(grid, logs, columns, 1)
    columns, down = _sweep(grid, logs, rows, 0)
    return rows, columns, jnp.stack([down, across])


def _sweep(grid: Grid, logs: Volume, crossing: Volume, axis: int) -> tuple[Volume, Image]:
    """The log-product of the messages from both sides along an axis, and the probability of each jump."""
    length, states, band = crossing.shape[axis], crossing.shape[2], grid.steps.shape[1] // 2
    others = grid.across[..., None] * crossing + _beside(logs, grid.bonds[1 - axis], 1 - axis)
    own = grid.likelihood * jnp.exp(jnp.minimum(others, 50))

    def line(array: Array, index: Array | int) -> Array:
        return lax.dynamic_index_in_dim(array, index, axis, keepdims=False)

    def step(turn: Array, carry: tuple[Array, Volume], back: Array) -> tuple[Array, Volume]:
        (message, products), index = carry, jnp.where(back, length - 1 - turn, turn)
        belief, jump = line(own, index) * message, line(grid.jumps[axis], index - back)
        scale = (1 - jump) / (belief * line(grid.prior, index)).sum(-1)
        sent = jnp.pad(jnp.maximum(belief * scale[:, None], _TINY), ((0, 0), (MOST_SHIFT + band,) * 2))
        moved = jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=states + 2 * band))
        sent = unfused(moved(sent, MOST_SHIFT + (2 * back - 1) * line(grid.shifts[axis], index - back)))
        place = index - back if grid.steps.shape[2 + axis] > 1 else 0
        steps = lax.dynamic_index_in_dim(grid.steps[axis], place, 1 + axis, keepdims=False)
        steps = jnp.where(back, steps, steps[::-1])
        stepped = sum(
            (x[:, None] * sent[:, lag : lag + states] for lag, x in enumerate(steps)), jump[:, None]
        )
        return stepped, lax.dynamic_update_index_in_dim(products, message, index, axis)

    def one_way(back: Array) -> Volume:
        start = jnp.ones_like(line(own, 0)), jnp.zeros_like(own)
        return lax.fori_loop(0, length, partial(step, back=back), start)[1]

    forward, backward = one_way(jnp.int32(0)), one_way(jnp.int32(1))
    before = grid.prior * own * forward
    return jnp.log(forward * backward + _TINY), grid.jumps[axis] * before.sum(-1) / (before * backward).sum(
        -1
    )


def _beside(logs: Volume, bonds: Image, axis: int) -> Volume:
    """`logs` has a margin of `_REACH` pixels."""
    (rows, cols), length = bonds.shape, bonds.shape[axis]
    wide = jnp.pad(bonds, [(_REACH * (x == axis),) * 2 for x in (0, 1)])
    behind, ahead = (
        accumulate((lax.slice_in_dim(wide, at, at + length, axis=axis) for at in places), jnp.multiply)
        for places in (range(_REACH - 1, -1, -1), range(_REACH, 2 * _REACH))
    )
    weights, total = unfused(jnp.stack([*behind, *ahead])), jnp.zeros(())
    for weight, lag in zip(weights, np.r_[-1 : -_REACH - 1 : -1, 1 : _REACH + 1], strict=True):
        i, j = _REACH + lag * (1 - axis), _REACH + lag * axis
        total += weight[..., None] * logs[i : i + rows, j : j + cols]
    return total
