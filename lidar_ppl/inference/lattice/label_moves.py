"""The moves of a label field whose pixels' own likelihoods are known."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl.inference.lattice.clusters import outlined_region, swendsen_wang
from lidar_ppl.inference.lattice.lines import GREATEST_COUPLING, draw_label_strips
from lidar_ppl.priors import Potts
from lidar_ppl.priors.capabilities import EQUAL_COUPLINGS, offers


def block_sweep(
    key: PRNGKeyArray, field: Potts, state: Array, log_likelihood: Float[Array, "row col label"]
) -> Array:
    """Whole strips, and then clusters. A field that is no plain Potts field gets its own sweep."""
    if not offers(field, EQUAL_COUPLINGS):
        return field.sweep(key, state, log_likelihood)
    for_lines, for_region, for_clusters = jax.random.split(key, 3)
    own = (log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-1e4)
    moves = partial(draw_label_strips, for_lines, field), partial(field.sweep, for_lines)
    state = lax.cond(jnp.asarray(field.coupling) <= GREATEST_COUPLING, *moves, state, own)
    return swendsen_wang(for_clusters, field, state, own, outlined_region(for_region, own))
