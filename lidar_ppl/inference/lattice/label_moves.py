"""The moves of a label field whose pixels' own likelihoods are known."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl.inference.lattice.clusters import outlined_region, swendsen_wang
from lidar_ppl.inference.lattice.lines import draw_label_lines
from lidar_ppl.priors import Potts
from lidar_ppl.priors.capabilities import EQUAL_COUPLINGS, offers


def block_sweep(
    key: PRNGKeyArray, field: Potts, state: Array, log_likelihood: Float[Array, "row col label"]
) -> Array:
    """Whole lines, and then clusters. A field that is no plain Potts field gets its own sweep."""
    if not offers(field, EQUAL_COUPLINGS):
        return field.sweep(key, state, log_likelihood)
    for_lines, for_region, for_clusters = jax.random.split(key, 3)
    own = (log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-1e4)
    state = draw_label_lines(for_lines, field, state, own)
    return swendsen_wang(for_clusters, field, state, own, outlined_region(for_region, own))
