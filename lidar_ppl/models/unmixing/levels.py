"""Moves along the directions that single pixels cross slowly: a texture's level, and that of many depths."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.draws import as_gumbel, draw_gamma, draw_uniform
from lidar_ppl._compute.xla import add_layers
from lidar_ppl.inference.kernels.base import ShapeAndRate
from lidar_ppl.inference.kernels.depth_target import DepthTarget, margins
from lidar_ppl.inference.lattice.clusters import cluster_sums
from lidar_ppl.inference.lattice.neighbourhoods import random_squares
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.unmixing.profile_steps import Profiles
from lidar_ppl.models.unmixing.profiles import Labels, pool
from lidar_ppl.priors.gamma_field import GammaField, GammaFieldState

Shifts = Float[Array, "shift row col"]

_SHIFTS, _LEAST_SIDE = 3, 6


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
    """Shifts the depths of each square of a random grid together, the squares taking turns as on a chessboard.

    A square has a random place on a short row of evenly spaced shifts, and moves along it by Metropolised Gibbs
    (Liu 1996). So one pass over the photons serves all. A target with no field has a uniform prior.
    """
    for_squares, for_levels = jax.random.split(key)
    squares = random_squares(for_squares, depth.shape, _LEAST_SIDE)
    colour = (squares // depth.shape[1] + squares % depth.shape[1]) % 2
    (place, spacing, test), noise = jnp.split(draw_uniform(for_levels, (3 + _SHIFTS, *depth.shape)), [3])

    def sums(images: Shifts) -> Shifts:
        return jnp.moveaxis(cluster_sums(jnp.moveaxis(images, 0, -1), squares), -1, 0)

    def by_pixel(images: Shifts) -> Shifts:
        return images.reshape(len(images), -1)[:, squares]

    photons, pixels = sums(
        jnp.stack([add_layers(target.signal) * target.photons.dwell, jnp.ones(depth.shape)])
    )
    # 1 / Σh² is 3.5 σ for a Gaussian, and a photon gives a precision of 1 / σ². The rim adds about 1 / stride² a side.
    precision = (1 + photons) * (3.5 * jnp.sum(target.photons.pulse.table[0] ** 2)) ** 2
    if target.field is not None:
        precision += jnp.sqrt(pixels) * (pixels < depth.size) / target.stride**2
    offset = jnp.arange(_SHIFTS)[:, None, None] - jnp.floor(place * (_SHIFTS + 1))
    tried = depth + by_pixel((offset + (offset >= 0)) * 2 ** (1.5 * spacing) / jnp.sqrt(precision))
    likelihood = target.log_likelihood_ratios(tried, depth)

    def half(turn: Array, now: Image) -> Image:
        moves = colour == turn
        prior = 0 if target.field is None else jax.vmap(partial(_log_prior_change, target, moves, now))(tried)
        gain = sums(jnp.where(moves, likelihood + prior, 0))
        best = jnp.arange(_SHIFTS)[:, None, None] == jnp.argmax(gain + as_gumbel(noise), 0)
        accept = jnp.log(test) < jax.nn.logsumexp(gain, 0) - jax.nn.logsumexp(jnp.where(best, 0, gain), 0)
        taken = by_pixel(best & accept) & moves
        return jnp.where(taken.any(0), jnp.where(taken, tried, 0).sum(0), now)

    return lax.fori_loop(0, 2, half, depth)


def _log_prior_change(target: DepthTarget, moves: Bool[Array, "row col"], old: Image, tried: Image) -> Image:
    """If these pixels take the tried depths. Each pair counts once, at one of its pixels that moves."""
    new, total = jnp.where(moves, tried, old), jnp.zeros(old.shape)
    for axis in (0, 1):
        change = target.log_pairs(new, new, axis) - target.log_pairs(old, old, axis)
        first = lax.slice_in_dim(moves, 0, -1, axis=axis)
        total += jnp.pad(first * change, margins(axis, 0, 1)) + jnp.pad(~first * change, margins(axis, 1, 0))
    return total
