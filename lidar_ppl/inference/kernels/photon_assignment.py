"""Gibbs for `signal` and `background`: once each photon is assigned to one of them, both are conjugate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_uniform
from lidar_ppl.inference.kernels.base import Kernel, LogExcess, ShapeAndRate, State, algorithm, init
from lidar_ppl.likelihood.photons import Image, Photons

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["AssignmentInfo", "as_top_level_api", "build_kernel", "init"]


class AssignmentInfo(NamedTuple):
    """The photons given to the return.

    Attributes:
        returned: Their number in each pixel.
    """

    returned: Image


def build_kernel() -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        photons: Photons,
        presence: Bool[Array, "row col"],
        depth: Image,
        priors: tuple[ShapeAndRate, ShapeAndRate],
        excess: Mapping[str, LogExcess] = {},
    ) -> tuple[State, AssignmentInfo]:
        keys, (signal, background) = jax.random.split(rng_key, 3), priors
        signal_odds = presence * state.position["signal"] * photons.pulse.bins / state.position["background"]
        returned = photons.assign(keys[0], depth, signal_odds)
        stray = jnp.maximum(photons.total - returned, 0)
        position = {
            "signal": draw_gamma(keys[1], signal[0] + returned, signal[1] + presence * photons.seen(depth)),
            "background": draw_gamma(keys[2], background[0] + stray, background[1] + photons.dwell),
        }
        for turn, (name, log_excess) in enumerate(excess.items()):
            old, test = (
                state.position[name],
                draw_uniform(jax.random.fold_in(rng_key, 3 + turn), returned.shape),
            )
            # The bound lets a chain leave a start that the prior rules out.
            accept = jnp.log(test) < log_excess(position[name]) - jnp.maximum(log_excess(old), -1e30)
            position[name] = jnp.where(accept, position[name], old)
        return State(position), AssignmentInfo(returned)

    return kernel


def as_top_level_api(
    photons: Photons,
    presence: Bool[Array, "row col"],
    depth: Image,
    priors: tuple[ShapeAndRate, ShapeAndRate],
    excess: Mapping[str, LogExcess] = {},
) -> "SamplingAlgorithm":
    """`priors` are the signal's and the background's. Where `excess` corrects one, the step is Metropolis–Hastings.

    Args:
        photons: The scan, from `Photons.of`.
        presence: Whether each pixel holds a surface.
        depth: Each pixel's, in the scan's own bins.
    """
    return algorithm(build_kernel(), photons, presence, depth, priors, excess)
