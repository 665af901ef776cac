"""A prior on depths that is given by the log-density of two neighbours alone."""

from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import unfused
from lidar_ppl.priors.capabilities import PAIR_POTENTIAL, Capabilities
from lidar_ppl.priors.window_field import Image, WindowField

__all__ = ["Image", "PairField"]


class PairField(WindowField):
    """log p = Σ `log_pair` over all pairs of neighbours, + a constant. Depths lie from 0 to `window`.

    A subclass gives `log_pair`, and `ranges` for the hyperparameters that may be learned. A model sets `window`,
    and counts depths in widths of the response.
    """

    capabilities: ClassVar[Capabilities] = {PAIR_POTENTIAL: ("log_density", "log_conditional")}

    def log_pair(self, first: Image, second: Image, axis: int) -> Image:
        """Of each pixel and the next along an axis. The two images are one pixel shorter along it.

        Args:
            first: Each pixel's depth, in widths of the response.
            second: That of the next pixel.
        """
        raise NotImplementedError

    def log_density(self, state: Image) -> Float[Array, ""]:
        """The log-density of an image, up to a constant.

        Args:
            state: The depths, from 0 to `window`.
        """
        pairs = sum(self.log_pairs(state, state, axis).sum() for axis in (0, 1))
        return jnp.where(((state >= 0) & (state <= self.window)).all(), pairs, -jnp.inf)

    def log_conditional(self, depth: Image, state: Image) -> Image:
        """Of each pixel's `depth`, given its neighbours in `state`, up to a constant."""
        down, across = self.log_pairs(depth, state, 0), self.log_pairs(depth, state, 1)
        up, back = self.log_pairs(state, depth, 0), self.log_pairs(state, depth, 1)
        widths = ((0, 1), (0, 0)), ((0, 0), (0, 1)), ((1, 0), (0, 0)), ((0, 0), (1, 0))
        return reduce(jnp.add, map(jnp.pad, unfused((down, across, up, back)), widths))

    def log_pairs(self, first: Image, second: Image, axis: int) -> Image:
        """`log_pair` of each pixel of one whole image and the next in another."""
        length = first.shape[axis]
        return self.log_pair(
            lax.slice_in_dim(first, 0, length - 1, axis=axis),
            lax.slice_in_dim(second, 1, length, axis=axis),
            axis,
        )
