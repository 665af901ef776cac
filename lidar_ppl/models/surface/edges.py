"""What joins each pixel to the next, down and across: the slope, and the odds of a jump."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import top_index, unfused, window_around
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.inference.lattice.neighbourhoods import blur, neighbours
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.surface import potentials
from lidar_ppl.models.surface.potentials import Size
from lidar_ppl.priors import PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guided_field import count_contrasts, onward

_BAND = 4  # cells; a longer step counts as a jump
_SLACK = 0.17  # of the response's width, added to the mean step, since the flat majority sets that
_SLOPE_PIXELS, _SLOPE_MARGIN = 2.5, 3.0  # the second in nats, by which a slope must beat none
_POOLING = 0.6  # nats that a pixel is worth where half a neighbour is pooled with it


def present(inside: Image) -> Edges:
    """One where both ends are in the scan."""
    across, down = neighbours(inside, 2)
    return inside * jnp.stack([down, across])


def contrasts(photons: PhotonList) -> Edges:
    return count_contrasts(photons.total, photons.dwell)


def bonds(worth: Image, shifts: Int[Array, "2 row col"], jumps: Edges) -> Edges:
    """A grid's `bonds`: the fewer nats two pixels are `worth`, the more they are pooled, unless the ground is steep."""
    return (1 - jumps) * (shifts == 0) / (1 + (jnp.maximum(worth, onward(worth)) / _POOLING))


def find_shifts(
    likelihood: Volume, prior: Float[Array, "cell"], inside: Image, spread: Array
) -> Int[Array, "2 row col"]:
    """The slope in whole cells at which pixels nearby best predict their next one, each from its own best depth.

    `spread` is that of the slopes' normal prior, in cells.
    """
    joint = likelihood * prior
    total, best = joint.sum(-1), top_index(joint)
    sure = window_around(joint, best, 1).sum(-1) / total

    def along(axis: int) -> Array:
        ratio = window_around(likelihood, jnp.roll(best, 1, axis), bp.MOST_SHIFT + 1) / total[..., None]
        ratio = jnp.roll(ratio[..., :-2] + 2 * ratio[..., 1:-1] + ratio[..., 2:], -1, axis) / 4
        return sure * jnp.moveaxis(ratio, -1, 0) + 1 - sure

    ratio, shift = jnp.stack([along(0), along(1)]), np.arange(-bp.MOST_SHIFT, bp.MOST_SHIFT + 1)
    robust = jnp.log(0.8 * ratio + 0.1 * (ratio.mean(1, keepdims=True) + 1)) * present(inside)[:, None]
    price = _SLOPE_MARGIN * (shift != 0) + 0.1 * abs(shift) + 0.5 * (shift / spread) ** 2
    return (blur(robust, _SLOPE_PIXELS) - price[:, None, None]).argmax(1).astype(jnp.int32) - bp.MOST_SHIFT


def log_pairs(field: PairField, photons: PhotonList, unit: Array, size: Size, steps: Edges) -> Edges:
    """The field's own potential, of steps in bins."""
    if not offers(field, LAPLACE_STEPS):
        return potentials.of_steps(field, steps / unit, size)
    first, logs = jnp.zeros_like(steps[0]), field.log_pair_at  # type: ignore[attr-defined]
    return jnp.stack([logs(x, first, steps[axis] / unit, axis) for axis, x in enumerate(contrasts(photons))])


def transitions(
    field: PairField, edge_logits: Edges, inside: Image, width: Array, size: Size = None, band: int = _BAND
) -> tuple[Float[Array, "2 step #row #col"], Edges]:
    """A grid's `steps` and `jumps`, for cells of this width in the field's unit.

    The potential's floor is a jump, whose log-odds `edge_logits` add to. The rest is a step, if it ends in the band.
    """
    (step, length), loopy = potentials.nodes(field, size), min(inside.shape) > 1
    logs = unfused(potentials.of_lines(field, inside.shape, size).swapaxes(0, 1))
    density = unfused(jnp.exp(logs - logs.max(1, keepdims=True)))
    floor = density.min(1)
    mass = (density - floor[:, None]) * length[:, None, None]
    typical = mass.sum((2, 3)) + 1e-30
    stretch = 1 + loopy * _SLACK * typical.sum(1) / (typical * abs(step)).sum(1)
    overlap = (
        1 - abs((step * stretch[:, None] / width)[:, None] - np.arange(-band, band + 1)[:, None])
    ).clip(0)
    total = mass.sum(1) + 1e-20
    steps = jnp.einsum("asn,anrc->asrc", overlap, mass, precision="highest") / total[:, None] + 1e-12
    jumps = 1 - steps.sum(1) / (1 + floor * field.window / total * jnp.exp(edge_logits))
    return steps / steps.sum(1, keepdims=True), jnp.where(present(inside) > 0, jumps.clip(1e-7), 1)
