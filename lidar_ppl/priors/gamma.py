"""Independent gamma priors on numbers of photons."""

import jax
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl import checks
from lidar_ppl.struct import Struct, checked, static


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

    def log_density(self, photons: Float[Array, "row col"]) -> Float[Array, ""]:
        assert self.mean is not None
        return stats.gamma.logpdf(photons, self.shape, scale=self.mean / self.shape).sum()

    def sample(self, key: PRNGKeyArray, size: tuple[int, int]) -> Float[Array, "row col"]:
        assert self.mean is not None
        return jax.random.gamma(key, self.shape, size) * self.mean / self.shape
