"""Metropolis–Hastings for `depth`. Each pixel tries a small step or, as often, a jump from `depth_proposal`."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl.draws import draw_uniform
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.kernels.base import Kernel, State, algorithm, init
from lidar_ppl.likelihood.photons import Image, Photons

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["DepthInfo", "as_top_level_api", "build_kernel", "init"]


class DepthInfo(NamedTuple):
    """Among the pixels with a surface."""

    acceptance_rate: Float[Array, ""]


def build_kernel() -> Kernel:
    def kernel(
        rng_key: PRNGKeyArray, state: State, photons: Photons, signal: Image, background: Image
    ) -> tuple[State, DepthInfo]:
        depth, (for_jump, for_rest) = state.position["depth"], jax.random.split(rng_key)
        kind, step, test = draw_uniform(for_rest, (3, *depth.shape))
        # 1 / Σh² is 3.5 σ for a Gaussian, and the posterior is about σ / √photons wide.
        reach = 1 / (jnp.sum(photons.pulse.table[0] ** 2) * jnp.sqrt(1 + signal * photons.dwell))
        jump = kind < 0.5
        tried = jnp.where(jump, depth_proposal.draw(for_jump, photons), depth + reach * (2 * step - 1))

        def terms(old: Array, new: Array, gain: Array) -> tuple[Array, ...]:
            # A ratio for each photon: in a bright pixel, two separate sums would be too large to subtract.
            return jnp.log((1 + gain * new) / (1 + gain * old)), old, new

        logs, old, new = photons.sum(terms, (depth, tried), signal * photons.pulse.bins / background)
        hastings = depth_proposal.log_weight(photons, tried, new) - depth_proposal.log_weight(
            photons, depth, old
        )
        log_ratio = logs - signal * (photons.seen(tried) - photons.seen(depth)) + jnp.where(jump, hastings, 0)
        accept = (jnp.log(test) < log_ratio) & depth_proposal.inside(photons, tried) & (signal > 0)
        rate = accept.sum() / jnp.maximum(jnp.sum(signal > 0), 1)
        return State({"depth": jnp.where(accept, tried, depth)}), DepthInfo(rate)

    return kernel


def as_top_level_api(photons: Photons, signal: Image, background: Image) -> "SamplingAlgorithm":
    """`signal` is zero where there is no surface; those pixels stay as they are."""
    return algorithm(build_kernel(), photons, signal, background)
