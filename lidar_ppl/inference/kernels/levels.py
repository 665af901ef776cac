"""Moves many pixels' photon numbers together, given the photons that were assigned to each.

A prior that ties pixels closely lets each move only a little, and so their common level hardly at all. These moves
are in the non-centred parametrisation, where the data alone resist (Yu and Meng's interweaving, 2011).
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.draws import as_normal, draw_gamma, draw_uniform
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.lattice.clusters import cluster_sums
from lidar_ppl.inference.lattice.neighbourhoods import random_squares
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.likelihood.poisson import log_poisson
from lidar_ppl.priors.gamma_field import GammaField, GammaFieldState
from lidar_ppl.priors.hierarchical_gamma import HierarchicalGamma

_STRETCHES = 6


def scale_squares(
    key: PRNGKeyArray, field: GammaField, state: GammaFieldState, counts: Image, exposure: Image
) -> GammaFieldState:
    """Draws a factor for a gamma field in each square of a random grid, from its exact conditional.

    `counts` are Poisson with a mean of `exposure` times the field's values.
    """
    for_squares, for_factors = jax.random.split(key)
    squares = random_squares(for_squares, counts.shape[-2:], 4)
    inner, shape, rate = field.scale_conditional(state, squares)
    terms = jnp.stack([shape + counts, rate + exposure * state.values])
    shape, rate = jnp.moveaxis(cluster_sums(jnp.moveaxis(terms, (-2, -1), (0, 1)), squares), 2, 0)
    factor = draw_gamma(for_factors, jnp.where(rate > 0, shape, 1), jnp.where(rate > 0, rate, 1))
    factor = jnp.moveaxis(factor.reshape(squares.size, *factor.shape[2:])[squares], (0, 1), (-2, -1))
    by_corner = jnp.pad(factor, [(0, 0)] * (factor.ndim - 2) + [(0, 1)] * 2)
    return GammaFieldState(state.values * factor, state.corners * jnp.where(inner, by_corner, 1))


def stretch_signals(
    key: PRNGKeyArray,
    prior: HierarchicalGamma,
    position: Position,
    presence: Bool[Array, "row col"],
    counts: Image,
    exposure: Image,
) -> Position:
    """Metropolis steps for `signal_shape` and the mean signal, which carry the surfaces' signals with them.

    Their logarithms, less that of the mean, are stretched in proportion to 1 / √shape.
    """
    shape, number, counts = position["signal_shape"], presence.sum(), presence * counts
    mean = shape * position["signal_scale"]
    offset = jnp.where(presence, jnp.log(position["signal"] / mean), 0)
    expected = presence * exposure * position["signal"]

    def log_ratio(move: Float[Array, "2"]) -> Array:
        """Of the posterior at a move in the log mean and the log shape, against that at none."""
        stretched, grown = offset * jnp.exp(-move[1] / 2), shape * jnp.exp(move[1])
        change, scale = move[0] + stretched - offset, mean * jnp.exp(move[0]) / grown
        pixels = counts * change - expected * jnp.expm1(change)
        pixels += grown * (stretched - jnp.expm1(stretched)) - shape * (offset - jnp.expm1(offset))
        # x log x − x − log Γ(x) is log x + log_poisson(x, x).
        constants = move[1] + log_poisson(grown, grown) - log_poisson(shape, shape)
        hyperprior = prior.log_density(jnp.ones(0), grown, scale) + jnp.log(grown * scale)
        return pixels.sum() + number * (constants + log_stretch_jacobian(move[1])) + hyperprior

    def step(last: tuple[Array, Array], levels: Array) -> tuple[tuple[Array, Array], None]:
        lengths = jnp.stack([1.5, 3 * jnp.exp(2 * levels[2])]) / jnp.sqrt(counts.sum() + 9)
        tried = last[0] + lengths * as_normal(levels[:2])
        found = tried, log_ratio(tried)
        return jax.tree.map(
            lambda *x: jnp.where(jnp.log(levels[3]) < found[1] - last[1], *x), found, last
        ), None

    (move, _), _ = lax.scan(step, (jnp.zeros(2), log_ratio(jnp.zeros(2))), draw_uniform(key, (_STRETCHES, 4)))
    signal = position["signal"] * jnp.exp(presence * (move[0] + offset * jnp.expm1(-move[1] / 2)))
    return {
        "signal": signal.clip(1e-15),
        "signal_shape": shape * jnp.exp(move[1]),
        "signal_scale": position["signal_scale"] * jnp.exp(move[0] - move[1]),
    }


def log_stretch_jacobian(log_shape_ratio: Array) -> Array:
    """For each surface's log signal."""
    return -log_shape_ratio / 2
