"""A prior that ties any pairs of pixels, however far apart they lie."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import checked, static
from lidar_ppl.priors.capabilities import BLOCK_MOVES, Capabilities
from lidar_ppl.priors.field import Range
from lidar_ppl.priors.graph import Graph
from lidar_ppl.priors.graph_clusters import Clusters, count_clusters
from lidar_ppl.priors.window_field import Image, WindowField

ByEdge = Float[Array, "edge"]


class GraphField(WindowField):
    """log p = stiffness · Σ weight · `log_edge` over the edges of a graph, + a constant.

    As it stands, `log_edge` is minus the distance of the two depths, which makes this the non-local total variation.
    A subclass may give another. Depths lie from 0 to `window`. A model sets that, and counts depths in widths of the
    response.

    Attributes:
        graph: The edges and their weights.
        stiffness: The larger, the closer the tied depths. None is learned.

    >>> field = GraphField(Graph((1, 3), [[0, 2]], weights=2.0), stiffness=1.5)
    >>> float(field.log_density(jnp.array([[1.0, 50.0, 3.0]])))
    -6.0
    """

    graph: Graph = static(checks.instance(Graph))
    stiffness: float | None = checked(checks.optional(checks.number(0, 1e9)), default=None)

    capabilities: ClassVar[Capabilities] = {BLOCK_MOVES: ("log_density", "log_conditional", "log_change")}

    @property
    def ranges(self) -> dict[str, Range]:
        # The weights may be on any scale, and only their product with the stiffness counts.
        usual = 1 / float(self.graph.weights.mean(dtype=float))
        return {"stiffness": Range(1e-3 * usual, usual, 100 * usual, ample=30 * usual)}

    @property
    def stride(self) -> Array:
        tension = jnp.asarray(self.stiffness) * 2 * jnp.sum(self.graph.weights) / self.graph.pixels
        return jnp.minimum(1 / jnp.sqrt(tension), self.window)

    def log_edge(self, first: ByEdge, second: ByEdge) -> ByEdge:
        """Return each edge's log-density, before its weight and the stiffness. It must read no other edge's depths.

        Args:
            first: The depth of each edge's first pixel, in widths of the response.
            second: That of its second pixel.
        """
        return -abs(first - second)

    def edge_terms(self, first: ByEdge, second: ByEdge) -> ByEdge:
        terms = jnp.asarray(self.log_edge(first, second))
        if terms.shape != first.shape:
            raise InputError(
                f"{type(self).__name__}.log_edge gives shape {terms.shape} for {first.size:,} edges; give one term "
                "for each edge"
            )
        return jnp.asarray(self.stiffness) * self.graph.weights * terms

    def log_density(self, state: Image) -> Float[Array, ""]:
        """The log-density of an image, up to a constant.

        Args:
            state: The depths, from 0 to `window`.
        """
        total = self.edge_terms(*self._at_ends(state)).sum()
        return jnp.where(((state >= 0) & (state <= self.window)).all(), total, -jnp.inf)

    def log_conditional(self, depth: Image, state: Image) -> Image:
        own, others = self._at_ends(depth), self._at_ends(state)
        terms = jnp.stack([self.edge_terms(own[0], others[1]), self.edge_terms(others[0], own[1])])
        return jnp.zeros(state.size).at[self.graph.edges.T].add(terms).reshape(state.shape)

    def colour_classes(self, rows: int, cols: int) -> Int[np.ndarray, "row col"]:
        self.graph.check_size((rows, cols))
        return self.graph.colours

    def count_blocks(self, size: tuple[int, ...]) -> Float[np.ndarray, "kind"]:
        return count_clusters(self.graph)

    def draw_blocks(self, key: PRNGKeyArray, kind: Array, state: Image) -> Clusters:
        return Clusters.draw(key, kind, self.graph, state, self.window)

    def _at_ends(self, image: Image) -> Float[Array, "2 edge"]:
        self.graph.check_size(image.shape)
        return jnp.ravel(image)[self.graph.edges.T]

    def _pick_neighbour(self, level: Image, state: Image) -> Image:
        ties = self.graph.ties
        number = np.diff(ties.indptr)
        entry = ties.indptr[:-1] + jnp.minimum(level.ravel() * number, number - 1).astype(jnp.int32)
        chosen = jnp.ravel(state)[jnp.asarray(ties.indices)[entry]]
        return jnp.where(number > 0, chosen, jnp.nan).reshape(state.shape)

    def _mean_over_neighbours(self, density: Callable[[Array], Array], depth: Image, state: Image) -> Image:
        ties = self.graph.ties
        number = np.diff(ties.indptr)
        own = np.repeat(np.arange(state.size), number)
        each = density(jnp.ravel(state)[ties.indices] - jnp.ravel(depth)[own])
        total = jax.ops.segment_sum(each, own, state.size, indices_are_sorted=True)
        return jnp.where(number > 0, total / number.clip(1), 1 / self.window).reshape(state.shape)
