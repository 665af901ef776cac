"""The transition on each edge of the grid: its steps, the slope about which they are taken, and its jumps."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import top_index, unfused, window_around
from lidar_ppl.inference.lattice import potentials
from lidar_ppl.inference.lattice.belief_propagation import Edges, Volume
from lidar_ppl.inference.lattice.neighbourhoods import coarse_blur, neighbours
from lidar_ppl.inference.lattice.potentials import Size
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guided_field import count_contrasts, onward

Steps = Float[Array, "2 step #row #col"]

BAND = 6  # A step of more than this number of cells counts as a jump.
LAGS = np.arange(-BAND, BAND + 1, dtype=np.float32)[:, None, None]
_UNRELATED = 0.2  # This share of the neighbours is taken to lie on another surface when slopes are scored.


def present(inside: Image) -> Edges:
    """Return one on each edge that has both its ends in the scan."""
    across, down = neighbours(inside, 2)
    return inside * jnp.stack([down, across])


def contrasts(photons: PhotonList) -> Edges:
    return count_contrasts(photons.total, photons.dwell)


def log_pairs(field: PairField, photons: PhotonList, unit: Array, size: Size, steps: Edges) -> Edges:
    """Return the field's own log-potential at these steps, which are in bins."""
    if not offers(field, LAPLACE_STEPS):
        return potentials.of_steps(field, steps / unit, size)
    first, logs = jnp.zeros_like(steps[0]), field.log_pair_at  # type: ignore[attr-defined]
    return jnp.stack([logs(x, first, steps[axis] / unit, axis) for axis, x in enumerate(contrasts(photons))])


def of_field(
    field: PairField,
    shape: tuple[int, ...],
    width: Array,
    size: Size = None,
    band: int = BAND,
    power: float = 1.0,
) -> tuple[Steps, Float[Array, "2 #row #col"]]:
    """Return the probability of each step, and the odds of a jump, for cells of this width in the field's unit.

    The potential is raised to `power`. Its constant floor is the jump, and so is any step that leaves the band.
    """
    step, length = potentials.nodes(field, size)
    logs = unfused(power * potentials.at_nodes(field, shape, size).swapaxes(0, 1))
    density = unfused(jnp.exp(logs - logs.max(1, keepdims=True)))
    floor = density.min(1)
    mass = (density - floor[:, None]) * length[:, None, None]
    overlap = (1 - abs(step / width - np.arange(-band, band + 1)[:, None])).clip(0)
    steps = jnp.einsum("sn,anrc->asrc", overlap, mass, precision="highest")
    within = steps.sum(1) + 1e-20
    odds = (floor * field.window + (mass.sum(1) - within).clip(0)) / within
    return steps / within[:, None] + 1e-12, odds


def jump_probabilities(log_odds: Edges, inside: Image) -> Edges:
    """The chain is cut at the edges that leave the scan."""
    return jnp.where(present(inside) > 0, 1e-7 + (1 - 1e-7) / (1 + jnp.exp(-log_odds.clip(-30))), 1)


def about_slopes(steps: Steps, slopes: Steps) -> Steps:
    """Return the distribution of the sum of a step and a slope, both in cells, within the band."""
    steps, wide = unfused((steps, jnp.pad(slopes, ((0, 0), (BAND, BAND), (0, 0), (0, 0)))))
    terms = (x * wide[:, lag : lag + len(LAGS)] for lag, x in enumerate(jnp.split(steps, len(LAGS), 1)[::-1]))
    return unfused(sum(terms, jnp.zeros(())))


def slope_log_likelihood(likelihood: Volume, prior: Float[Array, "cell"], inside: Image) -> Steps:
    """Score each slope by how well the pixels nearby predict their next one, each from its own likeliest depth."""
    joint = unfused(likelihood * prior)
    total, best = unfused((joint.sum(-1), top_index(joint)))
    mass = unfused(window_around(joint, best, 1).sum(-1) / total)

    def along(axis: int) -> Array:
        ratio = unfused(window_around(likelihood, jnp.roll(best, 1, axis), BAND + 1))
        ratio = unfused(jnp.moveaxis(ratio, -1, 0))
        return jnp.roll(unfused((ratio[:-2] + 2 * ratio[1:-1] + ratio[2:]) / (4 * total)), -1, 1 + axis)

    ratio = unfused(mass * jnp.stack(unfused([along(0), along(1)])) + 1 - mass)
    unrelated = unfused(_UNRELATED * (reduce(jnp.add, jnp.split(ratio, len(LAGS), 1)) / len(LAGS) + 1) / 2)
    return coarse_blur(unfused(jnp.log((1 - _UNRELATED) * ratio + unrelated) * present(inside)[:, None]))


def slope_counts(place: Image, weight: Image) -> Steps:
    """Count the steps of each length between the pixels nearby. `place` is each pixel's depth, in cells."""
    share = (1 - abs((onward(place) - place)[:, None] - LAGS)).clip(0)
    return coarse_blur(share * (present(weight) > 0)[:, None] * (weight * onward(weight))[:, None])
