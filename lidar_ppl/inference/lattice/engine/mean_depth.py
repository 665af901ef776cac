"""The estimate of the depth's posterior mean under the network.

A mean is far more sensitive than a peak to small errors in the probabilities of distant depths.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior
from lidar_ppl.likelihood.photons import Image

# These are a neighbour's weight in a doubtful mean, and the power by which the odds of a jump lower that weight.
_NEIGHBOUR, _CONTRAST = 10.0, 0.4


def mean_depth(
    posterior: DepthPosterior, occupied: Float[Array, "cell"], presence: Image, edge_logits: Edges
) -> Image:
    """Return the mean, in which a depth outside the peak counts as far as other pixels occupy it.

    A pixel whose depth is in doubt is then drawn toward its neighbours. Its odds are noisy, and at an edge it may see
    a part of both surfaces.
    """
    rest, mass = posterior.rest * occupied, posterior.mass
    moment = (rest * (posterior.cells.depth - posterior.mean[..., None])).sum(-1)
    mean = posterior.mean + moment / (mass + rest.sum(-1))
    pair, total = jnp.stack([presence * mean, presence]), jnp.zeros((2, *mean.shape))
    for axis, weight in enumerate(jnp.exp(-_CONTRAST * edge_logits)):
        weight = weight * (jnp.indices(mean.shape)[axis] < mean.shape[axis] - 1)
        total += weight * jnp.roll(pair, -1, axis + 1) + jnp.roll(weight * pair, 1, axis + 1)
    doubt = _NEIGHBOUR * (1 - mass) ** 2
    return mean + doubt * (total[0] - total[1] * mean) / (mass + doubt * total[1])
