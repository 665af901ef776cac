"""Independent gamma priors on numbers of photons."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, checked, static
from lidar_ppl.priors.capabilities import GAMMA, Capabilities


class Gamma(Struct):
    """photons ~ Gamma(shape, rate = shape / mean) in each pixel, at unit dwell.

    Attributes:
        shape: One is an exponential; the larger, the more alike the pixels.
        mean: One number, or one for each pixel. None is learned.
    """

    shape: float = static(checks.number(0.1, 1000))
    mean: Float[np.ndarray, "row col"] | float | None = checked(
        checks.optional(checks.number(0, 1e12, above=True, maps=True)), default=None
    )

    capabilities: ClassVar[Capabilities] = {GAMMA: ("log_density", "log_prob", "shape_and_rate")}

    @property
    def known_mean(self) -> Float[np.ndarray, "row col"] | float:
        if self.mean is None:
            raise InputError("this Gamma has no mean yet; give one, or fit a model to learn it")
        return self.mean

    def shape_and_rate(self) -> tuple[float, Float[Array, "*pixel"]]:
        """The shape and the rate."""
        return self.shape, self.shape / jnp.asarray(self.known_mean)

    def log_prob(self, photons: Float[Array, "*layer row col"]) -> Float[Array, "*layer row col"]:
        return stats.gamma.logpdf(photons, self.shape, scale=1 / self.shape_and_rate()[1])

    def log_density(self, photons: Float[Array, "*layer row col"]) -> Float[Array, ""]:
        """The sum of the log-densities.

        Args:
            photons: Expected photons at unit dwell.
        """
        return self.log_prob(photons).sum()

    def sample(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Float[Array, "*layer row col"]:
        """Independent draws.

        Args:
            key: A JAX random key.
            size: Their shape.
        """
        return draw_gamma(key, jnp.full(size, self.shape), self.shape_and_rate()[1])
