"""Metropolis–Hastings for `depth`. Each pixel tries a small step, or a jump from `depth_proposal`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import add_layers
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Kernel, State, algorithm, init
from lidar_ppl.likelihood.photons import Image, Photons

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]

Conditional = Callable[[Image, Image], Image]


def build_kernel(jumps: float = 0.5) -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info.

    Args:
        jumps: As in `as_top_level_api`.
    """

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        photons: Photons,
        signal: Array,
        background: Array,
        guide: Photons | None = None,
        prior: Conditional | None = None,
    ) -> tuple[State, AcceptanceInfo]:
        depth, (for_jump, for_rest) = state.position["depth"], jax.random.split(rng_key)
        kind, step, test = draw_uniform(for_rest, (3, *depth.shape))
        jump, strength, source = kind < jumps, _all_bands(signal), guide or photons
        # 1 / Σh² is 3.5 σ for a Gaussian, and the posterior is about σ / √photons wide.
        reach = 1 / (jnp.sum(source.pulse.table[0] ** 2) * jnp.sqrt(1 + strength * photons.dwell))
        step = reach * (2 * step - 1) * (abs(2 * step - 1) if prior else 1)  # neighbours narrow it further
        tried = jnp.where(jump, depth_proposal.draw(for_jump, source), depth + step)

        def terms(old: Array, new: Array, signal_odds: Array) -> tuple[Array, ...]:
            # A ratio for each photon: in a bright pixel, two separate sums would be too large to subtract.
            return jnp.log((1 + signal_odds * new) / (1 + signal_odds * old)), old, new

        logs, *heights = photons.sum(terms, (depth, tried), signal * photons.pulse.bins / background)
        old, new = guide.sum(lambda *heights: heights, (depth, tried)) if guide else heights
        hastings = depth_proposal.log_weight(source, tried, new) - depth_proposal.log_weight(
            source, depth, old
        )
        log_ratio = _all_bands(logs - signal * (photons.seen(tried) - photons.seen(depth)))
        margin = log_ratio + jnp.where(jump, hastings, 0) - jnp.log(test)
        allowed = depth_proposal.inside(photons, tried) & (strength > 0)

        moved = depth if prior else jnp.where(allowed & (margin > 0), tried, depth)
        # No proposal depends on a neighbour, so one pass over the photons serves both colours of a chessboard.
        for colour in (0, 1) if prior else ():
            accept = allowed & (margin + prior(tried, moved) - prior(depth, moved) > 0)  # type: ignore[misc]
            moved = jnp.where(accept & (np.indices(depth.shape).sum(0) % 2 == colour), tried, moved)
        return State({"depth": moved}), AcceptanceInfo(
            jnp.sum(moved != depth) / jnp.maximum(jnp.sum(strength > 0), 1)
        )

    return kernel


def as_top_level_api(
    photons: Photons,
    signal: Array,
    background: Array,
    guide: Photons | None = None,
    prior: Conditional | None = None,
    jumps: float = 0.5,
) -> "SamplingAlgorithm":
    """
    Args:
        signal: Zero where there is no surface; those pixels stay as they are.
        guide: For several bands, their photons merged into one, from which jumps are proposed.
        prior: The log-density of each pixel's depth, given its four neighbours in a second image. Else uniform.
        jumps: Their share of the proposals.
        background: Each pixel's expected background photons at unit dwell.
    """
    return algorithm(build_kernel(jumps), photons, signal, background, guide, prior)


def _all_bands(values: Array) -> Image:
    return add_layers(values) if values.ndim == 3 else values
