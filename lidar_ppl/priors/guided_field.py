"""A pair prior whose steps are taken about a slope, and whose jumps follow the edges of an image."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl.priors.depth_field import DepthField
from lidar_ppl.priors.pair_field import Image, PairField

Edges = Float[Array, "2 row col"]


def onward(image: Image) -> Edges:
    """Each pixel's next one, down and across."""
    return jnp.stack([jnp.roll(image, -1, axis) for axis in (0, 1)])


def count_contrasts(counts: Image, dwell: Image) -> Edges:
    """log(1 + z²) of the difference from each pixel to the next, down and across.

    Given their sum, two counts are binomial if the pixels are equally bright.
    """
    other, its_dwell = onward(counts), onward(dwell)
    return jnp.log1p(
        (counts * its_dwell - other * dwell) ** 2 / ((counts + other + 1) * dwell * its_dwell + 1e-30)
    )


class GuidedField(PairField):
    """
    Attributes:
        field: The prior on a level, evenly bright surface.
        relief: A smooth surface, about which the steps are taken. Up to the window's ends it only shifts the prior.
        contrasts: From `count_contrasts`, for a `DepthField`'s `edge_weight`.
    """

    field: PairField
    relief: Image
    contrasts: Edges | None

    @property
    def stride(self) -> ArrayLike:
        return self.field.stride

    def log_pair(self, first: Image, second: Image, axis: int) -> Image:
        second = second - jnp.diff(self.relief, axis=axis)
        if self.contrasts is None:
            return self.field.log_pair(first, second, axis)
        assert isinstance(self.field, DepthField)
        contrast = lax.slice_in_dim(self.contrasts[axis], 0, first.shape[axis], axis=axis)
        return self.field.log_pair_at(contrast, first, second, axis)
