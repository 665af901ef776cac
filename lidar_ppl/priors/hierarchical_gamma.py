"""A gamma prior whose shape and scale are unknowns too."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl._util import checks
from lidar_ppl._util.struct import Struct, checked
from lidar_ppl.priors.capabilities import HIERARCHICAL_GAMMA, Capabilities

SHAPE_OF_SHAPE = 1.1


class HierarchicalGamma(Struct):
    """The signal's prior in Altmann et al. (2016):

        shape   ~ Gamma(1.1, rate 1)                    α
        scale   ~ InverseGamma(1, scale = mean)         β
        photons ~ Gamma(shape, rate = 1 / scale)        r, in each pixel

    kept to shape · scale ≥ `min_mean`.

    Attributes:
        mean: The photons expected of a return. It only sets the unit: the data soon outweigh it.
        min_mean: The least mean signal. The paper has none, and then explains an empty sky just as well by returns
            too faint to see, anywhere.
    """

    mean: float | None = checked(checks.optional(checks.number(0, 1e12, above=True)), default=None)
    min_mean: float | None = checked(checks.optional(checks.number(0, 1e12)), default=None)

    capabilities: ClassVar[Capabilities] = {HIERARCHICAL_GAMMA: ("log_density",)}

    def log_density(
        self, photons: Float[Array, "row col"], shape: ArrayLike, scale: ArrayLike
    ) -> Float[Array, ""]:
        """The joint log-density.

        Args:
            photons: Expected photons at unit dwell.
            shape: Of their gamma distribution.
            scale: The same, in photons.
        """
        unit = jnp.asarray(self.mean)
        hyperpriors = (
            stats.gamma.logpdf(shape, SHAPE_OF_SHAPE) + jnp.log(unit) - 2 * jnp.log(scale) - unit / scale
        )
        hyperpriors = jnp.where(
            jnp.multiply(shape, scale) >= jnp.asarray(self.min_mean), hyperpriors, -jnp.inf
        )
        return hyperpriors + stats.gamma.logpdf(photons, shape, scale=scale).sum()

    def sample(
        self, key: PRNGKeyArray, size: tuple[int, int]
    ) -> tuple[Float[Array, "row col"], Array, Array]:
        """The photons, the shape and the scale.

        Args:
            key: A JAX random key.
            size: The shape of the array of photons.
        """
        return _sample(self, key, size)


@partial(jax.jit, static_argnums=2)
def _sample(prior: HierarchicalGamma, key: PRNGKeyArray, size: tuple[int, int]) -> tuple[Array, Array, Array]:
    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        onward, for_shape, for_scale = jax.random.split(state[0], 3)
        return onward, draw_gamma(for_shape, SHAPE_OF_SHAPE, 1.0), 1 / draw_gamma(for_scale, 1.0, prior.mean)

    key, shape, scale = lax.while_loop(
        lambda state: state[1] * state[2] < jnp.asarray(prior.min_mean), attempt, attempt((key,))
    )
    return draw_gamma(key, jnp.full(size, shape), 1 / scale), shape, scale
