"""Moves `signal_shape` and `signal_scale` of a `HierarchicalGamma`, given the signals of the surfaces.

The shape α takes Metropolis steps on its logarithm, with the scale integrated out:

    p(α | r) ∝ p(α) · Γ(nα + 1) / Γ(α)ⁿ · ∏ r^α / (mean + Σr)^(nα)

for the n pixels with a surface. The scale is then drawn from its inverse gamma. Together these are reversible for
the prior with no least signal, so refusing a pair below it is a Metropolis–Hastings step for the prior with one.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Kernel, State, algorithm, init
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.likelihood.poisson import log_poisson
from lidar_ppl.priors.hierarchical_gamma import SHAPE_OF_SHAPE, HierarchicalGamma

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]


def build_kernel(steps: int = 10) -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info.

    Args:
        steps: Metropolis steps in one move.
    """

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        presence: Bool[Array, "row col"],
        signal: Image,
        prior: HierarchicalGamma,
    ) -> tuple[State, AcceptanceInfo]:
        keys, number = jax.random.split(rng_key, 3), presence.sum()
        total = jnp.asarray(prior.mean) + jnp.sum(signal, where=presence)
        spread = jnp.sum(jnp.log(signal * jnp.maximum(number, 1) / total), where=presence)

        def log_density(shape: Array) -> Array:
            """Of log α. −log_poisson(x, x) is log Γ(x + 1) less its leading terms, which cancel here."""
            gammas = number * (jnp.log(shape) + log_poisson(shape, shape)) - log_poisson(
                number * shape, number * shape
            )
            return SHAPE_OF_SHAPE * jnp.log(shape) - shape + gammas + shape * spread

        def step(shape: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
            tried = shape * jnp.exp(3 * noise[0] / jnp.sqrt(number + 2))
            accept = jnp.log(noise[1]) < log_density(tried) - log_density(shape)
            return jnp.where(accept, tried, shape), accept

        noise = jax.random.normal(keys[0], (steps,)), jax.random.uniform(keys[1], (steps,))
        shape, accepted = lax.scan(step, state.position["signal_shape"], noise)
        scale = total / draw_gamma(keys[2], 1 + number * shape, 1.0)
        allowed, moved = (
            shape * scale >= jnp.asarray(prior.min_mean),
            {"signal_shape": shape, "signal_scale": scale},
        )
        position = {name: jnp.where(allowed, value, state.position[name]) for name, value in moved.items()}
        return State(position), AcceptanceInfo(allowed * accepted.mean())

    return kernel


def as_top_level_api(
    presence: Bool[Array, "row col"], signal: Image, prior: HierarchicalGamma
) -> "SamplingAlgorithm":
    """Moves the shape and the scale that all pixels' signals share.

    Args:
        presence: Whether each pixel holds a surface.
        signal: Each pixel's expected photons at unit dwell.
        prior: The prior whose shape and scale they are.
    """
    return algorithm(build_kernel(), presence, signal, prior)
