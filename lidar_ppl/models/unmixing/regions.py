"""Moves the labels of regions: pixel by pixel, and in patches that split a region or merge two."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import add_layers, mix
from lidar_ppl.inference.kernels import potts_metropolis
from lidar_ppl.inference.kernels.base import State
from lidar_ppl.inference.kernels.mixture import Abundances, Mixture
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.unmixing.profile_steps import ByRegion, Profiles
from lidar_ppl.models.unmixing.profiles import Labels, pool
from lidar_ppl.priors.capabilities import EQUAL_COUPLINGS, offers

Partners = Int[Array, "region"]
Mask = Bool[Array, "row col"]

_REFINEMENTS = 3
_MOST_BLURS = 8


def relabel(
    key: PRNGKeyArray,
    field: Any,
    mixture: Mixture,
    texture: Abundances,
    profile: Profiles,
    region: Labels,
    sweeps: ArrayLike,
) -> Labels:
    """Score every region in every pixel, and move the labels pixel by pixel.

    The regions' outlines are the slowest unknowns of the model, and the scores cost far more than a sweep. So a field
    with equal couplings makes `sweeps` Metropolis sweeps with the same scores. Any other makes one Gibbs sweep.
    """
    before, exposure = mixture.rate(profile[:, region] * texture), mixture.by_material(mixture.seen) * texture

    def log_likelihood(profile: Array) -> Image:
        rate = mix(mixture.endmembers * profile, texture) + mixture.excess
        return add_layers(mixture.counts * jnp.log(rate / before)) - mix(profile, exposure)

    scores = lax.map(log_likelihood, profile.T)
    if not offers(field, EQUAL_COUPLINGS):
        return field.sweep(key, region, jnp.moveaxis(scores, 0, -1))
    kernel = potts_metropolis.as_top_level_api(field, scores, sweeps)
    return kernel.step(key, State({"labels": region}))[0].position["labels"]


def propose_exchange(
    key: PRNGKeyArray, mixture: Mixture, region: Labels, regions: int
) -> tuple[Partners, Labels]:
    """Pairs the labels at random, and exchanges the two of each pair within a patch.

    With an unused label that splits a region, and with a patch that holds all of one label and none of the other, it
    merges two. The patch depends on the pixels that a pair has together, and not on which has which. So the same
    draw would undo the exchange, and the proposal is symmetric.
    """
    for_pairs, for_patch = jax.random.split(key)
    place = jax.random.permutation(for_pairs, regions)
    partner = jnp.argsort(place)[jnp.minimum(place ^ 1, regions - 1)]
    patch = _patches(for_patch, mixture, (place // 2)[region], (regions + 1) // 2)
    return partner, jnp.where(patch, partner[region], region)


def accept_exchange(
    key: PRNGKeyArray, field: Any, regions: tuple[Labels, Labels], partner: Partners, log_ratio: ByRegion
) -> Bool[Array, "region"]:
    """Decides pair by pair. `log_ratio` has all but the labels' prior."""
    (old, new), label = regions, jnp.arange(len(partner))
    margin = log_ratio + log_ratio[partner] - jnp.log(draw_uniform(key, partner.shape))

    def decide(one: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def test() -> tuple[Array, Array]:
            tried = state[0] | (label == one) | (label == partner[one])
            density = field.log_density(jnp.where(tried[old], new, old))
            accept = margin[one] + (density - state[1]) > 0
            return jnp.where(accept, tried, state[0]), jnp.where(accept, density, state[1])

        return lax.cond(one < partner[one], test, lambda: state)

    return lax.fori_loop(0, len(partner), decide, (label < 0, field.log_density(old)))[0]


def _patches(key: PRNGKeyArray, mixture: Mixture, pair: Labels, pairs: int) -> Mask:
    """For each pair, a disc about one of its pixels. Half the time it then grows into a cluster of like spectra."""
    for_pixels, for_pairs, for_blur = jax.random.split(key, 3)
    members, (row, col) = pair == jnp.arange(pairs)[:, None, None], jnp.indices(pair.shape)
    order = (members * draw_uniform(for_pixels, pair.shape)).reshape(pairs, -1)
    centre, (size, refined) = order.argmax(1), draw_uniform(for_pairs, (2, pairs))
    distance = jnp.hypot(row - (centre // pair.shape[1])[pair], col - (centre % pair.shape[1])[pair])
    disc = distance < (jnp.hypot(*pair.shape) ** size)[pair]
    usual = mixture.excess == 0
    counts, seen = mixture.counts * usual, mixture.seen * usual
    blurs = jnp.int32((_MOST_BLURS + 1) * draw_uniform(for_blur, ()) ** 2)

    def refine(_: Array, patch: Mask) -> Mask:
        photons, exposure = (pool(x, 2 * pair + patch, 2 * pairs) for x in (counts, seen))
        spectra = (photons + 0.5) / (exposure + 1e-3)
        outside, inside = spectra[:, ::2].T, spectra[:, 1::2].T
        score = members * (mix(jnp.log(inside / outside), counts) - mix(inside - outside, seen))
        return add_layers(members * lax.fori_loop(0, blurs, lambda _, x: _blurred(x), score)) > 0

    return jnp.where((refined < 0.5)[pair], lax.fori_loop(0, _REFINEMENTS, refine, disc), disc)


def _blurred(images: Float[Array, "pair row col"]) -> Float[Array, "pair row col"]:
    padded = jnp.pad(images, ((0, 0), (1, 1), (1, 1)))
    down = padded[:, 2:] + 2 * padded[:, 1:-1] + padded[:, :-2]
    return (down[..., 2:] + 2 * down[..., 1:-1] + down[..., :-2]) / 16
