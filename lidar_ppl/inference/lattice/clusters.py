"""Clusters of bonded pixels, and Swendsen and Wang's move of a Potts field."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gumbel, draw_uniform
from lidar_ppl._compute.xla import look_up
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.priors import Potts

Labels = Int[Array, "row col"]

ONWARD = (1, 0), (0, 1), (1, 1), (1, -1)  # each pair of neighbours once
_CAP = 4.0  # nats that one pixel counts for in outlining a region
_WHOLE = 0.2  # of the moves, in which every pixel is free


def shifted(image: Array, offset: tuple[int, int], beyond: float | bool = 0) -> Array:
    """Each pixel's neighbour at this offset."""
    (rows, cols), (i, j) = image.shape, offset
    return jnp.pad(image, 1, constant_values=beyond)[1 + i : 1 + i + rows, 1 + j : 1 + j + cols]


def components(bonds: Bool[Array, "direction row col"]) -> Labels:
    """The least flat index in each pixel's cluster. A bond joins a pixel to the next in a direction of `ONWARD`."""
    index = jnp.arange(bonds[0].size, dtype=jnp.int32).reshape(bonds.shape[1:])
    links = [(bond, offset) for bond, offset in zip(bonds, ONWARD, strict=False)]
    links += [(shifted(bond, (-i, -j), False), (-i, -j)) for bond, (i, j) in links]

    def join(last: tuple[Labels, Array]) -> tuple[Labels, Array]:
        root = last[0]
        seen = (jnp.where(bond, shifted(root, offset, index.size), root) for bond, offset in links)
        least = reduce(jnp.minimum, seen, root)
        # Each root takes the least that any of its pixels saw. The two look-ups then shorten the paths.
        hooked = least.ravel().at[root].min(least, mode="promise_in_bounds")
        return look_up(hooked, look_up(hooked, hooked)).reshape(root.shape), (least < root).any()

    return lax.while_loop(lambda last: last[1], join, (index, jnp.array(True)))[0]


def cluster_sums(values: Float[Array, "row col *more"], root: Labels) -> Float[Array, "row col *more"]:
    """Each cluster's sums, in the place of its root."""
    flat = values.reshape(root.size, *values.shape[2:])
    return jax.ops.segment_sum(flat, root.ravel(), root.size, mode="promise_in_bounds").reshape(values.shape)


def swendsen_wang(
    key: PRNGKeyArray,
    field: Potts,
    state: Array,
    log_likelihood: Float[Array, "row col label"],
    free: Bool[Array, "row col"],
) -> Array:
    """Draws a label for each cluster of the `free` pixels. The others stay, and act on these as an external field."""
    for_bonds, for_labels = jax.random.split(key)
    onward, label = ONWARD[: field.neighbours // 2], jnp.where(free, state.astype(jnp.int32), -1)
    alike = jnp.stack([free & (shifted(label, offset, -1) == label) for offset in onward])
    root = components(alike & (draw_uniform(for_bonds, alike.shape) < bond_probability(field)))
    fixed = field.conditional_logits(jnp.where(free, -1, state.astype(jnp.int32)))
    score = cluster_sums(log_likelihood + jnp.moveaxis(fixed, 0, -1), root)
    drawn = (score + draw_gumbel(for_labels, score.shape)).argmax(-1)
    return jnp.where(free, look_up(drawn, root).astype(state.dtype), state)


def bond_probability(field: Potts) -> Float[Array, ""]:
    """Between two neighbours with the same label. The field counts each pair twice."""
    return -jnp.expm1(-2 * jnp.asarray(field.coupling))


def outlined_region(
    key: PRNGKeyArray, log_likelihood: Float[Array, "row col label"]
) -> Bool[Array, "row col"]:
    """Where the photons nearby favour one random label over another, by a random margin; or now and then everywhere.

    In a strong field a cluster fills its whole domain, so a faint object in an empty sky would never be born. Within
    such a region it is one cluster. The region does not depend on the labels, so no ratio has to correct for it.
    """
    labels, (first, second, margin, kind) = log_likelihood.shape[-1], draw_uniform(key, (4,))
    one = (first * labels).astype(jnp.int32)
    other = (one + 1 + (second * (labels - 1)).astype(jnp.int32)) % labels
    odds = (log_likelihood[..., one] - log_likelihood[..., other]).clip(-_CAP, _CAP)
    near = blur(odds, 1.2) / blur(jnp.ones_like(odds), 1.2)
    return (near > margin - 0.5) | (kind < _WHOLE)
