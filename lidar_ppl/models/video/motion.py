"""The speed at which each surface moves away, from the change in its depth between frames."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from lidar_ppl.inference.lattice.neighbourhoods import neighbours
from lidar_ppl.likelihood.photons import Image

_KEPT = 0.6  # of a surface's weight, after a frame
_DETERMINED = 6.0  # pixels' worth of measurements


class Motion(NamedTuple):
    """`chance` is that of the depth, `speed` is in bins a frame, and `weight` is the pixels that it rests on."""

    depth: Image
    chance: Image
    speed: Image
    weight: Image

    @classmethod
    def unknown(cls, size: tuple[int, ...]) -> Self:
        return cls(*[jnp.zeros(size)] * 4)

    @property
    def determined(self) -> Array:
        return self.weight * self.chance > _DETERMINED

    def same(self, depth: Image, reach: Array, elapsed: Array) -> Image:
        """Whether a pixel's new depth is within `reach` of where its surface was bound."""
        return 1.0 * (abs(depth - self.depth - elapsed * self.speed) < reach)

    def followed(self, depth: Image, chance: Image, reach: Array, elapsed: Array) -> tuple[Self, Image]:
        """With the next frame's depths. Also gives the probability that a surface is new to its neighbourhood."""
        measured = chance * self.chance * self.same(depth, reach, elapsed)
        now = _nearby(jnp.stack([depth, measured, measured * (depth - self.depth) / elapsed], -1))
        weight, total = jnp.moveaxis(
            (now[..., 1:] * (abs(now[..., :1] - depth[..., None]) < reach)).sum(0), -1, 0
        )

        before = _nearby(jnp.stack([self.depth + elapsed * self.speed, *self[1:]], -1))
        source = before[..., 1] * (abs(before[..., 0] - depth) < reach)
        inherited = _KEPT**elapsed * source * before[..., 3] / (source.sum(0) + 1e-6)
        weight, total = weight + inherited.sum(0), total + (inherited * before[..., 2]).sum(0)
        return type(self)(depth, chance, total / (weight + 0.5), weight), chance * (1 - source.max(0))

    def ahead(self) -> Image:
        """The speed of whatever moves fastest near each pixel, since that is what may come to cover it."""
        speeds = _nearby(self.speed * self.weight * self.chance / (self.weight * self.chance + 1))
        return (speeds * speeds**2).sum(0) / ((speeds**2).sum(0) + 1e-6)


def _nearby(image: Array) -> Array:
    return jnp.stack([image, *neighbours(image), *neighbours(image, distance=2)])
