"""A smooth Gaussian random image, as a function of white noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

LEVEL_PIXELS = 2.5  # the standard deviation of the Gaussian that smooths it
UNIT_SLOPE = 0.5**0.5 / LEVEL_PIXELS  # that of its step from one pixel to the next, away from the border


def smoothed(noise: Float[ArrayLike, "*layer row col"]) -> Float[Array, "*layer row col"]:
    """Of standard normal noise, each pixel is standard normal too."""
    image = jnp.asarray(noise)
    for _ in range(2):
        place = np.arange(image.shape[-1])
        weights = np.exp(-0.5 * (np.subtract.outer(place, place) / LEVEL_PIXELS) ** 2)
        image = jnp.matmul(image, weights / np.linalg.norm(weights, axis=0), precision="highest").swapaxes(
            -1, -2
        )
    return image
