"""Reversible jump between no surface and one, in every pixel. Moves `presence`, `depth` and `signal`.

An empty pixel proposes a signal from its prior and a depth from `depth_proposal`. The map from these to the new
unknowns is the identity, so the Jacobian is one. Jumps are accepted by Barker's rule, which makes them a Gibbs
move of the labels: the likelihood is evaluated once, and whole lines and clusters are then born or die together.

A pixel that stays empty keeps its rejected proposal, which means nothing and which no kernel reads.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.kernels.base import Kernel, LogExcess, ShapeAndRate, State, algorithm, init
from lidar_ppl.inference.lattice.label_moves import block_sweep
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors.potts import Ising

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["BirthDeathInfo", "as_top_level_api", "build_kernel", "init"]


class BirthDeathInfo(NamedTuple):
    """Shares of all pixels."""

    births: Float[Array, ""]
    deaths: Float[Array, ""]


def build_kernel() -> Kernel:
    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        photons: Photons,
        background: Image,
        prior: ShapeAndRate,
        labels: Ising,
        excess: Mapping[str, LogExcess] = {},
        keep_depth: bool = False,
    ) -> tuple[State, BirthDeathInfo]:
        keys, was = jax.random.split(rng_key, 3), state.position["presence"]
        depth = jnp.where(was | keep_depth, state.position["depth"], depth_proposal.draw(keys[0], photons))
        signal = jnp.where(
            was, state.position["signal"], draw_gamma(keys[1], jnp.full(was.shape, prior[0]), prior[1])
        )

        signal_odds = signal * photons.pulse.bins / background
        logs, heights = photons.sum(
            lambda height, signal_odds: (jnp.log(1 + signal_odds * height), height), (depth,), signal_odds
        )
        log_odds = logs - signal * photons.seen(depth)
        log_odds += 0 if keep_depth else depth_proposal.log_weight(photons, depth, heights)
        log_odds += sum(
            excess[name](x) for name, x in (("signal", signal), ("depth", depth)) if name in excess
        )
        now = block_sweep(
            keys[2], labels, was, jnp.stack([jnp.zeros_like(log_odds), log_odds.clip(-1e4, 1e4)], -1)
        )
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
) -> "SamplingAlgorithm":
    """
    Args:
        prior: Gamma prior on the expected signal photons at unit dwell, as its shape and rate.
        excess: Corrects that prior for "signal", and the uniform one for "depth".
        keep_depth: Under a depth field an empty pixel's depth counts too, and a birth takes it as it is.
    """
    return algorithm(build_kernel(), photons, background, prior, labels, excess, keep_depth)
