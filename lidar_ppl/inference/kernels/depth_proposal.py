"""Proposes depths where the photons are: a random photon's time, less a random delay of the response."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from lidar_ppl.draws import draw_uniform
from lidar_ppl.likelihood.photons import Image, Photons

_UNIFORM = 0.1  # share of proposals that ignore the photons


def draw(key: PRNGKeyArray, photons: Photons) -> Image:
    pulse = photons.pulse
    kind, which, delay, jitter, more = draw_uniform(key, (5, *photons.total.shape))
    column = jnp.searchsorted(pulse.before[0, 1:], delay, "right", method="scan_unrolled")
    # The sum of two uniforms is the triangle of the response's linear interpolation.
    guided = photons.pick(which) - (column - pulse.peak) + (jitter - more)
    return jnp.where((kind < _UNIFORM) | (photons.total == 0), which * pulse.bins - 0.5, guided)


def log_weight(photons: Photons, depth: Image, heights: Image) -> Image:
    """log(prior / proposal) at a depth, from `heights`, the sum of h(t − depth) over the pixel's photons."""
    excess = _UNIFORM + (1 - _UNIFORM) * photons.pulse.bins * heights / jnp.maximum(photons.total, 1)
    return jnp.where(inside(photons, depth), -jnp.log(excess) * (photons.total > 0), -jnp.inf)


def inside(photons: Photons, depth: Image) -> Bool[Array, "row col"]:
    return (depth >= -0.5) & (depth <= photons.pulse.bins - 0.5)
