"""Each pixel's prior on its depth, from the other pixels.

Four neighbours, whose jump probabilities multiply, would outvote any pixel. So the prior from belief propagation is
mixed with three looser ones: one of the eight neighbours' depths, a depth nearby, and one of the scene's. The weights
are those that best predict the photons of the pixels around.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, neighbour_sum
from lidar_ppl.likelihood.photons import Image

_COPIED, _NEARBY_WEIGHT, _SCENE_WEIGHT = 0.06, 0.01, 0.0005  # those three weights, before they are learned
_OVERALL, _LOCAL = 30.0, 3.0  # pixels' worth of the wider estimate, in the image's weights and in a pixel's
_WEIGHT_PIXELS, _EM_STEPS = 3.0, 12
_OPEN = 0.02  # of a neighbour's prior, that is of the depths nearby when it forms its own opinion
_ANYWHERE = 0.002  # of the scene's depths
_BLOCK = 4  # pixels along a side, that are pooled for the depths nearby
_BLUR = 0.8  # of those depths, in widths of the response
_LONE = 1.0  # pixels' worth that is taken from them
_SCENE_PIXELS = 2.0  # pixels' worth of the scene's depths that is added
_SMEAR = 0.3  # of a neighbour's opinion, that goes to each cell beside


class Surroundings(NamedTuple):
    """Where the other pixels' depths lie: around each block of pixels, and in the whole scene."""

    blocks: Float[Array, "block_row block_col cell"]
    scene: Float[Array, "cell"]

    @classmethod
    def everywhere(cls, scene: Float[Array, "cell"], size: tuple[int, ...]) -> Self:
        return cls(jnp.broadcast_to(scene, (*(-(-x // _BLOCK) for x in size), len(scene))), scene)

    @classmethod
    def of(cls, surfaces: Volume, cells: DepthCells, unit: Array) -> Self:
        high, wide = (min(_BLOCK, side) for side in surfaces.shape[:2])
        blocks = unfused(sum((surfaces[i::high, j::wide] for i, j in np.ndindex(high, wide)), jnp.zeros(())))
        lag = (cells.depth[:, None] - cells.depth) / jnp.maximum(_BLUR * unit, cells.step / 2)
        spread = jnp.where(abs(lag) < 4, jnp.exp(-0.5 * lag**2), 0) * (cells.width > 0)
        spread /= spread.sum(1, keepdims=True)
        blocks = jnp.matmul(blocks, spread, precision="highest")
        # A lone pixel is left out, or a chance pile of photons would vote for itself.
        lone = _LONE * spread.diagonal()
        scene = (blocks.sum((0, 1)) - lone).clip(0) + cells.uniform
        scene = (1 - _ANYWHERE) * scene / scene.sum() + _ANYWHERE * cells.uniform + 1e-12
        blocks = jnp.moveaxis(blur(jnp.moveaxis(blocks, -1, 0), 1.0), 0, -1)
        blocks = (blocks - lone).clip(0) + _SCENE_PIXELS * scene
        return cls(blocks / blocks.sum(-1, keepdims=True), scene)

    def nearby(self, size: tuple[int, ...]) -> Volume:
        return by_pixel(self.blocks, size)


def by_pixel(blocks: Float[Array, "block_row block_col cell"], size: tuple[int, ...]) -> Volume:
    return unfused(blocks.repeat(size[0] // blocks.shape[0], 0).repeat(size[1] // blocks.shape[1], 1))


class Mixed(NamedTuple):
    """`evidence` is the mean of the likelihood under the mixture, and `by_nearby` under the depths nearby alone."""

    posterior: Volume
    evidence: Image
    by_nearby: Image
    surroundings: Surroundings


def mix(
    likelihood: Volume,
    tied: Volume,
    before: Volume,
    presence: Image,
    counted: Image,
    cells: DepthCells,
    unit: Array,
    looseness: Array,
    bonds: Stack | None,
) -> Mixed:
    """
    Args:
        tied: The prior from belief propagation, in any scale.
        before: The depths nearby, as they were last known.
        counted: How far each pixel's depth counts for the others.
        looseness: A factor on the three weights. They are learned only if it is near one.
        bonds: How likely each of the eight neighbours is to be copied.
    """
    scale = 1 / tied.sum(-1)
    opinions = (tied * ((1 - _OPEN) * scale)[..., None] + _OPEN * before) * likelihood
    opinions = unfused(opinions * (counted / opinions.sum(-1))[..., None])
    surroundings = Surroundings.of(opinions, cells, unit)
    nearby, scene = surroundings.nearby(presence.shape), surroundings.scene
    voters = neighbour_sum(counted, bonds=bonds) + 1e-9
    copied = jnp.pad(unfused(neighbour_sum(opinions, bonds=bonds)), ((0, 0), (0, 0), (1, 1)))
    copied = unfused(_SMEAR * (copied[..., :-2] + copied[..., 2:]) + (1 - 2 * _SMEAR) * copied[..., 1:-1])
    scales = jnp.stack([scale, 1 / voters, *[jnp.ones_like(scale)] * 2])
    each = scales * jnp.stack([(x * likelihood).sum(-1) for x in (tied, copied, nearby, scene)]) + 1e-20

    loose = looseness * jnp.array([_COPIED, _NEARBY_WEIGHT, _SCENE_WEIGHT])
    usual = jnp.r_[1 - loose.sum(), loose][:, None, None]

    def improve(_: Array, weights: Stack) -> Stack:
        shares = weights * each * (presence / _added(weights * each))
        overall = shares.sum((1, 2), keepdims=True) + _OVERALL * usual
        weights = (blur(shares, _WEIGHT_PIXELS) - shares).clip(0) + _LOCAL * (
            overall / overall.sum() + usual
        ) / 2
        return weights / _added(weights)

    weights = lax.fori_loop(0, _EM_STEPS * (looseness > 0.9), improve, jnp.broadcast_to(usual, each.shape))
    evidence = _added(weights * each)
    weights = unfused(weights * scales / evidence)[..., None]
    prior = weights[0] * tied + weights[1] * copied + weights[2] * nearby + weights[3] * scene
    return Mixed(prior * likelihood, evidence, each[2], surroundings)


def _added(layers: Stack) -> Image:
    return sum(layers, jnp.zeros(()))
