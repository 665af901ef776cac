"""Moves along the directions that single pixels cross slowly: a texture's level, and that of all depths."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_uniform
from lidar_ppl._compute.xla import add_layers
from lidar_ppl.inference.kernels.base import ShapeAndRate
from lidar_ppl.inference.kernels.depth_target import DepthTarget
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.unmixing.profiles import Labels, Profiles, pool
from lidar_ppl.priors.gamma_field import GammaField, GammaFieldState

_SHIFTS = 3


def interweave(
    key: PRNGKeyArray,
    field: GammaField,
    prior: ShapeAndRate,
    state: GammaFieldState,
    profile: Profiles,
    region: Labels,
) -> tuple[GammaFieldState, Profiles]:
    """Scales each material's texture within each region, and its profile inversely, so that no abundance changes.

    The scale is proposed from the field's conditional, and the profile's prior decides.
    """
    (for_scale, for_test), number = jax.random.split(key), profile.shape[1]
    inner, *terms = field.scale_conditional(state, region)
    shape, rate = (pool(x, region, number) for x in terms)
    used = rate > 0
    scale = draw_gamma(for_scale, jnp.where(used, shape, 1), jnp.where(used, rate, 1))
    log_ratio = jnp.log(1 / scale) * prior[0] - profile * (1 / scale - 1) * prior[1]
    scale = jnp.where(used & (jnp.log(draw_uniform(for_test, scale.shape)) < log_ratio), scale, 1)
    by_pixel = scale[:, region]
    by_corner = jnp.where(inner, jnp.pad(by_pixel, ((0, 0), (0, 1), (0, 1))), 1)
    return GammaFieldState(state.values * by_pixel, state.corners * by_corner), profile / scale


def shift_depths(key: PRNGKeyArray, target: DepthTarget, depth: Image) -> Image:
    """Shifts all depths together, to another point of a short, evenly spaced row on which they have a random place.

    The new point is chosen by Metropolised Gibbs (Liu 1996). A target with no field has a uniform prior.
    """
    (place, spacing, test), noise = jnp.split(draw_uniform(key, (3 + _SHIFTS,)), [3])
    photons = jnp.sum(add_layers(target.signal) * target.photons.dwell)
    # 1 / Σh² is 3.5 σ for a Gaussian, and the level's posterior is about σ / √photons wide.
    spread = 1 / (3.5 * jnp.sum(target.photons.pulse.table[0] ** 2) * jnp.sqrt(1 + photons))
    offset = jnp.arange(_SHIFTS) - jnp.floor(place * (_SHIFTS + 1))
    tried = depth + (jnp.where(offset < 0, offset, offset + 1) * spread * 2 ** (1.5 * spacing))[:, None, None]
    gain = target.log_likelihood_ratios(tried, depth).sum((1, 2))
    if target.field is not None:
        prior = lax.map(target.field.log_density, (jnp.concatenate([depth[None], tried]) + 0.5) / target.unit)
        gain += prior[1:] - prior[0]
    chosen = jnp.argmax(gain - jnp.log(-jnp.log(noise)))
    back = jax.nn.logsumexp(gain.at[chosen].set(0))
    return jnp.where(jnp.log(test) < jax.nn.logsumexp(gain) - back, tried[chosen], depth)
