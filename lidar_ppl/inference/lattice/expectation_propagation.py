"""Gaussian marginals of continuous depths under any pair potential, by expectation propagation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.likelihood.photons import Image

_NODES = np.linspace(-5, 5, 41, dtype=np.float32)[:, None, None, None]  # deviations of a step
_ROUNDS, _IMAGE_ROUNDS, _DAMPING = 30, 10, 0.3  # in an image, far pixels reach each other by many paths


def gaussian_marginals(
    mean: Image, precision: Image, log_pair: Callable[[Edges], Edges], weights: Edges
) -> tuple[Image, Image]:
    """The means and variances. They are exact on a line whose potential is Gaussian.

    Args:
        mean, precision: Of each pixel by itself.
        log_pair: Of the steps from each pixel to the next, down and across.
        weights: The power of each message: zero where there is no edge.
    """

    def rolled(images: Array, by: int) -> Array:
        return jnp.stack([jnp.roll(images[..., axis, :, :], by, axis - 2) for axis in (0, 1)], -3)

    def beliefs(messages: Array) -> Float[Array, "2 row col"]:
        """Messages are natural parameters, on (end of the edge, parameter, axis, row, col)."""
        return jnp.stack([precision, precision * mean]) + (messages[0] + rolled(messages[1], 1)).sum(1)

    def update(_: Array, messages: Array) -> Array:
        whole = jnp.broadcast_to(beliefs(messages)[:, None], messages.shape[1:])
        cavity = jnp.stack([whole, rolled(whole, -1)]) - messages
        variances = 1 / jnp.maximum(cavity[:, 0], 1e-4 * whole[0])
        means = cavity[:, 1] * variances
        step, variance = means[1] - means[0], variances.sum(0)
        tilted = jax.nn.softmax(jax.vmap(log_pair)(step + jnp.sqrt(variance) * _NODES) - _NODES**2 / 2, 0)
        moved = (tilted * _NODES).sum(0)
        narrowed = (1 - (tilted * (_NODES - moved) ** 2).sum(0)).clip(0, 0.995)
        share = variances / variance
        centres = means + np.array([-1, 1])[:, None, None, None] * share * jnp.sqrt(variance) * moved
        precisions = 1 / (variances * (1 - share * narrowed))
        new = jnp.stack([precisions - 1 / variances, precisions * centres - means / variances], 1)
        return _DAMPING * messages + (1 - _DAMPING) * weights * new

    rounds = _ROUNDS if min(mean.shape) == 1 else _IMAGE_ROUNDS
    total, weighted = beliefs(lax.fori_loop(0, rounds, update, jnp.zeros((2, 2, *weights.shape))))
    return weighted / total, 1 / total
