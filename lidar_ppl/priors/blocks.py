"""What a field offers so that whole blocks of its pixels can move at once."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lidar_ppl.priors.window_field import Image


class Blocks(Protocol):
    """Disjoint sets of pixels. Each moves along its own `profile`, and accepts or rejects that move as a whole."""

    @property
    def number(self) -> Int[Array, "row col"]:
        """The number of each pixel's block, which is less than the number of pixels."""

    @property
    def profile(self) -> Image:
        """How far each pixel moves for a unit step of its block. It is zero where a pixel stays."""

    def accepted(self, field: Any, old: Image, new: Image, margin: Image) -> Bool[Array, "row col"]:
        """Return the pixels whose block takes its `new` values.

        A block does so if the gain in the field's log-density and its `margin` add up to more than zero. The margin is
        the rest of its log acceptance ratio, less the logarithm of a uniform draw.
        """


class MovesInBlocks(Protocol):
    """A field with the capability `BLOCK_MOVES`. Its blocks come in several kinds, such as sizes."""

    def count_blocks(self, size: tuple[int, ...]) -> Float[np.ndarray, "kind"]:
        """Return roughly how many blocks of each kind an image of this size has."""

    def draw_blocks(self, key: PRNGKeyArray, kind: Int[Array, ""], state: Image) -> Blocks:
        """Return random blocks of this kind. The same key gives the same blocks after any move that they accept."""


def block_sums(values: Image, index: Int[Array, "row col"]) -> Image:
    """Return, in each pixel, the sum of the values over its block."""
    return jax.ops.segment_sum(jnp.ravel(values), index.ravel(), index.size)[index]
