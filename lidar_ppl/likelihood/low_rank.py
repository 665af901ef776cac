"""A factor that varies by pixel and by bin, as a sum of a few products."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.xla import look_up


class LowRank(NamedTuple):
    """Σₖ weights[k, pixel] · shapes[k, bin]. With no weights it is the one shape, in every pixel."""

    shapes: Float[Array, "term bin"]
    weights: Float[Array, "term row col"] | None = None

    def at(self, pixel: Int[Array, "entry"], time: Int[Array, "entry"]) -> Float[Array, "entry"]:
        """`pixel` is a flat index."""
        if self.weights is None:
            return look_up(self.shapes[0], time)
        terms = (
            look_up(w, pixel) * look_up(shape, time)
            for shape, w in zip(self.shapes, self.weights, strict=True)
        )
        return sum(terms, jnp.zeros(()))

    def mixed(self, values: Float[Array, "term item"]) -> Float[Array, "#row #col item"]:
        """Each pixel's sum of what was computed for each shape."""
        if self.weights is None:
            return values[0][None, None]
        return sum((w[..., None] * x for w, x in zip(self.weights, values, strict=True)), jnp.zeros(()))
