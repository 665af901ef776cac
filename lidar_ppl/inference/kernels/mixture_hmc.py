"""BlackJAX's Hamiltonian Monte Carlo for each pixel's `texture`, on its logarithm, which keeps it positive."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lidar_ppl._compute.xla import add_layers, mix
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Kernel, State, algorithm, init
from lidar_ppl.inference.kernels.mixture import Abundances, Mixture

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]

_STEP = 0.4, 0.9  # drawn anew for each sweep, in standard deviations given each photon's material


def build_kernel(leapfrogs: int = 2) -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info.

    Args:
        leapfrogs: The integrator's steps in one move.
    """
    from blackjax import hmc

    def kernel(
        rng_key: PRNGKeyArray, state: State, mixture: Mixture, weight: Abundances, prior: tuple[Array, Array]
    ) -> tuple[State, AcceptanceInfo]:
        texture, (for_step, for_pixels) = state.position["texture"], jax.random.split(rng_key)
        step = jax.random.uniform(for_step, minval=_STEP[0], maxval=_STEP[1])
        # The mass may not depend on the texture itself, so it is the curvature at the prior's mean.
        usual = weight * prior[0] / prior[1]
        mass = prior[0] + usual * mixture.by_material(mixture.counts / mixture.rate(usual))
        cost = texture * (prior[1] + weight * mixture.by_material(mixture.seen))
        before = mixture.rate(weight * texture)

        def pixel(
            key: PRNGKeyArray, shape: Array, mass: Array, cost: Array, *light: Array
        ) -> tuple[Array, Array]:
            abundance, counts, before = light

            def log_density(change: Array) -> Array:
                """Relative to the present state, so that float32 holds it in a bright pixel."""
                growth = jnp.expm1(change)
                ratio = 1 + mix(mixture.endmembers, abundance * growth) / before
                return add_layers(shape * change - cost * growth) + add_layers(counts * jnp.log(ratio))

            own = hmc(log_density, step, 1 / mass, leapfrogs)
            moved, info = own.step(key, own.init(jnp.zeros_like(mass)))
            return moved.position, info.is_accepted

        parts = jnp.broadcast_to(prior[0], mass.shape), mass, cost, weight * texture, mixture.counts, before
        change, accepted = jax.vmap(pixel, (0, *[1] * len(parts)), (1, 0))(
            jax.random.split(for_pixels, texture[0].size), *(part.reshape(len(part), -1) for part in parts)
        )
        return State({"texture": texture * jnp.exp(change).reshape(texture.shape)}), AcceptanceInfo(
            accepted.mean()
        )

    return kernel


def as_top_level_api(mixture: Mixture, weight: Abundances, prior: tuple[Array, Array]) -> "SamplingAlgorithm":
    """The abundance is weight · texture. `prior` is the texture's gamma shape and rate.

    Args:
        mixture: The likelihood of the abundances.
    """
    return algorithm(build_kernel(), mixture, weight, prior)
