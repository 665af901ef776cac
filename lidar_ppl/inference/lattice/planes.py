"""Depths finer than a cell, from planes that are fitted to the other pixels of the same surface.

Each pixel's prior is a mixture over the size of that fit and the roughness about it, in proportion to how well each
predicts the pixels nearby. So a wall is averaged widely, and rough ground hardly at all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, widening_sums
from lidar_ppl.likelihood.photons import Image

# All lengths below are in widths of the response. These are the roughnesses that are compared.
_ROUGHNESSES = np.array([0.005, 0.05, 0.12, 0.22, 0.4, 0.75], np.float32)
# No pixel counts as more precise than the first. The others are the prior deviations of a plane's slope and depth.
_LEAST_NOISE, _SLOPE_SPREAD, _DEPTH_SPREAD = 0.02, 0.4, 1.8
# Pixels across a depth edge are left out of the fit. An edge is wider than the first, and than so many roughnesses.
_SAME_SURFACE, _ROUGH_GAP = 0.7, 3.0
_LEVELS = 3  # Planes are fitted to the pixels within 1, 3 and 7 of a pixel.
_EFFICIENCY = 0.4  # This is Σw² / Σw for the weights of those pixels.
# A candidate's log weight adds its log predictive densities: the pixel's own, those nearby, and the image's mean.
_OWN, _NEARBY, _NEARBY_PIXELS, _OVERALL = 0.25, 0.8, 2.5, 500.0
# One pixel, and the whole image, lower a candidate's log weight by no more than this. A small rough object then keeps
# its own roughness in a smooth scene.
_MOST_LOSS, _MOST_OVERALL = 4.0, 3.0
_ALIKE = 3.5  # A pixel's weight falls to a quarter at so many usual differences in a camera's image.
_LOG_PRIOR = (np.arange(_LEVELS)[:, None] - 0.2 * np.arange(len(_ROUGHNESSES)))[..., None, None]


class Surface(NamedTuple):
    """Depths in bins, and their slopes in bins a pixel."""

    depth: Image
    down: Image
    across: Image

    def affinity(self, offset: Array, other: Stack, width: Image | Array) -> Image:
        """Return a weight that falls from one to zero as the pixel at this offset leaves the plane."""
        expected = ((other[1] + self.down) * offset[0] + (other[2] + self.across) * offset[1]) / 2
        return jnp.exp(-0.5 * jnp.minimum(((other[0] - self.depth - expected) / width) ** 2, 60))


def refine(
    surface: Surface,
    step: Image,
    precision: Image,
    trust: Image,
    slopes: Stack,
    slope_spread: Array,
    width: Image,
    roughness: Image,
    tone: Stack | None = None,
) -> tuple[Surface, Image, Image]:
    """Return the posterior means, the depth's variance, and the roughness.

    Args:
        step, precision: Each pixel's own photons say that its depth is so much further, with this precision.
        trust: The probability that it is on this surface at all.
        slopes, slope_spread: Their prior means, and the most that their standard deviation may be.
        width: The response's full width, in bins.
        roughness: Its last estimate. On rough ground, pixels further apart in depth are of one surface.
        tone: A camera's image. Fits that follow it are further candidates, and so count only where they predict better.
    """
    weight, zero = trust / (1 / precision + (_LEAST_NOISE * width) ** 2), jnp.zeros_like(step)

    gap = jnp.hypot(_SAME_SURFACE * width, _ROUGH_GAP * roughness)

    def carried(offset: Array, other: Stack, sums: Stack) -> Stack:
        """Return the normal equations, moved to this pixel's place and depth."""
        (i, j), (n, y, x, yy, xx, xy, z, zy, zx), rise = offset, sums, other[0] - surface.depth
        z, zy, zx = z + rise * n, zy + rise * y, zx + rise * x
        squares = yy + 2 * i * y + i * i * n, xx + 2 * j * x + j * j * n, xy + i * x + j * y + i * j * n
        moved = jnp.stack([n, y + i * n, x + j * n, *squares, z, zy + i * z, zx + j * z])
        return surface.affinity(offset, other, gap) * moved

    own = jnp.stack([weight, *[zero] * 5, weight * step, zero, zero])
    sums = widening_sums(own, _LEVELS, jnp.stack(surface), carried)
    if tone is not None:

        def alike(offset: Array, other: Stack, sums: Stack) -> Stack:
            return carried(offset, other, sums) / (1 + ((other[3:] - tone) ** 2).sum(0) / _ALIKE**2) ** 2

        sums = jnp.concatenate(
            [sums, widening_sums(own, _LEVELS, jnp.concatenate([jnp.stack(surface), tone]), alike)]
        )
    (predicted, down, across), certainty = _solve(
        sums.swapaxes(0, 1), slopes, jnp.clip(slope_spread, 1e-3 * width, _SLOPE_SPREAD * width), width
    )

    prior = (_EFFICIENCY / certainty)[:, None] + (_ROUGHNESSES[:, None, None] * width) ** 2
    spread, miss = prior + 1 / precision, (step - predicted)[:, None]
    fit = -0.5 * (jnp.log(spread) + miss**2 / spread)
    fit = jnp.maximum(fit - fit.max((0, 1)), -_MOST_LOSS)
    overall = (trust * fit).sum((2, 3), keepdims=True) / trust.sum().clip(1)
    overall = jnp.maximum(_OVERALL * (overall - overall.max()), -_MOST_OVERALL) + np.resize(
        _LOG_PRIOR, overall.shape
    )
    chance = jax.nn.softmax(_OWN * fit + _NEARBY * blur(trust * fit, _NEARBY_PIXELS) + overall, (0, 1))
    means = predicted[:, None] + miss * prior / spread
    mean = (chance * means).sum((0, 1))
    variance = (chance * (prior / precision / spread + (means - mean) ** 2)).sum((0, 1))
    found = Surface(surface.depth + mean, *((chance.sum(1) * x).sum(0) for x in (down, across)))
    return found, variance, width * (chance * _ROUGHNESSES[:, None, None]).sum((0, 1))


def _solve(
    sums: Array, slopes: Stack, spread: Image, width: Image
) -> tuple[tuple[Array, Array, Array], Array]:
    """Return each level's plane, and the precision of its depth. The slopes are eliminated first."""
    n, y, x, yy, xx, xy, z, zy, zx = sums
    ridge, least = spread**-2, (_DEPTH_SPREAD * width) ** -2
    # In units of the ridge, since its square may be beyond float32 where a response is thousands of bins wide.
    yy, xx, xy = yy / ridge + 1, xx / ridge + 1, xy / ridge
    determinant = jnp.maximum(yy * xx - xy**2, 0.1)

    def inverse(first: Array, second: Array) -> tuple[Array, Array]:
        return (xx * first - xy * second) / determinant / ridge, (
            yy * second - xy * first
        ) / determinant / ridge

    zy, zx, (along_y, along_x) = zy + ridge * slopes[0], zx + ridge * slopes[1], inverse(y, x)
    precision = jnp.maximum(n - along_y * y - along_x * x, 0) + least
    depth = ((z - along_y * zy - along_x * zx) / precision).clip(-width, width)
    return (depth, *inverse(zy - depth * y, zx - depth * x)), precision
