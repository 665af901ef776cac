"""Lets two similar materials change places in the whole image, together with their textures.

The texture of a material that a region holds has adapted to the brightness of the region's pixels, while that of an
absent material is a draw from its prior. So a step of the profile alone can hardly put one material in another's place.

For materials i and j, whose spectra sum to Eᵢ and Eⱼ, and whose textures have the smoothness νᵢ and νⱼ, a swap sets

    profile′[i] = profile[j] · Eⱼ / Eᵢ          log texture′[i] = log texture[j] · √(νⱼ / νᵢ)

and likewise with i and j exchanged. The textures are in units of their ring, and their corners follow. So each region
keeps its photons, and each texture is as rough as its prior expects. The map is its own inverse, and it preserves
volume in the profiles and in the textures' logarithms.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import add_layers, mix
from lidar_ppl.inference.kernels.base import ShapeAndRate
from lidar_ppl.inference.kernels.mixture import Mixture, Spectra
from lidar_ppl.models.unmixing.profile_steps import Profiles
from lidar_ppl.models.unmixing.profiles import Labels
from lidar_ppl.priors.gamma_field import GammaField, GammaFieldState

Unknowns = tuple[GammaFieldState, Profiles]

_TRIES = 2
_LEAST_DISTANCE = 1e-3  # added to that of two spectra, so that an equal pair does not take every try


def swap_materials(
    key: PRNGKeyArray,
    field: GammaField,
    prior: ShapeAndRate,
    mixture: Mixture,
    state: GammaFieldState,
    profile: Profiles,
    region: Labels,
) -> Unknowns:
    """Try a few swaps, each by a Metropolis test, and return the textures and the profiles.

    Args:
        field, prior: The priors of the textures and of the profiles.
    """
    if len(profile) == 1:
        return state, profile
    for_pairs, for_tests = jax.random.split(key)
    smoothness, ring = jnp.broadcast_to(jnp.asarray(field.smoothness), len(profile)), jnp.asarray(field.mean)

    def attempt(
        last: tuple[Unknowns, Spectra], given: tuple[Array, Array]
    ) -> tuple[tuple[Unknowns, Spectra], None]:
        (unknowns, rate), (pair, test) = last, given
        textures, profiles = old = jax.tree.map(lambda x: x[pair], unknowns)
        spectra, own = jnp.asarray(mixture.endmembers)[:, pair], smoothness[pair]
        power, brightness = jnp.sqrt(own[::-1] / own)[:, None, None], spectra.sum(0)[:, None]
        new_textures = GammaFieldState(*(ring * (x[::-1] / ring) ** power for x in textures))
        new_profiles = (profiles * brightness)[::-1] / brightness
        change = mix(
            spectra, new_profiles[:, region] * new_textures.values - profiles[:, region] * textures.values
        )
        pair_field = field.replace(smoothness=own, layers=2)
        log_ratio = (
            add_layers(mixture.counts * jnp.log(1 + change / rate) - mixture.seen * change).sum()
            + (log_density_of_logs(pair_field, new_textures) - log_density_of_logs(pair_field, textures))
            - jnp.sum(prior[1] * (new_profiles - profiles))
        )
        accept = jnp.log(test) < log_ratio
        unknowns = jax.tree.map(
            lambda whole, new, was: whole.at[pair].set(jnp.where(accept, new, was)),
            unknowns,
            (new_textures, new_profiles),
            old,
        )
        return (unknowns, jnp.where(accept, rate + change, rate)), None

    tries = _similar_pairs(for_pairs, mixture.endmembers), draw_uniform(for_tests, (_TRIES,))
    return lax.scan(attempt, ((state, profile), mixture.rate(profile[:, region] * state.values)), tries)[0][0]


def log_density_of_logs(field: GammaField, state: GammaFieldState) -> Float[Array, ""]:
    """Return the field's log-density for the logarithms of its values and corners."""
    return field.log_density(state) + jnp.log(state.values).sum() + jnp.log(state.corners).sum()


def _similar_pairs(key: PRNGKeyArray, endmembers: Float[Array, "band material"]) -> Int[Array, "try 2"]:
    """Draw pairs of materials, in inverse proportion to the squared Hellinger distance between their spectra."""
    pairs, roots = (
        np.transpose(np.triu_indices(endmembers.shape[1], 1)),
        jnp.sqrt(endmembers / endmembers.sum(0)),
    )
    distance = jnp.sum((roots[:, pairs[:, 0]] - roots[:, pairs[:, 1]]) ** 2, 0) + _LEAST_DISTANCE
    waiting_times = -jnp.log(draw_uniform(key, (_TRIES, len(pairs)))) * distance
    return jnp.asarray(pairs)[waiting_times.argmin(1)]
