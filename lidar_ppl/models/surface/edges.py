"""What joins each pixel to the next, down and across: the slope, and the odds of a jump."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import top_index, window_around
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.inference.lattice.neighbourhoods import blur, neighbours
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guided_field import count_contrasts, onward

_BAND = 4  # cells; a longer step counts as a jump
# Widths of the response that the band is taken to hold, and the share of a user's steps that may be longer.
_REACH, _MOST_BEYOND = 1.5, 0.25
_SLACK = 0.17  # of the response's width, added to the mean step, since the flat majority sets that
# Steps, in windows, at which `log_pair` is read.
_NODES = np.sinh(np.linspace(-12, 12, 512)) / np.sinh(12) / 2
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


def line_potential(
    field: PairField, steps: Float[Array, "node"], axis: int, loopy: bool
) -> Float[Array, "node"]:
    """log ψ of a line whose steps these are. An image's density is the geometric mean of its rows' and its columns'."""
    second = field.window / 2 + jnp.broadcast_to(steps[:, None], (len(steps), 1 + loopy)).swapaxes(0, axis)
    logs = field.log_pair(jnp.full_like(second, field.window / 2), second, axis)
    return (1 + loopy) * jnp.broadcast_to(logs, second.shape).swapaxes(0, axis)[:, 0]


def log_pairs(field: PairField, photons: PhotonList, unit: Array, steps: Edges) -> Edges:
    """The field's own potential, of steps in bins."""
    first, potentials = jnp.full_like(steps[0], field.window / 2), [field.log_pair] * 2
    if offers(field, LAPLACE_STEPS):
        potentials = [partial(field.log_pair_at, x) for x in contrasts(photons)]  # type: ignore[attr-defined]
    return jnp.stack([potentials[axis](first, first + steps[axis] / unit, axis) for axis in (0, 1)])


def beyond_reach(field: PairField | None) -> str | None:
    """Why `transitions` cannot stand for this field, if they cannot."""
    if offers(field, LAPLACE_STEPS):
        return None
    if field is None:
        return "ties no depths"
    field, rng = field.at_start_values(), np.random.default_rng(0)
    for axis, change in product((0, 1), (-0.3, 0.1, 2.0)):
        first = jnp.asarray(rng.uniform(3, field.window - 3, (5, 7)))
        try:
            logs = np.asarray(field.log_pair(first, first + change, axis))
        except (TypeError, ValueError, IndexError):
            return "fits images of one size alone"
        if logs.shape != first.shape or not np.allclose(logs, logs[0, 0], rtol=1e-3, atol=1e-2):
            return "differs from place to place, or with the depth"
    step, length = nodes(field)
    for axis in (0, 1):
        density = jax.nn.softmax(line_potential(field, step, axis, loopy=False))
        mass = (density - density.min()) * length
        if not mass[abs(step) > _REACH].sum() <= _MOST_BEYOND * mass.sum():
            return f"often takes steps of more than {_REACH:g} widths of the response"
    return None


def nodes(field: PairField) -> tuple[Float[Array, "node"], Float[Array, "node"]]:
    """Steps that cover the window, the short ones most finely, and the length that each stands for."""
    return field.window * jnp.asarray(_NODES), field.window * jnp.asarray(np.gradient(_NODES))


def transitions(
    field: PairField, edge_logits: Edges, inside: Image, width: Array, loopy: bool
) -> tuple[Float[Array, "2 step"], Edges]:
    """A grid's `steps` and `jumps`, for cells of this width in the field's unit.

    The potential's floor is a jump, whose log-odds `edge_logits` add to. The rest is a step, if it ends in the band.
    """
    step, length = nodes(field)
    density = jax.nn.softmax(jnp.stack([line_potential(field, step, axis, loopy) for axis in (0, 1)]))
    floor = density.min(1, keepdims=True)
    mass = (density - floor) * length + 1e-30
    odds, mass = floor[:, 0] * field.window / mass.sum(1), mass / mass.sum(1, keepdims=True)
    stretch = 1 + loopy * _SLACK / (mass * abs(step)).sum(1, keepdims=True)
    overlap = (1 - abs((step * stretch / width)[:, None] - np.arange(-_BAND, _BAND + 1)[:, None])).clip(0)
    steps = (overlap * mass[:, None]).sum(2) + 1e-12
    jumps = 1 - steps.sum(1)[:, None, None] / (1 + odds[:, None, None] * jnp.exp(edge_logits))
    return steps / steps.sum(1, keepdims=True), jnp.where(present(inside) > 0, jumps.clip(1e-7), 1)
