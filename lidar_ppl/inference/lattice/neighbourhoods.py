"""Sums over each pixel's surroundings."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.xla import unfused
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import guide_image

OFFSETS = np.array(guide_image.OFFSETS)

Stack = Float[Array, "layer row col"]


def gaussian_weights(length: int, pixels: float) -> Float[np.ndarray, "pixel pixel"]:
    """Return the Gaussian weight of each pixel for each other one. A pixel's own weight is one."""
    distance = np.subtract.outer(np.arange(length), np.arange(length)) / pixels
    return np.where(abs(distance) < 4, np.exp(-0.5 * distance**2), 0).astype(np.float32)


def blur(images: Float[Array, "*layer row col"], pixels: float) -> Float[Array, "*layer row col"]:
    """Return the Gaussian-weighted sum, in which a pixel's own weight is one."""

    def along(values: Array) -> Array:
        reach, length = int(3 * pixels), values.shape[-1]
        if length <= 32 * reach:
            return jnp.matmul(values, gaussian_weights(length, pixels), precision="highest")
        wide = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)])
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / pixels) ** 2)
        return sum((float(x) * wide[..., lag : lag + length] for lag, x in enumerate(weights)), jnp.zeros(()))

    return along(along(images).swapaxes(-1, -2)).swapaxes(-1, -2)


def block_sums(volume: Float[Array, "row col layer"], side: int) -> Float[Array, "block_row block_col layer"]:
    """Sum each square block of pixels. The image's sides must be multiples of the block's."""
    return unfused(sum((volume[i::side, j::side] for i, j in np.ndindex(side, side)), jnp.zeros(())))


def by_pixel(blocks: Float[Array, "block_row block_col layer"], size: tuple[int, ...]) -> Array:
    """Give each pixel of an image of this size the values of its block."""
    return blocks.repeat(size[0] // blocks.shape[0], 0).repeat(size[1] // blocks.shape[1], 1)


def coarse_blur(images: Float[Array, "*layer row col"]) -> Float[Array, "*layer row col"]:
    """Return about the same as a `blur` of two pixels, for a quarter of the cost, by summing blocks of 2 × 2 first."""
    (rows, cols), (high, wide) = images.shape[-2:], (2 - side % 2 for side in images.shape[-2:])
    blocks = sum((images[..., i::high, j::wide] for i, j in np.ndindex(high, wide)), jnp.zeros(()))
    return (
        blur(unfused(blocks), 1.0).repeat(rows // blocks.shape[-2], -2).repeat(cols // blocks.shape[-1], -1)
    )


def neighbours(image: Array, number: int = 8, distance: int = 1) -> list[Array]:
    """Return the image as each of a pixel's neighbours has it, with zeros beyond the border."""
    (rows, cols), wide = image.shape[:2], jnp.pad(image, [(distance,) * 2] * 2 + [(0, 0)] * (image.ndim - 2))
    return [wide[i : i + rows, j : j + cols] for i, j in distance * (1 + OFFSETS[:number])]


def neighbour_sum(image: Image, number: int = 8, bonds: Stack | None = None) -> Image:
    """Sum the neighbours, with the weights `bonds`. The image may have a further axis."""
    each = neighbours(image, number)
    if bonds is not None:
        each = [x * w.reshape(w.shape + (1,) * (x.ndim - 2)) for x, w in zip(each, bonds, strict=False)]
    return sum(each, jnp.zeros(()))


def random_squares(key: PRNGKeyArray, size: tuple[int, ...], least: int = 2) -> Int[Array, "row col"]:
    """Numbers the squares of a grid with a random origin, and a random side from `least` to twice the image's."""
    length, *origin = jax.random.uniform(key, (3,))
    side = (least * max(2 * max(size) / least, 1) ** (length**1.5)).astype(jnp.int32)
    row, col = (
        (jnp.arange(x) + (y * side).astype(jnp.int32)) // side for x, y in zip(size, origin, strict=True)
    )
    return row[:, None] * size[1] + col


def widening_sums(
    own: Stack, levels: int, guide: Stack, carried: Callable[[Array, Stack, Stack], Stack]
) -> Float[Array, "level layer row col"]:
    """Return sums over the other pixels within 1, 3, 7, … pixels, by the à trous algorithm.

    `carried(offset, its guide, its sums)` is what a pixel takes of another's sums so far. No path leads back to a
    pixel, so its own part is known, and is taken off.
    """
    reach, layers = 2 ** (levels - 1), len(own)

    def level(sums: Stack, power: Array) -> tuple[Stack, Stack]:
        wide = jnp.pad(jnp.concatenate([sums, guide]), ((0, 0), (reach, reach), (reach, reach)))

        def add(index: Array, total: Stack) -> Stack:
            offset = jnp.asarray(OFFSETS)[index] * 2**power
            other = lax.dynamic_slice(wide, (0, *(reach + offset)), (len(wide), *own.shape[1:]))
            return total + jnp.where(index < 4, 0.5, 0.25) * carried(offset, other[layers:], other[:layers])

        sums = lax.fori_loop(0, len(OFFSETS), add, sums)
        return sums, sums

    return lax.scan(level, own, jnp.arange(levels))[1] - own
