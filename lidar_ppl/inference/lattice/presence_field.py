"""The marginals of an Ising field whose pixels' own log-odds are known, and an estimate of its coupling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.lattice.neighbourhoods import OFFSETS, blur, neighbour_sum, neighbours
from lidar_ppl.likelihood.photons import Image

_ROUNDS = 30
# Log Bayes factors are summed under Gaussians of so many pixels, and a sum above `_SIGNIFICANT` is beyond chance.
_NEAR, _WIDE, _SIGNIFICANT = 2.5, 8.0, 14.0
_MOST_POOLED, _FAINT = 3.0, 0.2  # A pixel adds no more than this to the near sum, and to the wide one.
# The couplings that are compared, as shares of the greatest one. Their prior is log-normal about `USUAL_COUPLING`.
_COUPLINGS = np.array([0.02, 0.06, 0.12, 0.2, 0.3, 0.4, 0.6, 0.8, 1], np.float32)
USUAL_COUPLING = 0.6
_MOST_PIXELS = 100.0  # An image counts for no more than this, or any slight bias would decide the coupling.


def neighbours_log_odds(log_odds: Image, inside: Image, coupling: Array, number: int) -> Image:
    """Return the log-odds of presence that each pixel gets from its neighbours, by loopy belief propagation.

    The message from pixel j to pixel i is 2 artanh(tanh(coupling) · tanh(h / 2)), where h is the log-odds of j without
    the message from i. A strongly coupled field has two phases, and the messages keep the one in which they start. They
    start from absence, except where the evidence around a pixel is beyond chance.
    """
    bond, offsets = jnp.tanh(coupling).clip(0, 1 - 1e-6), OFFSETS[:number].tolist()
    opposite = [offsets.index([-down, -across]) for down, across in offsets]

    def update(_: Array, incoming: Array) -> Array:
        passed = bond * inside * jnp.tanh((log_odds + incoming.sum(0) - incoming) / 2)
        outgoing = unfused(jnp.log((1 + passed) / (1 - passed)))
        arrived = [neighbours(outgoing[back], number)[side] for side, back in enumerate(opposite)]
        return (incoming + jnp.stack(arrived)) / 2

    bounded = jnp.minimum(log_odds, _MOST_POOLED) * inside
    near, wide = blur(bounded, _NEAR), blur(jnp.minimum(blur(bounded, 1.0) / (2 * np.pi), _FAINT), _WIDE)
    surface = (near > _SIGNIFICANT) | ((wide > _SIGNIFICANT) & (near > 0))
    start = jnp.broadcast_to(2 * coupling * (2.0 * surface - 1), (number, *inside.shape))
    return lax.fori_loop(0, _ROUNDS, update, start).sum(0)


def learn_coupling(log_odds: Image, presence: Image, inside: Image, greatest: float, number: int) -> Array:
    """Return the coupling's posterior mean, under the likelihood of each pixel's photons given its neighbours."""
    agreement = neighbour_sum(2 * presence - inside, number)
    chance = jax.nn.sigmoid(2 * greatest * _COUPLINGS[:, None, None] * agreement)
    fit = (inside * jnp.log(1.000001 - chance + chance * jnp.exp(log_odds.clip(-20, 20)))).sum((1, 2))
    fit = fit * jnp.minimum(_MOST_PIXELS / inside.sum(), 1) - np.log(_COUPLINGS / USUAL_COUPLING) ** 2
    return greatest * (jax.nn.softmax(fit) * _COUPLINGS).sum()
