"""Blocks for a prior on a graph: clusters of pixels, each of which shifts as a whole.

A shift keeps the differences within a cluster, so only the edges that leave it resist. Most kinds of cluster are the
graph's own `levels`. The last kind follows the image: it joins the pixels whose values lie close together, and so finds
a surface even where the graph also has edges across its outline.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from lidar_ppl.priors.blocks import block_sums
from lidar_ppl.priors.graph import Graph
from lidar_ppl.priors.window_field import Image

Numbers = Int[Array, "pixel"]

_GAPS = 3e-4, 5e-2  # The gap is drawn evenly on the logarithm between these shares of the window.
_TURNS = 4  # of the clusters that follow the image; those that get none stay


class Clusters(NamedTuple):
    """Clusters that share an edge decide in different turns. A cluster of one pixel has none, and stays.

    Attributes:
        turn: Each pixel's, or −1.
        gap: No edge between two clusters has a smaller difference than this. A move that would make one is rejected,
            since the reverse move would then find other clusters.
    """

    number: Int[Array, "row col"]
    turn: Int[Array, "row col"]
    gap: Float[Array, ""]

    @classmethod
    def draw(
        cls, key: PRNGKeyArray, kind: Array, graph: Graph, state: Image, window: ArrayLike
    ) -> "Clusters":
        def of_level() -> tuple[Numbers, Numbers, Array]:
            group, colour = (jnp.asarray(x)[kind] for x in graph.levels)
            return group, jnp.where(_sizes(group) > 1, colour, -1), jnp.zeros(())

        def of_image() -> tuple[Numbers, Numbers, Array]:
            (for_gap, for_turns), (first, second) = jax.random.split(key), jnp.asarray(graph.edges.T)
            gap = jnp.exp(jax.random.uniform(for_gap, (), float, *np.log(_GAPS))) * window
            close = abs(state.ravel()[first] - state.ravel()[second]) < gap
            root = _components(first, jnp.where(close, second, first), graph.pixels)
            return root, _turns(for_turns, root, first, second), gap

        index, turn, gap = lax.cond(kind < len(graph.levels.group), of_level, of_image)
        return cls(index.reshape(graph.shape), turn.reshape(graph.shape), gap)

    @property
    def profile(self) -> Image:
        return jnp.where(self.turn >= 0, 1.0, 0.0)

    def accepted(self, field: Any, old: Image, new: Image, margin: Image) -> Bool[Array, "row col"]:
        ends = jnp.asarray(field.graph.edges.T)
        before, after, index, turns = (jnp.ravel(x)[ends] for x in (old, new, self.number, self.turn))

        def decide(turn: Array, accept: Array) -> Array:
            moving, now = turns == turn, jnp.where(accept.ravel()[ends], after, before)
            tried = jnp.where(moving, after, now)
            change = field.edge_terms(*tried) - field.edge_terms(*now)
            change = jnp.where(self.would_join(index, tried), -jnp.inf, change)
            owner = jnp.where(moving[0], index[0], index[1])
            gain = jax.ops.segment_sum(jnp.where(moving[0] | moving[1], change, 0), owner, old.size)
            return jnp.where(self.turn == turn, gain[self.number] + margin > 0, accept)

        return lax.fori_loop(0, self.turn.max() + 1, decide, jnp.zeros(old.shape, bool))

    def would_join(self, index: Int[Array, "2 edge"], values: Float[Array, "2 edge"]) -> Bool[Array, "edge"]:
        """Return the edges that would join two clusters, if their ends had these values."""
        return (index[0] != index[1]) & (abs(values[0] - values[1]) < self.gap)


def count_clusters(graph: Graph) -> Float[np.ndarray, "kind"]:
    """The clusters that follow the image count as one, since their number is not known beforehand."""
    return np.array([*(np.sum(np.bincount(group) > 1) for group in graph.levels.group), 1], float)


def _sizes(index: Numbers) -> Float[Array, "pixel"]:
    return block_sums(jnp.ones(index.shape), index)


def _components(first: Int[Array, "edge"], second: Int[Array, "edge"], pixels: int) -> Numbers:
    """Return the least pixel of each pixel's connected part."""

    def join(last: tuple[Numbers, Array]) -> tuple[Numbers, Array]:
        root = last[0]
        one, other = root[first], root[second]
        hooked = root.at[jnp.maximum(one, other)].min(jnp.minimum(one, other))
        shortened = hooked[hooked[hooked]]
        return shortened, (shortened != root).any()

    return lax.while_loop(lambda last: last[1], join, (jnp.arange(pixels, dtype=jnp.int32), jnp.array(True)))[
        0
    ]


def _turns(
    key: PRNGKeyArray, root: Numbers, first: Int[Array, "edge"], second: Int[Array, "edge"]
) -> Numbers:
    """Each turn goes to the waiting clusters that are larger than all their waiting neighbours."""
    size, between = _sizes(root), root[first] != root[second]
    priority = size + jax.random.uniform(key, root.shape)[root]

    def give(turn: Array, turns: Numbers) -> Numbers:
        waiting = jnp.where((turns < 0) & (size > 1), priority, 0)
        rival = jnp.zeros(root.shape).at[root[first]].max(between * waiting[second])
        rival = rival.at[root[second]].max(between * waiting[first])
        return jnp.where(waiting > rival[root], turn, turns)

    return lax.fori_loop(0, _TURNS, give, jnp.full(root.shape, -1, jnp.int32))
