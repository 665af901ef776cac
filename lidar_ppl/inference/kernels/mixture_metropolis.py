"""Metropolis–Hastings for gamma variables on which the abundances depend linearly.

If each photon were assigned to a material, they would be conjugate. The proposal is that conditional, with the
expected assignment in place of a drawn one. So a step costs the same however many photons there are.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_uniform
from lidar_ppl._compute.xla import add_layers, unfused
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Kernel, ShapeAndRate, State, algorithm, init
from lidar_ppl.inference.kernels.mixture import Abundances, Mixture
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.likelihood.poisson import log_poisson

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["Link", "as_top_level_api", "build_kernel", "init"]


class Link(NamedTuple):
    """How the variables, on (material, *group), reach the pixels. Each pixel belongs to one group.

    Attributes:
        abundance: Linear.
        pool: Sums an image over each group.
    """

    abundance: Callable[[Float[Array, "material *group"]], Abundances]
    pool: Callable[[Image], Float[Array, "*group"]] = lambda image: image


def build_kernel() -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        mixture: Mixture,
        link: Link,
        prior: ShapeAndRate,
        exact: ArrayLike,
    ) -> tuple[State, AcceptanceInfo]:
        ((name, old),), keys = state.position.items(), jax.random.split(rng_key)
        abundance, back = jax.vjp(link.abundance, old)
        rate = unfused(prior[1] + back(mixture.by_material(mixture.seen))[0])

        def shape(values: Array, expected: Array) -> Array:
            return unfused(prior[0] + values * back(mixture.by_material(mixture.counts / expected))[0])

        def log_proposal(values: Array, shape: Array) -> Array:
            """Of log(values), in a form that float32 holds at millions of photons."""
            return log_poisson(shape, rate * values) + jnp.log(shape)

        forward = shape(old, before := mixture.rate(abundance))
        new = draw_gamma(keys[0], forward, rate)
        backward = shape(new, after := mixture.rate(link.abundance(new)))
        own = prior[0] * jnp.log(new / old) - rate * (new - old)
        own += log_proposal(old, backward) - log_proposal(new, forward)
        log_ratio = add_layers(own) + link.pool(add_layers(mixture.counts * jnp.log(after / before)))
        accept = (jnp.log(draw_uniform(keys[1], log_ratio.shape)) < log_ratio) | ~jnp.asarray(exact)
        return State({name: jnp.where(accept, new, old)}), AcceptanceInfo(accept.mean())

    return kernel


def as_top_level_api(
    mixture: Mixture, link: Link, prior: ShapeAndRate, exact: ArrayLike = True
) -> "SamplingAlgorithm":
    """The position holds one array. From far in a tail nearly all steps fail, so early warm-up is not `exact`.

    Args:
        mixture: The likelihood of the abundances.
        link: Between the position and the abundances.
        prior: The position's gamma shape and rate.
    """
    return algorithm(build_kernel(), mixture, link, prior, exact)
