"""Blocks for a prior on a stencil: smooth bumps on rectangles of every size, and planes over the whole image.

This is multigrid Monte Carlo (Goodman and Sokal, Physical Review D 40, 1989). A strong prior on curvature forbids a
step of one pixel, but hardly resists a wide, smooth bump, and does not resist a plane at all. A rectangle's height and
width are chosen apart, since a stencil may tie the pixels along one axis alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lidar_ppl.priors.blocks import block_sums
from lidar_ppl.priors.window_field import Image

_LEVEL, _RAMP = 0, -1  # These stand among the sides for a block that spans the whole axis.


class Rectangles(NamedTuple):
    """A grid at a random offset. Each block has a margin of the stencil's radius in which no pixel moves, so all terms
    that its move changes lie within it, and the blocks are independent.
    """

    number: Int[Array, "row col"]
    profile: Image

    @classmethod
    def draw(cls, key: PRNGKeyArray, kind: Array, size: tuple[int, ...], radius: int) -> "Rectangles":
        heights, widths = map(_sides, size)
        (for_rows, for_cols), (tall, wide) = jax.random.split(key), jnp.divmod(kind, widths.size)
        row, down = _along_axis(for_rows, jnp.asarray(heights)[tall], size[0], radius)
        col, across = _along_axis(for_cols, jnp.asarray(widths)[wide], size[1], radius)
        return cls(row[:, None] * size[1] + col, down[:, None] * across)

    def accepted(self, field: Any, old: Image, new: Image, margin: Image) -> Bool[Array, "row col"]:
        return block_sums(field.checked_terms(new) - field.checked_terms(old), self.number) + margin > 0


def count_rectangles(size: tuple[int, ...], radius: int) -> Float[np.ndarray, "kind"]:
    along = (np.where(_sides(x) > 0, x / (_sides(x).clip(1) + 2 * radius), 1) for x in size)
    return np.outer(*along).ravel()


def _sides(length: int) -> Int[np.ndarray, "side"]:
    """Return 1, 3, 7, … up to the first that spans the axis, and the two kinds of whole block."""
    if length == 1:
        return np.array([_LEVEL])
    return np.r_[2 ** np.arange(1, length.bit_length() + 1) - 1, _LEVEL, _RAMP]


def _along_axis(
    key: PRNGKeyArray, side: Int[Array, ""], length: int, radius: int
) -> tuple[Int[Array, "place"], Float[Array, "place"]]:
    """Return each place's block, and the profile there."""
    place, width = jnp.arange(length), jnp.maximum(side, 1)
    period = width + 2 * radius
    block, within = jnp.divmod(place + jax.random.randint(key, (), 0, period), period)
    phase = (within - radius + 1) / (width + 1)
    bump = jnp.where((within >= radius) & (within < radius + width), jnp.sin(jnp.pi * phase) ** 2, 0)
    whole = jnp.where(side == _RAMP, (2 * place + 1) / length - 1, 1)
    return jnp.where(side > 0, block, 0), jnp.where(side > 0, bump, whole)
