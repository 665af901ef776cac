"""Reversible jump between no surface and one, in every pixel. Moves `presence`, `depth` and `signal`.

A pixel holds some candidates: its own return if it has one, and else signals from their prior with depths from
`depth_proposal`. Given these, the mean of their importance weights is its Bayes factor, so the labels take a Gibbs
move, and each pixel then picks a candidate by its weight. With one candidate that is a jump accepted by Barker's rule,
whose Jacobian is one. The likelihood is evaluated once, however the labels move.

A pixel that stays empty keeps its rejected proposal, which means nothing and which no kernel reads.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_gumbel, draw_uniform
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.kernels.base import Kernel, LogExcess, ShapeAndRate, State, algorithm, init
from lidar_ppl.inference.lattice.label_moves import block_sweep
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors.potts import Ising

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["BirthDeathInfo", "as_top_level_api", "build_kernel", "init"]


class BirthDeathInfo(NamedTuple):
    """Shares of all pixels.

    Attributes:
        births: Those that gained a surface.
        deaths: Those that lost one.
    """

    births: Float[Array, ""]
    deaths: Float[Array, ""]


def build_kernel(tries: int = 1, in_blocks: bool = False) -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info.

    Args:
        tries, in_blocks: As in `as_top_level_api`.
    """

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        photons: Photons,
        background: Image,
        prior: ShapeAndRate,
        labels: Ising,
        excess: Mapping[str, LogExcess] = {},
        keep_depth: bool = False,
        prior_log_odds: ArrayLike = 0.0,
    ) -> tuple[State, BirthDeathInfo]:
        keys, was = jax.random.split(rng_key, 4), state.position["presence"]
        own = was & (jnp.arange(tries) == 0)[:, None, None]
        signal = jnp.where(
            own,
            state.position["signal"],
            draw_gamma(keys[1], jnp.broadcast_to(prior[0], own.shape), prior[1]),
        )
        depth = jnp.broadcast_to(state.position["depth"], own.shape)
        if not keep_depth:
            levels = draw_uniform(keys[0], (tries, depth_proposal.LEVELS, *was.shape))
            depth = jnp.where(own, depth, lax.map(lambda x: depth_proposal.from_levels(x, photons), levels))

        def log_weight(tried: tuple[Image, Image]) -> Image:
            depth, signal = tried
            logs, heights = photons.log_likelihood_ratio(depth, signal, background)
            logs += 0 if keep_depth else depth_proposal.log_weight(photons, depth, heights)
            return logs + sum(
                excess[name](x) for name, x in (("signal", signal), ("depth", depth)) if name in excess
            )

        weights = lax.map(log_weight, (depth, signal))
        log_odds = prior_log_odds + jax.nn.logsumexp(weights, 0) - jnp.log(tries)
        if in_blocks:
            now = block_sweep(keys[2], labels, was, jnp.stack([0 * was, log_odds.clip(-1e4, 1e4)], -1))
        else:
            now = labels.sweep_with_odds(keys[2], was, log_odds)
        chosen = (weights + draw_gumbel(keys[3], own.shape)).argmax(0)[None]
        depth, signal = (jnp.take_along_axis(x, chosen, 0)[0] for x in (depth, signal))
        info = BirthDeathInfo(jnp.mean(now & ~was), jnp.mean(was & ~now))
        return State({"presence": now, "depth": depth, "signal": signal}), info

    return kernel


def as_top_level_api(
    photons: Photons,
    background: Image,
    prior: ShapeAndRate,
    labels: Ising,
    excess: Mapping[str, LogExcess] = {},
    keep_depth: bool = False,
    prior_log_odds: ArrayLike = 0.0,
    tries: int = 1,
    in_blocks: bool = False,
) -> "SamplingAlgorithm":
    """
    Args:
        prior: Gamma prior on the expected signal photons at unit dwell, as its shape and rate.
        excess: Corrects that prior for "signal", and the uniform one for "depth".
        keep_depth: Under a depth field an empty pixel's depth counts too, and a birth takes it as it is.
        prior_log_odds: Of a surface, beside those of `labels`. A number or an image.
        tries: The depths and signals that each pixel weighs. More make its odds less noisy.
        in_blocks: Draw the labels by whole strips and clusters, and not pixel by pixel.
        background: Each pixel's expected background photons at unit dwell.
    """
    return algorithm(
        build_kernel(tries, in_blocks), photons, background, prior, labels, excess, keep_depth, prior_log_odds
    )
